//! An open heap file: its descriptor and its identity.

use std::ffi::CStr;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, StatxFlags};
use rustix::io::{Errno, Result, fcntl_dupfd_cloexec};
use rustix::path::DecInt;

use crate::core::header::seal_of;
use crate::error::OpenError;

/// Above standard input, output and error, so that a stray `printf` cannot write into the heap.
const LOWEST_FD: i32 = 3;

pub struct HeapFile {
    /// Not closed on drop if the program has closed it already: the number may be in other use.
    fd: ManuallyDrop<OwnedFd>,
    device: u64,
    inode: u64,
    /// Where the heap starts, if the file holds several. All other positions count from there.
    pub(super) origin: Option<u64>,
    /// The byte that this open file description has locked, or 0. See `liveness`. Relaxed: it is
    /// set while opening.
    pub(super) shared_lock: AtomicU64,
    /// Whether it may hold a lock of the gate. Relaxed: as above.
    pub(super) at_gate: AtomicBool,
}

/// The concatenation of `parts` in a buffer of zeros, without formatting or allocating.
pub fn join<'a, const N: usize>(buffer: &'a mut [u8], parts: [&[u8]; N]) -> Option<&'a CStr> {
    buffer.iter_mut().zip(parts.into_iter().flatten()).for_each(|(to, from)| *to = *from);
    CStr::from_bytes_until_nul(buffer).ok()
}

/// Opens the file behind `fd` again, as a description with locks of its own.
pub fn reopen(fd: BorrowedFd<'_>, access: OFlags) -> Result<OwnedFd> {
    let mut buffer = [0u8; 48];
    let path = join(&mut buffer, [b"/proc/thread-self/fd/", DecInt::from_fd(fd).as_bytes()])
        .ok_or(Errno::NAMETOOLONG)?;
    let open = || fs::open(path, access | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY, Mode::empty());
    let new = if access == OFlags::RDONLY { open() } else { avoiding_stdio(open) }?;
    let (old, now) = (fs::fstat(fd)?, fs::fstat(&new)?);
    if (old.st_dev, old.st_ino) == (now.st_dev, now.st_ino) { above_stdio(new) } else { Err(Errno::BADF) }
}

/// Runs `open` while each closed standard stream is taken by a descriptor that refuses reads and writes. So a
/// file that it opens never has such a number, to which another thread may be printing.
pub fn avoiding_stdio<T>(open: impl FnOnce() -> T) -> T {
    let filler = || fs::open(c"/", OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok();
    let mut fillers = std::iter::from_fn(filler).take_while(|fd| fd.as_raw_fd() < LOWEST_FD).fuse();
    let _fillers: [_; LOWEST_FD as usize] = std::array::from_fn(|_| fillers.next());
    open()
}

fn above_stdio(fd: OwnedFd) -> Result<OwnedFd> {
    if fd.as_raw_fd() < LOWEST_FD { fcntl_dupfd_cloexec(&fd, LOWEST_FD) } else { Ok(fd) }
}

/// The action that failed, with the likely cause if the path shows one.
fn creation_of(path: &Path, errno: Errno) -> &'static str {
    match (errno, path.as_os_str().as_encoded_bytes()) {
        (Errno::ACCESS | Errno::ROFS | Errno::PERM, _) if path.parent() == Some(Path::new("/")) => {
            "create the file in the root folder (for a name in the style of shm_open, put /dev/shm before it)"
        }
        (Errno::NOENT, [b'~', ..]) => "create the file (the ~ was not expanded to a home folder)",
        (Errno::NOENT, name) if name.contains(&b'$') => "create the file (the $ variable was not expanded)",
        (Errno::NOENT, [b'"' | b'\'', ..]) => "create the file (its name starts with a quote)",
        (Errno::NOENT, [first, ..]) if first.is_ascii_whitespace() => {
            "create the file (its name starts with a space)"
        }
        _ => "create the file",
    }
}

impl HeapFile {
    pub fn new(fd: OwnedFd) -> Result<Self> {
        let fd = above_stdio(fd)?;
        let stat = fs::fstat(&fd)?;
        Ok(Self {
            fd: ManuallyDrop::new(fd),
            device: stat.st_dev,
            inode: stat.st_ino,
            origin: None,
            shared_lock: AtomicU64::new(0),
            at_gate: AtomicBool::new(false),
        })
    }

    pub fn starting_at(mut self, origin: Option<u64>) -> Self {
        self.origin = origin;
        self
    }

    /// Where a position of the heap lies in the file.
    pub fn position(&self, at: u64) -> u64 {
        self.origin.unwrap_or(0) + at
    }

    /// The length of the file from the start of the heap on.
    pub fn len(&self) -> Result<u64> {
        Ok((fs::fstat(&*self.fd)?.st_size as u64).saturating_sub(self.position(0)))
    }

