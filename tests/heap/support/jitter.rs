//! Pauses at arbitrary instructions, so that threads interleave closely even on one core.

use std::ptr::null_mut;

/// While it lives, a timer makes the thread that started it sleep for a moment, again and again.
pub struct Jitter(libc::timer_t);

extern "C" fn pause(_: i32) {
    // Unlike libc's, this leaves `errno` alone.
    let _ = rustix::thread::nanosleep(&rustix::thread::Timespec { tv_sec: 0, tv_nsec: 20_000 });
}

impl Jitter {
    pub fn start() -> Self {
        let tv_nsec = if test_support::is_emulated() { 10_000_000 } else { 200_000 };
        let period = libc::timespec { tv_sec: 0, tv_nsec };
        let (schedule, mut timer) = (libc::itimerspec { it_interval: period, it_value: period }, null_mut());
        // SAFETY: all zeros is a valid `sigevent`, each pointer outlives its call, and the handler
        // makes one system call and nothing else.
        unsafe {
            libc::signal(libc::SIGURG, pause as extern "C" fn(i32) as libc::sighandler_t);
            let mut event: libc::sigevent = std::mem::zeroed();
            (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_THREAD_ID, libc::SIGURG);
            event.sigev_notify_thread_id = libc::gettid();
            assert_eq!(libc::timer_create(libc::CLOCK_MONOTONIC, &raw mut event, &raw mut timer), 0);
            assert_eq!(libc::timer_settime(timer, 0, &raw const schedule, null_mut()), 0);
        }
        Self(timer)
    }
}

impl Drop for Jitter {
    fn drop(&mut self) {
        // SAFETY: `start` created the timer.
        unsafe { libc::timer_delete(self.0) };
    }
}
