//! A child that runs one instruction or one system call at a time. Counting those measures work
//! without a clock, and leaves the child stopped at a chosen point.

use std::os::unix::process::ExitStatusExt;

use crate::{Child, skip};

/// Makes a request that takes no address and no data. Its type differs between C libraries.
pub fn ptrace(request: impl Into<i64>, pid: libc::pid_t) -> bool {
    // SAFETY: the request takes no memory.
    unsafe { libc::ptrace(request.into() as _, pid, 0usize, 0usize) == 0 }
}

/// A child that is stopped somewhere in its work. Dropping it kills it there.
pub struct Traced {
    child: Child,
    is_done: bool,
}

impl Traced {
    /// Runs `prepare` in a child, and stops that before it passes the result to `work`. If the
    /// system allows no tracing, this says that the test is skipped.
    pub fn fork<T>(prepare: impl FnOnce() -> T, work: impl FnOnce(&mut T)) -> Option<Self> {
        if cfg!(target_arch = "powerpc64") {
            skip("an atomic operation of this processor never succeeds one instruction at a time");
            return None;
        }
        // SAFETY: none of these calls takes memory.
        let mut child = Child::fork(|| unsafe {
            let mut prepared = prepare();
            if !ptrace(libc::PTRACE_TRACEME, 0) {
                libc::_exit(0);
            }
            let me = libc::getpid();
            let pause = || libc::syscall(libc::SYS_tkill, me, libc::SIGSTOP);
            pause();
            work(&mut prepared);
            pause();
        });
        let status = child.next_stop();
        if status.success() {
            skip("the system allows no tracing");
            return None;
        }
        assert_eq!(status.stopped_signal(), Some(libc::SIGSTOP));
        Some(Self { child, is_done: false })
    }

    /// The process id.
    pub fn pid(&self) -> libc::pid_t {
        self.child.pid()
    }

    /// Whether a child can be traced. If not, it says that the test is skipped.
    pub fn is_possible() -> bool {
        Self::fork(|| (), |()| ()).is_some()
    }

    /// As [`fork`](Self::fork), with nothing to prepare, where tracing [is possible](Self::is_possible).
    pub fn start(work: impl FnOnce()) -> Self {
        Self::fork(|| (), |()| work()).unwrap()
    }

    /// Runs to the next entry into a system call or exit from one. False once the work is done.
    pub fn half_call(&mut self) -> bool {
        self.resume(libc::PTRACE_SYSCALL)
    }

    /// False once the work is done.
    fn resume(&mut self, request: impl Into<i64>) -> bool {
        if !self.is_done {
            assert!(ptrace(request, self.child.pid()));
            let status = self.child.next_stop();
            let signal = status.stopped_signal();
            assert!(matches!(signal, Some(libc::SIGSTOP | libc::SIGTRAP)), "the child failed: {status}");
            self.is_done = signal == Some(libc::SIGSTOP);
        }
        !self.is_done
    }

    /// Runs up to `count` instructions, and returns how many that were.
    pub fn step(&mut self, count: usize) -> usize {
        (0..count).take_while(|_| self.resume(libc::PTRACE_SINGLESTEP)).count()
    }

    /// Runs to the end of the next system call of the work, and returns its number.
    pub fn next_call(&mut self) -> Option<libc::c_long> {
        self.resume(libc::PTRACE_SYSCALL).then_some(())?;
        let state = std::fs::read_to_string(format!("/proc/{}/syscall", self.child.pid())).unwrap();
        let number = state.split(' ').next().unwrap().parse().unwrap();
        self.resume(libc::PTRACE_SYSCALL);
        if number == libc::SYS_tkill { self.next_call() } else { Some(number) }
    }

    /// Lets the child run to its end, which must be a success.
    #[track_caller]
    pub fn finish(mut self) {
        while self.resume(libc::PTRACE_CONT) {}
        assert!(ptrace(libc::PTRACE_CONT, self.child.pid()));
        self.child.join();
    }
}
