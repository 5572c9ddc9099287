//! Signals, taken one at a time instead of by handlers.
//!
//! The launcher relays a signal as the value of a real-time one. So the keeper can tell it from a
//! signal to the whole process group, which the PEs have had already.

use std::ffi::{CStr, c_int};
use std::time::Duration;
use std::{mem, ptr};

use libc::{SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, sigset_t};

/// Those that are passed on, and the news of a child.
const AWAITED: [c_int; 8] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGCHLD];

fn set_of(signals: impl IntoIterator<Item = c_int>) -> sigset_t {
    // SAFETY: zeros are the empty set.
    unsafe {
        let mut set = mem::zeroed();
        signals.into_iter().for_each(|signal| _ = libc::sigaddset(&raw mut set, signal));
        set
    }
}

/// Returns the old mask.
fn mask(how: c_int, set: &sigset_t) -> sigset_t {
    let mut before = set_of([]);
    // SAFETY: both are sets.
    unsafe { libc::sigprocmask(how, set, &raw mut before) };
    before
}

/// Signals are blocked. This holds the mask with which the command was started.
#[derive(Clone, Copy)]
pub struct Blocked(sigset_t);

impl Blocked {
    pub fn all() -> Self {
        // SAFETY: no handler is installed. If it were ignored, children would leave no status.
        unsafe { libc::signal(SIGCHLD, libc::SIG_DFL) };
        Self(mask(libc::SIG_BLOCK, &set_of(1..=libc::SIGRTMAX())))
    }

    /// Lets all signals but those for [`relay_next`] act as before.
    pub fn narrow(&self) {
        mask(libc::SIG_UNBLOCK, &set_of((1..=libc::SIGRTMAX()).filter(|signal| !AWAITED.contains(signal))));
    }

    pub fn restore(&self) {
        mask(libc::SIG_SETMASK, &self.0);
    }

    /// Returns if the command was started with the signal ignored or blocked.
    pub fn die_of(&self, signal: c_int) {
        // SAFETY: it follows no pointer. The launcher's core dump would overwrite a PE's.
        unsafe {
            libc::prctl(libc::PR_SET_DUMPABLE, 0);
            libc::raise(signal);
        }
        self.restore();
    }
}

fn take(set: &sigset_t, limit: Option<Duration>) -> Option<libc::siginfo_t> {
    let limit = limit
        .map(|limit| libc::timespec { tv_sec: limit.as_secs() as i64, tv_nsec: limit.subsec_nanos().into() });
    // SAFETY: zeros are a valid `siginfo_t`, and the limit may be null.
    unsafe {
        let mut info = mem::zeroed();
        (libc::sigtimedwait(set, &raw mut info, limit.as_ref().map_or(ptr::null(), ptr::from_ref)) > 0)
            .then_some(info)
    }
}

/// In the launcher: waits for a signal or a child, and returns the signal after passing it on.
pub fn relay_next(keeper: libc::pid_t) -> Option<c_int> {
    let info = take(&set_of(AWAITED), None).filter(|info| info.si_signo != SIGCHLD)?;
    let typed = info.si_code == libc::SI_KERNEL && [SIGINT, SIGQUIT].contains(&info.si_signo);
    if !typed {
        let value = libc::sigval { sival_ptr: ptr::without_provenance_mut(info.si_signo as usize) };
        // SAFETY: it follows no pointer. The keeper is not reaped, so the id is still its own.
        unsafe { libc::sigqueue(keeper, libc::SIGRTMIN(), value) };
    }
    Some(info.si_signo)
}

/// In the keeper: waits for a child, the time limit or a relayed signal, which it returns.
pub fn next_relayed(limit: Duration) -> Option<c_int> {
    let info = take(&set_of([SIGCHLD, libc::SIGRTMIN()]), Some(limit))?;
    // SAFETY: a queued signal has a value.
    (info.si_code == libc::SI_QUEUE).then(|| unsafe { info.si_value() }.sival_ptr.addr() as c_int)
}

/// Asks for `signal` when the parent dies. False if `parent` has died already.
pub fn on_death_of(parent: u32, signal: c_int) -> bool {
    // SAFETY: it follows no pointer.
    unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, signal as libc::c_ulong) };
    std::os::unix::process::parent_id() == parent
}

/// Such as "signal 9 (Killed)".
pub fn name(signal: c_int) -> String {
    // SAFETY: the result is a C string, and no other thread replaces it.
    format!("signal {signal} ({})", unsafe { CStr::from_ptr(libc::strsignal(signal)) }.to_string_lossy())
}
