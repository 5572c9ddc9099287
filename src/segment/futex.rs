//! Sleeping on a word of the heap. The futexes are shared: they work across processes and mappings.

use std::sync::atomic::AtomicU32;
use std::time::{Duration, Instant};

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

/// Lets other threads have this core, and returns how long they took.
pub fn yield_core() -> Duration {
    let start = Instant::now();
    // SAFETY: it takes no argument. A sandbox may refuse it, which rustix does not allow for.
    keeping_errno(|| unsafe { libc::sched_yield() });
    start.elapsed()
}
