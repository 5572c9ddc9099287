//! Keeping openers out of a heap while it is upgraded or grown.
//!
//! These are the only steps that others must wait for. In a file the gate is a lock, which each writer
//! shares while it opens. In supplied memory it is a word of the header that names the upgrader.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::liveness::{is_alive, own_namespace, own_pid};
use super::locks::{GATE_BYTE, fcntl_lock};
use super::{Backing, HeapFile, sleep};
use crate::core::Identity;
use crate::error::OpenError;

/// How long an opener waits for one who may be stopped.
const PATIENCE: Duration = Duration::from_secs(10);

/// Repeats `attempt` until it gives a result.
pub fn wait_at_gate<T>(mut attempt: impl FnMut() -> Result<Option<T>, OpenError>) -> Result<T, OpenError> {
    let mut start = None;
    loop {
        if let Some(result) = attempt()? {
            return Ok(result);
        }
        if start.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
            return Err(OpenError::Busy);
        }
        sleep(Duration::from_millis(2));
    }
}

impl HeapFile {
    /// False if another has the lock. Where there are no locks, there is no gate.
    fn lock_gate(&self, command: i32, kind: i32, byte: u64) -> bool {
        fcntl_lock(self, self.fresh_fd(), command, kind, byte..byte + 1).err() != Some(Errno::AGAIN)
    }

    /// Keeps upgrading and growing away until `leave_gate`. False if either is under way.
    pub fn share_gate(&self) -> bool {
        self.at_gate.store(true, Relaxed);
        self.lock_gate(libc::F_OFD_SETLK, libc::F_RDLCK, GATE_BYTE)
    }

    /// Keeps all other openers out until `leave_gate`. False if one is in.
    pub fn close_gate(&self) -> bool {
        self.at_gate.store(true, Relaxed);
        // Without `/proc`, processes that were given one descriptor share its description and its
        // locks. A classic lock tells those apart.
        self.lock_gate(libc::F_OFD_SETLK, libc::F_WRLCK, GATE_BYTE)
            && self.lock_gate(libc::F_SETLK, libc::F_WRLCK, GATE_BYTE + 1)
    }

    pub fn leave_gate(&self) {
        if self.at_gate.swap(false, Relaxed) {
            self.lock_gate(libc::F_SETLK, libc::F_UNLCK, GATE_BYTE + 1);
            self.lock_gate(libc::F_OFD_SETLK, libc::F_UNLCK, GATE_BYTE);
        }
    }

    /// Whether anyone is upgrading or growing the heap.
    pub fn is_gate_closed(&self) -> bool {
        fcntl_lock(self, self.fresh_fd(), libc::F_GETLK, libc::F_RDLCK, GATE_BYTE..GATE_BYTE + 1)
            .is_ok_and(|lock| i32::from(lock.l_type) != libc::F_UNLCK)
    }
}

/// The gate of supplied memory, closed until this is dropped. The word has the upgrader's pid in its
/// low half, and the inode of its pid namespace in the high one.
pub struct MemoryGate<'a>(&'a AtomicU64);

impl<'a> MemoryGate<'a> {
    /// Whether `word` names an upgrader that may still run.
    pub fn is_closed(word: u64) -> bool {
        word != 0
            && is_alive(&Backing::Foreign, Identity { token: 1, pid: word as u32, namespace: word >> 32 })
    }

    pub fn close(word: &'a AtomicU64) -> Result<Self, OpenError> {
        let new = own_namespace() << 32 | u64::from(own_pid());
        // Acquire: pairs with the Release in `drop`.
        let replace =
            |old: u64| word.compare_exchange(old, new, Acquire, Relaxed).is_ok().then(|| Self(word));
        let first = word.load(Relaxed);
        let vacant = || Some(word.load(Relaxed)).filter(|&old| !Self::is_closed(old));
        // Even a forced upgrade waits first, since all of a service's processes may have the setting.
        wait_at_gate(|| Ok(vacant().and_then(replace)))
            .or_else(|busy| is_forced().then(|| replace(first)).flatten().ok_or(busy))
    }
}

impl Drop for MemoryGate<'_> {
    fn drop(&mut self) {
        // Release: see `close`.
        self.0.store(0, Release);
    }
}

/// Whether an upgrade must allow for a process. Where no lock speaks for it, only its pid does, which
/// says nothing in another namespace or once it is used again. `SHM_FORCE_UPGRADE` overrules that.
pub fn may_be_alive(backing: &Backing, mut identity: Identity) -> bool {
    if matches!(backing, Backing::Foreign) && identity.namespace == 0 {
        // It knew the heap as a file, of which this memory is a copy or a mapping.
        identity.namespace = own_namespace();
    }
    is_alive(backing, identity) && !is_forced()
}

fn is_forced() -> bool {
    crate::settings::is_on("SHM_FORCE_UPGRADE").unwrap_or(false)
}
