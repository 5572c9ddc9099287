//! The job's memfd, as a source of memory.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr;

use rustix::fs::{self, FallocateFlags, SeekFrom};
use rustix::io::{Errno, FdFlags, retry_on_intr};
use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use rustix::process::{Resource, getrlimit};

pub const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

pub struct JobFile {
    fd: OwnedFd,
    identity: (u64, u64),
}

fn identity(fd: BorrowedFd<'_>) -> io::Result<(u64, u64)> {
    Ok(fs::fstat(fd).map(|stat| (stat.st_dev, stat.st_ino))?)
}

impl JobFile {
    /// Takes the file over, and keeps it from the programs that this one starts.
    pub fn new(fd: OwnedFd) -> io::Result<Self> {
        rustix::io::fcntl_setfd(&fd, FdFlags::CLOEXEC)?;
        Ok(Self { identity: identity(fd.as_fd())?, fd })
    }

    /// Fails if the program has closed the descriptor, whose number may be another file's by now.
    pub fn fd(&self) -> io::Result<BorrowedFd<'_>> {
        let fd = self.fd.as_fd();
        if identity(fd)? == self.identity { Ok(fd) } else { Err(Errno::BADF.into()) }
    }

    /// Makes the file at least `len` bytes long, a multiple of the page size. It takes one page.
    pub fn extend(&self, len: usize) -> io::Result<()> {
        // The kernel would answer with SIGXFSZ.
        if getrlimit(Resource::Fsize).current.is_some_and(|limit| limit < len as u64) {
            return Err(Errno::FBIG.into());
        }
        self.reserve(len - 1..len)
    }

    /// Backs a range with memory.
    pub fn reserve(&self, range: Range<usize>) -> io::Result<()> {
        // A signal undoes the call that it interrupts, so a long one might never finish.
        const PIECE: usize = 1 << 20;
        let fd = self.fd()?;
        range.clone().step_by(PIECE).try_for_each(|start| {
            let len = PIECE.min(range.end - start) as u64;
            Ok(retry_on_intr(|| fs::fallocate(fd, FallocateFlags::empty(), start as u64, len))?)
        })
    }

    /// Gives the memory of a range back. True if it now reads as zero.
    pub fn release(&self, range: Range<usize>) -> bool {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        self.fd().is_ok_and(|fd| fs::fallocate(fd, punch, range.start as u64, range.len() as u64).is_ok())
    }

    /// The first part of `range` that may hold anything but zeros.
    pub fn next_data(&self, range: Range<usize>) -> Option<Range<usize>> {
        let Ok(fd) = self.fd() else { return Some(range).filter(|range| !range.is_empty()) };
        let start = match fs::seek(fd, SeekFrom::Data(range.start as u64)) {
            Err(Errno::NXIO) => return None,
            found => found.map_or(range.start, |start| start as usize),
        };
        let end = fs::seek(fd, SeekFrom::Hole(start as u64)).map_or(range.end, |end| end as usize);
        Some(start..end.min(range.end)).filter(|data| !data.is_empty())
    }

    /// Maps a range for good, at `address` if one is given and vacant.
    pub fn map(&self, range: Range<usize>, address: Option<usize>) -> io::Result<*mut u8> {
        let hint = ptr::without_provenance_mut(address.unwrap_or(0));
        // SAFETY: without MAP_FIXED nothing is replaced, and only the new mapping is changed.
        unsafe {
            let start =
                mm::mmap(hint, range.len(), READ_WRITE, MapFlags::SHARED, self.fd()?, range.start as u64)?;
            if address.is_some() && start != hint {
                mm::munmap(start, range.len())?;
                return Err(Errno::EXIST.into());
            }
            // A core dump would fill every hole with memory.
            let _ = mm::madvise(start, range.len(), Advice::LinuxDontDump);
            Ok(start.cast())
        }
    }
}
