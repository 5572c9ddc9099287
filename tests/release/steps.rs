//! Running a child one system call or one instruction at a time.

use test_support::{Child, ptrace, skip};

use crate::privilege::child_can;

/// Says that the test is skipped if not.
pub fn can_trace() -> bool {
    let can = child_can(|| ptrace(libc::PTRACE_TRACEME, 0));
    if !can {
        skip("cannot trace a child");
    }
    can
}

/// A stopped child. Dropping it kills it.
pub struct Traced(Child);

impl Traced {
    /// Stops before `work`, and again after it.
    pub fn start(work: impl FnOnce()) -> Self {
        // SAFETY: it takes no pointer.
        let stop = || assert_eq!(unsafe { libc::raise(libc::SIGSTOP) }, 0);
        let traced = Self(Child::fork(|| {
            assert!(ptrace(libc::PTRACE_TRACEME, 0));
            stop();
            work();
            stop();
        }));
        assert!(!traced.is_at_work());
        traced
    }

    /// Waits for the next stop.
    fn is_at_work(&self) -> bool {
        let mut status = 0;
        // SAFETY: `status` is writable.
        assert_eq!(unsafe { libc::waitpid(self.0.pid(), &raw mut status, 0) }, self.0.pid());
        assert!(libc::WIFSTOPPED(status), "the child ended: {status:#x}");
        libc::WSTOPSIG(status) == libc::SIGTRAP
    }

    /// Runs to the next entry into a system call or exit from one. False once the work is done.
    pub fn call(&self) -> bool {
        assert!(ptrace(libc::PTRACE_SYSCALL, self.0.pid()));
        self.is_at_work()
    }

    /// Runs one instruction. False once the work is done.
    pub fn instruction(&self) -> bool {
        assert!(ptrace(libc::PTRACE_SINGLESTEP, self.0.pid()));
        self.is_at_work()
    }

    /// Runs the rest of the work.
    pub fn finish(&self) {
        assert!(ptrace(libc::PTRACE_CONT, self.0.pid()) && !self.is_at_work());
    }
}
