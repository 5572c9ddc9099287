//! A barrier for threads and forked processes alike.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;

use crate::memory::{self, Zeroable};

pub struct Barrier(UnsafeCell<libc::pthread_barrier_t>);

// SAFETY: plain bytes, which `new` initialises before use.
unsafe impl Zeroable for Barrier {}
// SAFETY: it is only passed to pthread calls, which synchronise themselves.
unsafe impl Sync for Barrier {}

impl Barrier {
    pub fn new(parties: usize) -> &'static Self {
        let barrier = &memory::zeroed::<Self>(1)[0];
        let mut shared = MaybeUninit::uninit();
        // SAFETY: the attributes are initialised before use, and the barrier never moves.
        let status = unsafe {
            libc::pthread_barrierattr_init(shared.as_mut_ptr());
            libc::pthread_barrierattr_setpshared(shared.as_mut_ptr(), libc::PTHREAD_PROCESS_SHARED);
            libc::pthread_barrier_init(barrier.0.get(), shared.as_ptr(), parties as u32)
        };
        assert_eq!(status, 0, "cannot make a barrier");
        barrier
    }

    /// Waits for all parties; true for one of them.
    pub fn meet(&self) -> bool {
        // SAFETY: `new` initialised the barrier.
        unsafe { libc::pthread_barrier_wait(self.0.get()) != 0 }
    }
}
