//! Finding a region's file again after the program has closed all its descriptors, as a daemon does.

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;

use rustix::fs::{self, Mode, OFlags, Stat};
use shm_alloc::ffi::avoiding_stdio;

pub struct Name {
    pub path: PathBuf,
    about: Stat,
}

impl Name {
    pub fn of(file: BorrowedFd<'_>) -> Option<Self> {
        let path = std::fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()?;
        Some(Self { path, about: fs::fstat(file).ok()? })
    }

    /// `None` if the name no longer leads to that file.
    pub fn open(&self) -> Option<OwnedFd> {
        let is_same = |about: &Stat| (about.st_dev, about.st_ino) == (self.about.st_dev, self.about.st_ino);
        // Closing another file would drop the program's locks on it.
        fs::stat(&self.path).ok().filter(is_same)?;
        let flags = OFlags::RDWR | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let file = avoiding_stdio(|| fs::open(&self.path, flags, Mode::empty())).ok()?;
        fs::fstat(&file).ok().filter(is_same).map(|_| file)
    }
}
