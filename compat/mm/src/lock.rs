//! The caller's lock: a classic `fcntl` lock, whose rules are exactly mm's.
//!
//! It belongs to a process, ends with it, is not inherited, converts in place, and detects two
//! upgraders. It also ends when the process closes any descriptor of the file, which a heap does
//! with its own. So the lock has a nameless file to itself.

use std::mem::ManuallyDrop;
use std::os::fd::OwnedFd;

use rustix::fs::{self, FlockOperation, Gid, MemfdFlags, Mode, Uid};
use rustix::io::{self, Errno};

use crate::error::Failure;

pub struct Lock {
    /// Forked children have it under the same number.
    file: ManuallyDrop<OwnedFd>,
    identity: (u64, u64),
}

fn identity(file: &OwnedFd) -> io::Result<(u64, u64)> {
    fs::fstat(file).map(|stat| (stat.st_dev, stat.st_ino))
}

impl Lock {
    pub fn new() -> Result<Self, Failure> {
        let create = || {
            // Above the standard streams, which a daemon replaces.
            let file = io::fcntl_dupfd_cloexec(fs::memfd_create(c"mm-lock", MemfdFlags::CLOEXEC)?, 3)?;
            Ok(Self { identity: identity(&file)?, file: ManuallyDrop::new(file) })
        };
        create().map_err(Failure::of_call("cannot create the lock"))
    }

    /// Takes, converts or releases the lock, and waits through signals.
    pub fn set(&self, operation: FlockOperation) -> Result<(), Failure> {
        io::retry_on_intr(|| fs::fcntl_lock(&*self.file, operation))
            .map_err(Failure::of_call("cannot change the lock"))
    }

    pub fn set_permission(&self, mode: u32, owner: u32, group: u32) -> Result<(), Failure> {
        let owner = (owner != u32::MAX).then(|| Uid::from_raw(owner));
        let group = (group != u32::MAX).then(|| Gid::from_raw(group));
        let change = || {
            let file = self.own_file()?;
            fs::fchmod(file, Mode::from_raw_mode(mode))?;
            fs::fchown(file, owner, group)
        };
        change().map_err(Failure::of_call("cannot set the permissions"))
    }

    /// Fails if the program has closed the descriptor, whose number may be another file's by now.
    fn own_file(&self) -> io::Result<&OwnedFd> {
        (identity(&self.file)? == self.identity).then_some(&*self.file).ok_or(Errno::BADF)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.own_file().is_ok() {
            // SAFETY: the field is not used again.
            unsafe { ManuallyDrop::drop(&mut self.file) }
        }
    }
}
