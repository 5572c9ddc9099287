//! Asking the kernel who is alive.
//!
//! A process takes a token, and locks the byte of the file with that number through an open file
//! description of its own. It then keeps that description only in a one-page mapping that fork
//! does not copy. The lock therefore ends exactly with the process's address space: at exit, kill
//! or exec, whatever the pid, namespace or user, and no copy of the file or reboot preserves it.
//!
//! Some processes cannot have such a lock: a child that has dropped the right to open the file, one
//! without `/proc`, or one in the caller's memory. Their token is *shared*: it names a lock that
//! their relatives hold too, or none. Such a process is dead once that lock is gone, or once a
//! process in its pid namespace finds no such pid. Both err towards "alive". On overlayfs only a
//! descriptor keeps a lock, and a program may close it; there a process lives on while it maps the file.

use std::os::fd::{AsFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicUsize};

use memmap2::{Advice, MmapOptions};
use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::mm;
use rustix::process::{Pid, getpid, test_kill_process};

use super::file::{HeapFile, reopen};
use super::locks::{is_locked, lock};
use super::mappers::may_map;
use super::{Backing, Segment, keeping_errno};
use crate::core::Identity;

/// The low bit of a token in a process record says that it is shared. The rest is the byte.
const SHARED: u64 = 1;

pub fn own_namespace() -> u64 {
    keeping_errno(|| rustix::fs::stat(c"/proc/self/ns/pid")).map_or(0, |stat| stat.st_ino)
}

pub fn own_pid() -> u32 {
    getpid().as_raw_pid() as u32
}

pub fn is_alive(backing: &Backing, identity: Identity) -> bool {
    let is_neighbour = || identity.namespace != 0 && identity.namespace == own_namespace();
    let pid_is_gone = || {
        is_neighbour()
            && Pid::from_raw((identity.pid as i32).max(0))
                .is_some_and(|pid| test_kill_process(pid) == Err(Errno::SRCH))
    };
    match backing {
        Backing::File(file) => {
            let byte = identity.token >> 1;
            let unlocked = byte != 0 && is_locked(file, byte, 1) == Some(false);
            let closed_it =
                || file.is_on_overlay() && may_map(file, identity.namespace, identity.pid, is_neighbour());
            match identity.token & SHARED {
                0 => !unlocked,
                _ => !pid_is_gone() && (!unlocked || closed_it()),
            }
        }
        // In a child's copy of a private heap, the parent's threads will never run.
        Backing::Private => identity.token == private_token() || identity.token == LASTING_TOKEN,
        Backing::Foreign => !pid_is_gone(),
    }
}

/// In a private heap, the token of a record that keeps an ancestor's holds. No pid gives it.
pub const LASTING_TOKEN: u64 = 1;

fn private_token() -> u64 {
    u64::from(own_pid()) << 1
}

/// What keeps a process's lock: a mapping, or a descriptor where mappings keep no lock.
///
/// All zeros is none. Its words are Relaxed: one thread fills it, and dropping a heap is exclusive.
#[derive(Default)]
pub struct LivenessLock {
    page: AtomicUsize,
    fd: AtomicI32,
}

/// While this exists, in a process or in a child that it forks, that process does not count as dead.
#[derive(Debug)]
pub struct Loan(usize);

impl Drop for Loan {
    fn drop(&mut self) {
        // SAFETY: the page is mapped in this process, and nothing refers into it.
        let _ = unsafe { mm::munmap(std::ptr::with_exposed_provenance_mut(self.0), 1) };
    }
}

impl LivenessLock {
    /// Makes the calling process provably alive, under `token` if it can.
    pub fn hold(&self, segment: &Segment, token: u64) -> Identity {
        let token = match &segment.backing {
            Backing::File(file) => keeping_errno(|| self.lock(file, token))
                .unwrap_or(file.shared_lock.load(Relaxed) << 1 | SHARED),
            Backing::Private => private_token(),
            Backing::Foreign => SHARED,
        };
        Identity { token, pid: own_pid(), namespace: if token & SHARED != 0 { own_namespace() } else { 0 } }
    }

    fn lock(&self, file: &HeapFile, token: u64) -> Option<u64> {
        let locked = || reopen(file.fd()?, OFlags::RDONLY).ok().filter(|own| lock(file, own.as_fd(), token));
        // Overlayfs could pass the test below, while a new child's copy of `own` keeps the lock.
        if !file.is_on_overlay() {
            let own = locked()?;
            let page = MmapOptions::new().len(1).map_raw_read_only(&own).ok()?;
            page.advise(Advice::DontFork).ok()?;
            drop(own);
            if is_locked(file, token, 1)? {
                self.page.store(page.as_ptr().expose_provenance(), Relaxed);
                std::mem::forget(page);
                return Some(token << 1);
            }
        }
        // On overlayfs a mapping keeps the file below, not the description that holds the lock.
        // A descriptor does, but children inherit it.
        self.fd.store(locked()?.into_raw_fd(), Relaxed);
        Some(token << 1 | SHARED)
    }

    /// A second mapping that keeps the lock, and that a forked child inherits.
    pub fn lend(&self) -> Option<Loan> {
        let page =
            std::ptr::with_exposed_provenance_mut(Some(self.page.load(Relaxed)).filter(|&page| page != 0)?);
        // SAFETY: with an old length of 0, a shared mapping stays and is mapped again. The advice is for the new one.
        keeping_errno(|| unsafe {
            let loan = Loan(mm::mremap(page, 0, 1, mm::MremapFlags::MAYMOVE).ok()?.expose_provenance());
            mm::madvise(std::ptr::with_exposed_provenance_mut(loan.0), 1, mm::Advice::LinuxDoFork).ok()?;
            Some(loan)
        })
    }

    /// Moves the lock into `other`, which has none.
    pub fn pass_to(&self, other: &Self) {
        other.page.store(self.page.swap(0, Relaxed), Relaxed);
        other.fd.store(self.fd.swap(0, Relaxed), Relaxed);
    }

    /// Lets go of the lock.
    pub fn cut(&self, segment: &Segment) {
        let page = self.page.swap(0, Relaxed);
        if page != 0 {
            drop(Loan(page));
        }
        let fd = self.fd.swap(0, Relaxed);
        // SAFETY: the number is only examined. The program may have closed it and used it again.
        let is_ours = |file: &HeapFile| file.is_behind(unsafe { BorrowedFd::borrow_raw(fd) });
        if fd != 0 && matches!(&segment.backing, Backing::File(file) if is_ours(file)) {
            // SAFETY: `lock` gave up its ownership of this descriptor to the field.
            keeping_errno(|| drop(unsafe { OwnedFd::from_raw_fd(fd) }));
        }
    }
}