    /// Opens a path without blocking on a FIFO or acquiring a terminal. `mode` applies with `CREATE`.
    pub fn open(path: &Path, flags: OFlags, mode: Mode) -> std::result::Result<Self, OpenError> {
        // Opening a device can have effects of its own.
        let kind = fs::stat(path).map(|stat| FileType::from_raw_mode(stat.st_mode));
        if let Some(kind) = kind.ok().filter(|&kind| kind != FileType::RegularFile) {
            return Err(OpenError::not_a_file(kind));
        }
        let creating = flags.contains(OFlags::CREATE);
        let flags = flags | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
        rustix::io::retry_on_intr(|| avoiding_stdio(|| fs::open(path, flags, mode)))
            .and_then(Self::new)
            .map_err(|errno| match errno {
                Errno::NOENT if !creating => OpenError::NotFound,
                Errno::EXIST => OpenError::AlreadyExists,
                _ => OpenError::system(if creating { creation_of(path, errno) } else { "open the file" })(
                    errno,
                ),
            })
    }

    /// A file of our own for the caller's descriptor, which stays open and unchanged.
    pub fn borrow(fd: BorrowedFd<'_>, writable: bool) -> Result<Self> {
        let flags = fs::fcntl_getfl(fd)?;
        if writable && flags & OFlags::ACCMODE != OFlags::RDWR {
            return Err(Errno::ACCESS);
        }
        let regular = FileType::from_raw_mode(fs::fstat(fd)?.st_mode) == FileType::RegularFile;
        let access = if writable { OFlags::RDWR } else { OFlags::RDONLY };
        let own = if regular { reopen(fd, access).ok() } else { None };
        if own.is_none() && writable && flags.contains(OFlags::APPEND) {
            // Creation writes at fixed positions.
            return Err(Errno::INVAL);
        }
        Self::new(own.map_or_else(|| fcntl_dupfd_cloexec(fd, LOWEST_FD), Ok)?)
    }

    /// A file with no name, which lasts as long as someone has it open.
    pub fn anonymous() -> Result<Self> {
        Self::new(fs::memfd_create(c"shm_alloc", fs::MemfdFlags::CLOEXEC)?)
    }

    /// The descriptor, without the test in [`fd`](Self::fd). For use while opening.
    pub fn fresh_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    /// The descriptor, unless the program has closed it, as a daemon does with all of them. The
    /// number may by now belong to a file that must not be touched.
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.fd.as_fd()).filter(|&fd| self.is_behind(fd))
    }

    pub fn is_behind(&self, fd: BorrowedFd<'_>) -> bool {
        super::keeping_errno(|| fs::fstat(fd))
            .is_ok_and(|stat| stat.st_dev == self.device && stat.st_ino == self.inode)
    }

    pub fn is_at(&self, path: &Path) -> bool {
        fs::stat(path).is_ok_and(|stat| (stat.st_dev, stat.st_ino) == (self.device, self.inode))
    }

    /// Whether the file has no name left, and `path` does not lead to it.
    pub fn is_replaced_at(&self, path: &Path) -> bool {
        self.links() == Some(0) && !self.is_at(path)
    }

    /// How many names the file has.
    #[allow(clippy::useless_conversion, reason = "the type of the field depends on the processor")]
    pub fn links(&self) -> Option<u64> {
        fs::fstat(&*self.fd).ok().map(|stat| stat.st_nlink.into())
    }

    pub fn inode(&self) -> u64 {
        self.inode
    }

    fn is_on(&self, file_system: fs::FsWord) -> bool {
        fs::fstatfs(&*self.fd).is_ok_and(|stat| stat.f_type == file_system)
    }

    pub fn is_on_overlay(&self) -> bool {
        self.is_on(libc::OVERLAYFS_SUPER_MAGIC as fs::FsWord)
    }

    pub fn is_on_hugetlbfs(&self) -> bool {
        self.is_on(libc::HUGETLBFS_MAGIC as fs::FsWord)
    }

    pub fn is_in_memory(&self) -> bool {
        self.is_on(libc::TMPFS_MAGIC as fs::FsWord)
    }

    /// A number above 1 that differs between a file and its copies.
    pub fn id(&self) -> u64 {
        let born = fs::statx(&*self.fd, c"", AtFlags::EMPTY_PATH, StatxFlags::BTIME)
            .ok()
            .filter(|stat| stat.stx_mask & StatxFlags::BTIME.bits() != 0)
            .map_or(0, |stat| (stat.stx_btime.tv_sec as u64) << 30 ^ u64::from(stat.stx_btime.tv_nsec));
        [self.device, self.inode, born].into_iter().fold(0, |hash, part| seal_of(hash ^ part)).max(2)
    }

    pub fn is_empty(&self) -> bool {
        fs::fstat(&*self.fd).is_ok_and(|stat| stat.st_size == 0)
    }
}

impl Drop for HeapFile {
    fn drop(&mut self) {
        if self.fd().is_some() {
            self.leave_gate();
            // SAFETY: the field is not used again.
            unsafe { ManuallyDrop::drop(&mut self.fd) }
        }
    }
}
