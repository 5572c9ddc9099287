//! Sleeping on a word of the heap. The futexes are shared: they work across processes and mappings.

use std::sync::atomic::AtomicU32;
use std::time::Duration;

use rustix::io::Errno;
use rustix::thread::futex::{self, Flags, Timespec};

use super::keeping_errno;

/// Sleeps while `word` holds `value`, for at most `limit`. It may return early for no reason. True if
/// a signal handler ran, with or without `SA_RESTART`.
pub fn wait(word: &AtomicU32, value: u32, limit: Duration) -> bool {
    let limit = Timespec { tv_sec: limit.as_secs() as i64, tv_nsec: limit.subsec_nanos().into() };
    keeping_errno(|| futex::wait(word, Flags::empty(), value, Some(&limit))) == Err(Errno::INTR)
}

/// Wakes all who sleep on `word`.
pub fn wake_all(word: &AtomicU32) {
    let _ = keeping_errno(|| futex::wake(word, Flags::empty(), i32::MAX as u32));
}
