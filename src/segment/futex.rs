//! Sleeping on a word of the heap. The futexes are shared: they work across processes and mappings.

use std::sync::atomic::AtomicU32;
use std::time::Duration;

use rustix::thread::futex::{self, Flags, Timespec};

use super::keeping_errno;

/// Sleeps while `word` holds `value`, for at most `limit`. It may return early for no reason.
pub fn wait(word: &AtomicU32, value: u32, limit: Duration) {
    let limit = Timespec { tv_sec: limit.as_secs() as i64, tv_nsec: limit.subsec_nanos().into() };
    let _ = keeping_errno(|| futex::wait(word, Flags::empty(), value, Some(&limit)));
}

/// Wakes all who sleep on `word`.
pub fn wake_all(word: &AtomicU32) {
    let _ = keeping_errno(|| futex::wake(word, Flags::empty(), i32::MAX as u32));
}
