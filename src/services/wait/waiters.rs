//! Those who wait for one thing, such as a message or room for one. They spin for a moment, then sleep.

use std::time::{Duration, Instant};

use super::wakeup::Wakeup;
use crate::core::Error;
use crate::segment::futex;
use crate::shape::{SPIN_TRIES, YIELDS};
use crate::sync::AtomicU32;
use crate::sync::Ordering::Relaxed;

/// The pauses before each try: a few microseconds in all, which is about what sleeping and waking cost.
const PAUSES: u32 = 256 / SPIN_TRIES;

/// Spinning is useless while the other side is idle or needs this core. After so many failures the
/// waiters stop it, but for one wait in `SPIN_AGAIN`.
const GIVE_UP: u16 = 2;
const SPIN_AGAIN: u16 = 64;

/// A yield that takes this long has given a time slice to an unrelated program, which a sleeper would
/// have preempted.
const SLOW_YIELD: Duration = Duration::from_micros(600);

/// The waits that go without yielding after that, and after yields that found nothing.
const REST_IF_SLOW: u16 = 2000;
const REST_IF_IDLE: u16 = 4;

/// A sleeper looks for itself this often, in case the one who should wake it was stopped or killed.
pub const NAP: Duration = Duration::from_millis(100);

/// Longer than any program runs.
pub const FOREVER: Duration = Duration::MAX;

/// Whether a try should ask the kernel if whoever is in its way has died.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    Quick,
    /// It is the last try before a sleep or a refusal.
    Thorough,
}

/// Whether an error only says "not now".
pub fn is_pending(error: Error) -> bool {
    matches!(error, Error::Full | Error::Empty | Error::Locked)
}

/// A timed call says that its time is up even if it had none.
pub fn timed(error: Error) -> Error {
    if is_pending(error) { Error::TimedOut } else { error }
}

/// It lies in the heap, and starts as zeros.
#[repr(C)]
pub struct Waiters {
    wakeup: AtomicU32,
    /// How often in a row they have spun in vain, and in the high half how many more waits go without
    /// yielding. Relaxed: a hint.
    in_vain: AtomicU32,
}

impl Waiters {
    /// Follows a SeqCst write that may let them go on.
    #[inline]
    pub fn notify(&self) {
        if Wakeup(&self.wakeup).notify() {
            futex::wake_all(&self.wakeup);
        }
    }

    /// Sleeps for up to `limit`, unless `look` finds something. Also returns whether a signal ended it.
    pub fn sleep<T>(&self, limit: Duration, look: impl FnOnce() -> Option<T>) -> (Option<T>, bool) {
        let expected = Wakeup(&self.wakeup).prepare_wait();
        look()
            .map_or_else(|| (None, futex::wait(&self.wakeup, expected, limit)), |found| (Some(found), false))
    }

    /// Repeats `attempt` while it is pending. With no time at all, that is the error.
    #[inline]
    pub fn persist<T>(
        &self,
        timeout: Duration,
        mut attempt: impl FnMut(Effort) -> Result<T, Error>,
    ) -> Result<T, Error> {
        match attempt(if timeout.is_zero() { Effort::Thorough } else { Effort::Quick }) {
            Err(error) if is_pending(error) && !timeout.is_zero() => self.wait(timeout, false, attempt),
            outcome => outcome,
        }
    }

    /// Waits until `is_ready`, or a signal handler has run. `None` sets no limit.
    pub fn until(&self, timeout: Option<Duration>, is_ready: impl Fn(Effort) -> bool) -> Result<(), Error> {
        let attempt = |effort| if is_ready(effort) { Ok(()) } else { Err(Error::Empty) };
        attempt(Effort::Thorough).or_else(|_| self.wait(timeout.unwrap_or(FOREVER), true, attempt))
    }

    /// Spins, and then lets others have the core, as far as either has lately paid off. A sleeper that
    /// shares a core with its waker would preempt that at each message, where this takes whole batches.
    fn linger<T>(&self, mut look: impl FnMut() -> Option<T>) -> Option<T> {
        let hint = self.in_vain.load(Relaxed);
        let (mut failures, mut rest) = (hint as u16, (hint >> u16::BITS) as u16);
        let spin = |_| ((0..PAUSES).for_each(|_| std::hint::spin_loop()), look()).1;
        let mut found = (failures < GIVE_UP || failures.is_multiple_of(SPIN_AGAIN))
            .then(|| (0..SPIN_TRIES).find_map(spin))
            .flatten();
        failures = if found.is_some() { 0 } else { failures.wrapping_add(1) };
        if found.is_none() && rest > 0 {
            rest -= 1;
        } else if found.is_none() {
            let mut is_slow = false;
            found = (0..YIELDS)
                .find_map(|_| (!is_slow).then(|| (is_slow = futex::yield_core() > SLOW_YIELD, look()).1)?);
            rest = if is_slow {
                REST_IF_SLOW
            } else if found.is_none() {
                REST_IF_IDLE
            } else {
                0
            };
        }
        let new = u32::from(rest) << u16::BITS | u32::from(failures);
        if new != hint {
            self.in_vain.store(new, Relaxed);
        }
        found
    }

    #[cold]
    fn wait<T>(
        &self,
        timeout: Duration,
        heeds_signals: bool,
        mut attempt: impl FnMut(Effort) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut outcome = |effort| {
            Some(attempt(effort)).filter(|result| !matches!(result, Err(error) if is_pending(*error)))
        };
        if let Some(result) = self.linger(|| outcome(Effort::Quick)) {
            return result;
        }
        let start = (timeout != FOREVER).then(Instant::now);
        loop {
            let spent = start.map_or(Duration::ZERO, |start| start.elapsed());
            let left = timeout.checked_sub(spent).ok_or(Error::TimedOut)?;
            let (found, was_signalled) = self.sleep(left.min(NAP), || outcome(Effort::Thorough));
            // The second try spares the other side the wake that preparing again would cost.
            if let Some(result) = found.or_else(|| outcome(Effort::Quick)) {
                return result;
            }
            if was_signalled && heeds_signals {
                return Err(Error::Interrupted);
            }
        }
    }
}
