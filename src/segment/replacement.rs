//! A new file that takes the place of a heap's file in one step.

use std::ffi::OsString;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, CWD, Gid, Mode, OFlags, Uid, XattrFlags};
use rustix::io::{Errno, Result, retry_on_intr};

use super::HeapFile;
use crate::error::OpenError;

/// The most that Linux allows for an extended attribute, and for a list of their names.
const XATTR_BYTES: usize = 64 << 10;

/// The file has no name while it is filled, if the system allows, so a kill leaves nothing behind.
/// A name that a kill does leave is the same each time, and the next replacement removes it.
pub struct Replacement<'a> {
    fd: OwnedFd,
    target: &'a Path,
    interim: PathBuf,
    is_named: bool,
}

fn name_in_proc(fd: BorrowedFd<'_>) -> String {
    format!("/proc/thread-self/fd/{}", fd.as_raw_fd())
}

impl<'a> Replacement<'a> {
    /// An empty file beside `target`, with the owner, mode and extended attributes of `old`. The path
    /// is absolute and has no symbolic link, and the caller has closed the gate of `old`.
    pub fn new(target: &'a Path, old: &HeapFile) -> std::result::Result<Self, OpenError> {
        let mut name = OsString::from(".shm-alloc-grow-");
        name.push(old.inode().to_string());
        let interim = target.with_file_name(name);
        let _ = fs::unlink(&interim);
        let open = |path: &Path, flags: OFlags| {
            retry_on_intr(|| fs::open(path, flags | OFlags::RDWR | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR))
        };
        let unnamed = open(target.parent().unwrap_or(target), OFlags::TMPFILE).ok();
        let unnamed = unnamed.filter(|fd| fs::stat(name_in_proc(fd.as_fd())).is_ok());
        let is_named = unnamed.is_none();
        let fd = unnamed.map_or_else(|| open(&interim, OFlags::CREATE | OFlags::EXCL), Ok);
        let fd = fd.map_err(OpenError::system("create a file in the heap's folder"))?;
        let new = Self { fd, target, interim, is_named };
        new.take_after(old.fresh_fd())
            .map_err(OpenError::system("give the new file the old one's owner and permissions"))?;
        Ok(new)
    }

    fn take_after(&self, old: BorrowedFd<'_>) -> Result<()> {
        const ACL: &[u8] = b"system.posix_acl_access";
        let (wanted, own) = (fs::fstat(old)?, fs::fstat(&self.fd)?);
        if (wanted.st_uid, wanted.st_gid) != (own.st_uid, own.st_gid) {
            fs::fchown(&self.fd, Some(Uid::from_raw(wanted.st_uid)), Some(Gid::from_raw(wanted.st_gid)))?;
        }
        // The folder may have given it a list of its own.
        let _ = fs::fremovexattr(&self.fd, ACL);
        let (mut names, mut value) = (vec![0; XATTR_BYTES], vec![0; XATTR_BYTES]);
        let len = fs::flistxattr(old, &mut names[..]).unwrap_or(0);
        for name in names[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            let copied = fs::fgetxattr(old, name, &mut value[..])
                .and_then(|len| fs::fsetxattr(&self.fd, name, &value[..len], XattrFlags::empty()));
            // The system may keep other attributes, such as a security label, to itself.
            if name == ACL {
                copied?;
            }
        }
        fs::fchmod(&self.fd, Mode::from_raw_mode(wanted.st_mode))
    }

    pub fn file(&self) -> Result<HeapFile> {
        HeapFile::borrow(self.fd.as_fd(), true)
    }

    /// Writes the file to its disk, and puts it in the place of `old`.
    pub fn commit(mut self, old: &HeapFile) -> Result<()> {
        retry_on_intr(|| fs::fsync(&self.fd))?;
        if !self.is_named {
            fs::linkat(CWD, name_in_proc(self.fd.as_fd()), CWD, &self.interim, AtFlags::SYMLINK_FOLLOW)?;
            self.is_named = true;
        }
        if !old.is_at(self.target) {
            // Someone has moved, removed or replaced it meanwhile.
            return Err(Errno::STALE);
        }
        fs::rename(&self.interim, self.target)?;
        self.is_named = false;
        Ok(())
    }
}

impl Drop for Replacement<'_> {
    fn drop(&mut self) {
        if self.is_named {
            let _ = fs::unlink(&self.interim);
        }
    }
}
