//! Keeping signal handlers away for a moment.

use std::{mem, ptr};

/// Blocks the calling thread's signals until it is dropped.
pub struct SignalsBlocked(libc::sigset_t);

impl SignalsBlocked {
    /// Blocks them all.
    pub fn now() -> Self {
        // SAFETY: zeros are a valid set, and both sets are writable.
        unsafe {
            let (mut all, mut before) = mem::zeroed();
            libc::sigfillset(&raw mut all);
            libc::pthread_sigmask(libc::SIG_SETMASK, &raw const all, &raw mut before);
            Self(before)
        }
    }
}

impl Drop for SignalsBlocked {
    fn drop(&mut self) {
        // SAFETY: the set came from the same call.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &raw const self.0, ptr::null_mut()) };
    }
}
