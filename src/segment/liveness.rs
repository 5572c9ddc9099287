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
//! process in its pid namespace finds no such pid. Both err towards "alive".

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicUsize};

use memmap2::{Advice, MmapOptions};
use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::process::{Pid, getpid, test_kill_process};

use super::file::{HeapFile, reopen};
use super::{Backing, keeping_errno};
use crate::core::Identity;

/// The low bit of a token in a process record says that it is shared. The rest is the byte.
const SHARED: u64 = 1;
/// Locked by every process that has prefaulted the heap. Tokens start at 1.
const PIN_BYTE: u64 = 0;

/// `len` 0 means to the end.
fn fcntl_lock(fd: BorrowedFd<'_>, command: i32, kind: i32, byte: u64, len: u64) -> Option<libc::flock> {
    // SAFETY: all zeros is a valid `flock`.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = kind as libc::c_short;
    lock.l_whence = libc::SEEK_SET as libc::c_short;
    (lock.l_start, lock.l_len) = (byte as libc::off_t, len as libc::off_t);
    // SAFETY: the locking commands take a pointer to one `flock`.
    keeping_errno(|| unsafe { libc::fcntl(fd.as_raw_fd(), command, &raw mut lock) } == 0).then_some(lock)
}

fn lock(fd: BorrowedFd<'_>, byte: u64) -> bool {
    fcntl_lock(fd, libc::F_OFD_SETLK, libc::F_RDLCK, byte, 1).is_some()
}

/// `None` if the kernel would not say. The classic query sees the locks of every description, the
/// asking one included.
fn is_locked(file: &HeapFile, byte: u64, len: u64) -> Option<bool> {
    Some(i32::from(fcntl_lock(file.fd()?, libc::F_GETLK, libc::F_WRLCK, byte, len)?.l_type) != libc::F_UNLCK)
}

fn own_namespace() -> u64 {
    rustix::fs::stat(c"/proc/self/ns/pid").map_or(0, |stat| stat.st_ino)
}

fn own_pid() -> u32 {
    getpid().as_raw_pid() as u32
}

pub fn is_alive(backing: &Backing, identity: Identity) -> bool {
    let pid_is_gone = || {
        identity.namespace != 0
            && identity.namespace == own_namespace()
            && Pid::from_raw((identity.pid as i32).max(0))
                .is_some_and(|pid| test_kill_process(pid) == Err(Errno::SRCH))
    };
    match backing {
        Backing::File(file) => {
            let byte = identity.token >> 1;
            let unlocked = byte != 0 && is_locked(file, byte, 1) == Some(false);
            !(unlocked || identity.token & SHARED != 0 && pid_is_gone())
        }
        // In a child's copy of a private heap, the parent's threads will never run.
        Backing::Private => identity.token == private_token(),
        Backing::Foreign => !pid_is_gone(),
    }
}

fn private_token() -> u64 {
    u64::from(own_pid()) << 1
}

pub fn is_pinned(file: &HeapFile) -> bool {
    is_locked(file, PIN_BYTE, 1) != Some(false)
}

impl HeapFile {
    /// Locks `token` for as long as this process or any forked child has the heap open.
    pub fn found_family(&self, token: u64) {
        if lock(self.fresh_fd(), token) {
            self.family.store(token, Relaxed);
        }
    }

    /// Forbids trimming for as long as this process or any forked child has the heap open.
    pub fn forbid_trimming(&self) -> bool {
        lock(self.fresh_fd(), PIN_BYTE)
    }

    /// Whether anyone has the heap open for writing, or `None` if the kernel would not say.
    pub fn is_in_use(&self) -> Option<bool> {
        is_locked(self, PIN_BYTE + 1, 0)
    }
}

/// What keeps a process's lock: a mapping, or a descriptor where mappings keep no lock.
///
/// All zeros is none. Its words are Relaxed: one thread fills it, and dropping a heap is exclusive.
#[derive(Default)]
pub struct Lifeline {
    page: AtomicUsize,
    fd: AtomicI32,
}

impl Lifeline {
    /// Makes the calling process provably alive, under `token` if it can.
    pub fn hold(&self, backing: &Backing, token: u64) -> Identity {
        let token = match backing {
            Backing::File(file) => {
                keeping_errno(|| self.lock(file, token)).unwrap_or(file.family.load(Relaxed) << 1 | SHARED)
            }
            Backing::Private => private_token(),
            Backing::Foreign => SHARED,
        };
        Identity { token, pid: own_pid(), namespace: if token & SHARED != 0 { own_namespace() } else { 0 } }
    }

    fn lock(&self, file: &HeapFile, token: u64) -> Option<u64> {
        let locked = || reopen(file.fd()?, OFlags::RDONLY).ok().filter(|own| lock(own.as_fd(), token));
        let own = locked()?;
        let page = MmapOptions::new().len(1).map_raw_read_only(&own).ok()?;
        page.advise(Advice::DontFork).ok()?;
        drop(own);
        if is_locked(file, token, 1)? {
            self.page.store(page.as_ptr().expose_provenance(), Relaxed);
            std::mem::forget(page);
            return Some(token << 1);
        }
        // On overlayfs a mapping keeps the file below, not the description that holds the lock.
        // A descriptor does, but children inherit it.
        self.fd.store(locked()?.into_raw_fd(), Relaxed);
        Some(token << 1 | SHARED)
    }

    /// Moves the lock into `other`, which has none.
    pub fn pass_to(&self, other: &Self) {
        other.page.store(self.page.swap(0, Relaxed), Relaxed);
        other.fd.store(self.fd.swap(0, Relaxed), Relaxed);
    }

    /// Lets go of the lock.
    pub fn cut(&self) {
        let page = self.page.swap(0, Relaxed);
        if page != 0 {
            // SAFETY: `lock` mapped this page in this process, and nothing refers into it.
            let _ = unsafe { rustix::mm::munmap(std::ptr::with_exposed_provenance_mut(page), 1) };
        }
        let fd = self.fd.swap(0, Relaxed);
        if fd != 0 {
            // SAFETY: `lock` gave up its ownership of this descriptor to the field.
            keeping_errno(|| drop(unsafe { OwnedFd::from_raw_fd(fd) }));
        }
    }
}
