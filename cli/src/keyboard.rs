//! Pausing until a time is up or `q` is pressed.
//!
//! The terminal's mode is changed only during the pause, and signals wait until it is back as it was.

use std::io::{self, Read};
use std::os::fd::{FromRawFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};

struct Listening {
    mode: Termios,
    mask: libc::sigset_t,
    /// It is readable while a signal waits.
    signals: OwnedFd,
}

impl Listening {
    /// `None` unless the input is a terminal on which this command is in the foreground.
    fn begin() -> Option<Self> {
        let mode = termios::tcgetattr(io::stdin()).ok()?;
        if termios::tcgetpgrp(io::stdin()).is_ok_and(|group| group != rustix::process::getpgrp()) {
            return None;
        }
        // SAFETY: zeros are a valid set, both sets are writable, and the descriptor is new.
        let (mask, signals) = unsafe {
            let (mut held, mut mask) = std::mem::zeroed();
            for signal in [libc::SIGINT, libc::SIGQUIT, libc::SIGTSTP, libc::SIGTERM, libc::SIGHUP] {
                libc::sigaddset(&raw mut held, signal);
            }
            let fd = Some(libc::signalfd(-1, &raw const held, libc::SFD_CLOEXEC)).filter(|&fd| fd >= 0)?;
            libc::pthread_sigmask(libc::SIG_BLOCK, &raw const held, &raw mut mask);
            (mask, OwnedFd::from_raw_fd(fd))
        };
        let mut raw = mode.clone();
        raw.local_modes -= LocalModes::ICANON | LocalModes::ECHO;
        (raw.special_codes[SpecialCodeIndex::VMIN], raw.special_codes[SpecialCodeIndex::VTIME]) = (1, 0);
        let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, &raw);
        Some(Self { mode, mask, signals })
    }

    /// Whether `q` was pressed within `time`. `None` once the terminal is gone.
    fn hears_q(&self, time: Duration) -> Option<bool> {
        let input = io::stdin();
        let mut sources = [PollFd::new(&input, PollFlags::IN), PollFd::new(&self.signals, PollFlags::IN)];
        if poll(&mut sources, Timespec::try_from(time).ok().as_ref()).is_err()
            || sources[0].revents().is_empty()
        {
            return Some(false);
        }
        // No smaller than the stream's own buffer, so that nothing stays behind in that.
        let mut keys = [0; 8192];
        let len = input.lock().read(&mut keys).ok().filter(|&len| len > 0)?;
        Some(keys[..len].iter().any(|key| key.eq_ignore_ascii_case(&b'q')))
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, &self.mode);
        // SAFETY: the set came from the same call.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &raw const self.mask, std::ptr::null_mut()) };
    }
}

/// Returns whether `q` ended the pause.
pub fn pause(time: Duration) -> bool {
    let start = Instant::now();
    loop {
        let left = time.saturating_sub(start.elapsed());
        match Listening::begin().and_then(|listening| listening.hears_q(left)) {
            Some(false) if start.elapsed() < time => {}
            Some(is_pressed) => return is_pressed,
            None => return (std::thread::sleep(left), false).1,
        }
    }
}
