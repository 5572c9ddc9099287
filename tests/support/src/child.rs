//! Forked children that never outlive their test.

use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitStatus;
use std::time::{Duration, Instant};

/// Far longer than any test's child needs, so that only a hang reaches it.
const PATIENCE: Duration = Duration::from_secs(400);

/// A forked process. Dropping it kills and reaps it.
///
/// A child inherits what the other tests of its binary have open at that moment, their heaps'
/// descriptors included. A test that needs to be alone with a heap runs [`isolated`](Self::isolated).
pub struct Child {
    pid: libc::pid_t,
    status: Option<ExitStatus>,
}

impl Child {
    /// Runs `work` in a child, which exits with 0, or with 101 and the message if `work` panics.
    /// The child dies with the thread that forked it.
    pub fn fork(work: impl FnOnce()) -> Self {
        // SAFETY: glibc keeps its allocator usable in a child, which leaves through `_exit`.
        unsafe {
            let pid = libc::fork();
            assert!(pid >= 0, "fork: {}", std::io::Error::last_os_error());
            if pid == 0 {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                let Err(panic) = catch_unwind(AssertUnwindSafe(work)) else { libc::_exit(0) };
                let text = panic
                    .downcast_ref::<String>()
                    .map(String::as_str)
                    .or(panic.downcast_ref::<&str>().copied());
                let mut line = Vec::new();
                let _ = writeln!(line, "child {} panicked: {}", libc::getpid(), text.unwrap_or(""));
                libc::write(2, line.as_ptr().cast(), line.len());
                libc::_exit(101);
            }
            Self { pid, status: None }
        }
    }

    /// Runs a whole test in a child, where it has one thread and process-wide state of its own.
    pub fn isolated(test: impl FnOnce()) {
        Self::fork(test).join();
    }

    /// The process id.
    pub fn pid(&self) -> libc::pid_t {
        self.pid
    }

    /// Sends a signal, unless the child has been reaped.
    pub fn signal(&self, signal: i32) {
        if self.status.is_none() {
            // SAFETY: the id is still this child's.
            unsafe { libc::kill(self.pid, signal) };
        }
    }

    fn poll(&mut self, flags: i32) -> Option<ExitStatus> {
        let mut raw = 0;
        // SAFETY: `raw` is writable.
        if self.status.is_some() || unsafe { libc::waitpid(self.pid, &raw mut raw, flags) } != self.pid {
            return self.status;
        }
        let status = ExitStatus::from_raw(raw);
        self.status = status.stopped_signal().is_none().then_some(status);
        Some(status)
    }

    fn block(&mut self, flags: i32) -> ExitStatus {
        loop {
            match self.poll(flags) {
                Some(status) => return status,
                None => assert_eq!(std::io::Error::last_os_error().raw_os_error(), Some(libc::EINTR)),
            }
        }
    }

    /// Waits for the child to stop or end.
    pub fn next_stop(&mut self) -> ExitStatus {
        self.block(libc::WUNTRACED)
    }

    /// Stops the child and waits until it has stopped.
    pub fn stop(&mut self) {
        self.signal(libc::SIGSTOP);
        let status = self.next_stop();
        assert!(status.stopped_signal().is_some(), "the child ended instead of stopping: {status}");
    }

    /// Kills and reaps the child, and says how it ended, which may have been earlier.
    pub fn kill(&mut self) -> ExitStatus {
        self.signal(libc::SIGKILL);
        self.block(0)
    }

    /// Waits for the child to end.
    pub fn wait(&mut self) -> ExitStatus {
        let start = Instant::now();
        loop {
            if let Some(status) = self.poll(libc::WNOHANG) {
                return status;
            }
            assert!(start.elapsed() < PATIENCE, "child {} hangs", self.pid);
            std::thread::sleep(
                (start.elapsed() / 8).clamp(Duration::from_micros(50), Duration::from_millis(10)),
            );
        }
    }

    /// Waits for the child to succeed.
    #[track_caller]
    pub fn join(mut self) {
        let status = self.wait();
        assert!(status.success(), "child {} failed: {status}", self.pid);
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}
