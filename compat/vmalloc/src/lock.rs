//! A lock of one word that names its holder, by process and thread.
//!
//! So it works in shared memory, tells re-entry from contention, passes on from a killed holder,
//! and can be held across `fork` without knowing whether the child shares it or gets a copy.

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use shm_alloc_compat::errno;

/// A pid has 22 bits. Thread descriptors are aligned to 64 bytes, in 48 bits of address.
const THREAD_BITS: u32 = 42;
/// Waiting is by yielding this often, and then by sleeping.
const YIELDS: u32 = 32;
/// The attempts of a caller that holds other locks, before it lets go of them: a few milliseconds.
const BRIEFLY: u32 = 3 * YIELDS;

// All Relaxed: the pid is only cached, and the others matter only to the thread that wrote them.
static PID: AtomicU32 = AtomicU32::new(0);
/// The thread that is forking, and the name under which it holds locks.
static FORKER: AtomicU64 = AtomicU64::new(0);
static FORK_NAME: AtomicU64 = AtomicU64::new(0);

fn pid() -> u64 {
    if PID.load(Relaxed) == 0 {
        PID.store(std::process::id(), Relaxed);
    }
    PID.load(Relaxed).into()
}

fn thread() -> u64 {
    // SAFETY: it only reads the thread pointer.
    (unsafe { libc::pthread_self() } as usize as u64 >> 6) & ((1 << THREAD_BITS) - 1)
}

/// Starts a fork. Each has a name of its own, so a slow child cannot release a later one's locks.
pub fn begin_fork() {
    FORK_NAME.store(pid() << THREAD_BITS | ((FORK_NAME.load(Relaxed) + 1) % 1024), Relaxed);
    FORKER.store(thread(), Relaxed);
}

/// Ends it, in the parent or the child.
pub fn end_fork() {
    PID.store(0, Relaxed);
    FORKER.store(0, Relaxed);
}

/// Whether the process has ended, reaped or not.
fn has_ended(pid: u64) -> bool {
    // SAFETY: system calls on a descriptor of our own. Signal 0 is never sent.
    unsafe {
        let fd = libc::syscall(libc::SYS_pidfd_open, pid, 0) as i32;
        if fd < 0 {
            return libc::kill(pid as i32, 0) != 0 && errno::get() == libc::ESRCH;
        }
        let ended = libc::poll(&mut libc::pollfd { fd, events: libc::POLLIN, revents: 0 }, 1, 0) > 0;
        libc::close(fd);
        ended
    }
}

pub enum Miss {
    /// The calling thread holds the lock already.
    Reentered,
    Busy,
}

#[repr(C)]
pub struct Lock<T> {
    holder: AtomicU64,
    content: UnsafeCell<T>,
}

// SAFETY: only the holder reaches the content, and no content here is tied to a thread.
unsafe impl<T> Sync for Lock<T> {}

pub struct Guard<'a, T> {
    lock: &'a Lock<T>,
    /// What the lock's word becomes afterwards.
    restore: u64,
    /// Whether the last holder was killed, perhaps in the middle of a change.
    pub inherited: bool,
}

impl<T> Lock<T> {
    pub const fn new(content: T) -> Self {
        Self { holder: AtomicU64::new(0), content: UnsafeCell::new(content) }
    }

    pub fn is_held(&self) -> bool {
        // Relaxed: only a sample.
        self.holder.load(Relaxed) != 0
    }

    /// `None` if the calling thread holds the lock already.
    #[inline]
    pub fn acquire(&self) -> Option<Guard<'_, T>> {
        self.take(0).or_else(|| self.wait(u32::MAX).ok())
    }

    pub fn acquire_briefly(&self) -> Result<Guard<'_, T>, Miss> {
        self.wait(BRIEFLY)
    }

    #[inline]
    fn take(&self, from: u64) -> Option<Guard<'_, T>> {
        // Acquire: pairs with the Release of the last holder.
        self.holder.compare_exchange(from, pid() << THREAD_BITS | thread(), Acquire, Relaxed).ok()?;
        Some(Guard { lock: self, restore: 0, inherited: false })
    }

    #[cold]
    fn wait(&self, attempts: u32) -> Result<Guard<'_, T>, Miss> {
        errno::preserved(|| {
            for attempt in 0..attempts {
                // Relaxed: `take` decides.
                let holder = self.holder.load(Relaxed);
                let process = holder >> THREAD_BITS;
                if holder == pid() << THREAD_BITS | thread() {
                    return Err(Miss::Reentered);
                }
                // Another library's fork handler may allocate while this thread holds everything.
                let lent = holder == FORK_NAME.load(Relaxed) && FORKER.load(Relaxed) == thread();
                let orphaned = holder != 0 && attempt % 64 == 63 && process != pid() && has_ended(process);
                if (holder == 0 || lent || orphaned)
                    && let Some(mut guard) = self.take(holder)
                {
                    (guard.restore, guard.inherited) = (if lent { holder } else { 0 }, orphaned);
                    return Ok(guard);
                }
                match attempt < YIELDS {
                    true => std::thread::yield_now(),
                    false => std::thread::sleep(Duration::from_micros(50)),
                }
            }
            Err(Miss::Busy)
        })
    }

    /// Undoes `keep_for_fork`. In shared memory, whichever of parent and child comes first does it.
    pub fn release_after_fork(&self) {
        // Release: pairs with the Acquire in `take`.
        let _ = self.holder.compare_exchange(FORK_NAME.load(Relaxed), 0, Release, Relaxed);
    }
}

impl<T> Guard<'_, T> {
    pub fn keep_for_fork(mut self) {
        self.restore = FORK_NAME.load(Relaxed);
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the lock is held.
        unsafe { &*self.lock.content.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the lock is held, through this guard only.
        unsafe { &mut *self.lock.content.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    fn drop(&mut self) {
        // Release: pairs with the Acquire in `take`.
        self.lock.holder.store(self.restore, Release);
    }
}
