//! A lock for a program's own structures, whose next taker is told that the holder died.

mod lock;

use std::cell::UnsafeCell;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use zerocopy::{FromBytes, FromZeros};

use crate::generation::generation;
use crate::services::typed::describe;
use crate::services::wait::{FOREVER, timed};
use crate::{Error, Fingerprint, Heap};
use lock::Lock;

/// A value that one thread at a time uses, in any process and pid namespace. If the holder's process
/// dies or drops its heap, or the holder panics, the next taker gets the lock within 100 ms and
/// [is told](ShmMutexGuard::holder_died). A holder that is only stopped keeps it.
///
/// It works only where it lies in a heap: as a root, or as a field of a root's struct. Anywhere else its
/// calls fail with [`Error::Foreign`]. It is not reentrant, and not fair.
///
/// ```
/// use shm_alloc::{ShmMutex, ShmMutexGuard};
/// let heap = shm_alloc::Options::new().anonymous()?;
/// let accounts = heap.find_or_create("accounts", || ShmMutex::new([50i64, 50]))?;
/// let mut balances = accounts.lock(&heap)?;
/// if ShmMutexGuard::holder_died(&balances) {
///     balances[1] = 100 - balances[0];
/// }
/// balances[0] -= 10;
/// balances[1] += 10;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(FromZeros)]
#[repr(C, align(8))]
pub struct ShmMutex<T> {
    /// A `Lock`, whose file the models compile without zerocopy's traits for their atomics.
    lock: UnsafeCell<[u64; 2]>,
    value: UnsafeCell<T>,
}

// SAFETY: the lock is atomics, and lets one thread at a time reach the value.
unsafe impl<T: Send> Sync for ShmMutex<T> {}

/// Access to the value of a [`ShmMutex`], which is unlocked when this is dropped.
///
/// One that a child inherits through `fork` stays its parent's, and the child must not use the value.
#[must_use]
pub struct ShmMutexGuard<'a, T> {
    mutex: &'a ShmMutex<T>,
    heap: &'a Heap,
    /// The generation of the process that holds the lock.
    holder: u64,
    holder_died: bool,
    was_panicking: bool,
    uses: PhantomData<&'a mut T>,
}

impl<T> ShmMutex<T> {
    /// An unlocked one.
    pub const fn new(value: T) -> Self {
        Self { lock: UnsafeCell::new([0; 2]), value: UnsafeCell::new(value) }
    }

    fn raw(&self) -> &Lock {
        const { assert!(size_of::<Lock>() == 16 && align_of::<Lock>() == 8) };
        // SAFETY: the words are used only as a `Lock`, which is atomics of that size.
        unsafe { &*self.lock.get().cast() }
    }
}

impl<T: FromBytes> ShmMutex<T> {
    fn lock_within<'a>(&'a self, heap: &'a Heap, timeout: Duration) -> Result<ShmMutexGuard<'a, T>, Error> {
        let holder = generation()?;
        let holder_died = self.raw().lock(heap.core(), heap.process()?, timeout)?;
        let was_panicking = std::thread::panicking();
        Ok(ShmMutexGuard { mutex: self, heap, holder, holder_died, was_panicking, uses: PhantomData })
    }

    /// Takes the lock, sleeping while another has it. Signals do not end the wait.
    pub fn lock<'a>(&'a self, heap: &'a Heap) -> Result<ShmMutexGuard<'a, T>, Error> {
        self.lock_within(heap, FOREVER)
    }

    /// As [`lock`](Self::lock), or [`Error::Locked`] at once.
    pub fn try_lock<'a>(&'a self, heap: &'a Heap) -> Result<ShmMutexGuard<'a, T>, Error> {
        self.lock_within(heap, Duration::ZERO)
    }

    /// As [`lock`](Self::lock), or [`Error::TimedOut`] after `timeout`.
    pub fn lock_timeout<'a>(
        &'a self,
        heap: &'a Heap,
        timeout: Duration,
    ) -> Result<ShmMutexGuard<'a, T>, Error> {
        self.lock_within(heap, timeout).map_err(timed)
    }
}

/// Unlocks a lock whose guard this process has forgotten, or fails with [`Error::NotHeld`].
pub fn unlock(heap: &Heap, mutex: &ShmMutex<()>) -> Result<(), Error> {
    mutex.raw().unlock(heap.core(), heap.process()?, true)
}

impl<T> ShmMutexGuard<'_, T> {
    /// Whether the last holder died or panicked, and may have left the value half changed. Repair it
    /// before unlocking: the taker after this one is told only if this one does not finish either.
    pub fn holder_died(this: &Self) -> bool {
        this.holder_died
    }
}

impl<T> Drop for ShmMutexGuard<'_, T> {
    fn drop(&mut self) {
        if generation() == Ok(self.holder)
            && let Ok(me) = self.heap.process()
        {
            let _ = self.mutex.raw().unlock(
                self.heap.core(),
                me,
                self.was_panicking || !std::thread::panicking(),
            );
        }
    }
}

impl<T> Deref for ShmMutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the guard has the lock, and whatever bytes a dead holder left are a `T`.
        unsafe { &*self.mutex.value.get() }
    }
}

impl<T> DerefMut for ShmMutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`.
        unsafe { &mut *self.mutex.value.get() }
    }
}

impl<T: Default> Default for ShmMutex<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> fmt::Debug for ShmMutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ShmMutex").finish_non_exhaustive()
    }
}

impl<T: fmt::Debug> fmt::Debug for ShmMutexGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

// SAFETY: the type of its value determines a lock.
unsafe impl<T: Fingerprint> Fingerprint for ShmMutex<T> {
    const FINGERPRINT: u64 = describe("<mutex>", &[T::FINGERPRINT]);
}
