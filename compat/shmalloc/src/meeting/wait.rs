//! Waiting for another PE, and noticing that it will never come.

use std::num::NonZeroU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use rustix::thread::futex;
use rustix::time::{ClockId, Timespec, clock_gettime};
use shm_alloc_job::{Cause, Ending};

use super::{Arrivals, Meeting};
use crate::failure::quit;
use crate::machine;

/// How long all must wait in vain. A signal reaches the PEs one by one, so the first may have left
/// before the handlers of the others write their variables.
pub const GRACE: Duration = Duration::from_secs(1);

/// Looks before a sleep, if every PE has a core. They take about as long as falling asleep and waking.
const SPINS: u32 = 2000;
/// On a busy machine PEs share cores all the same. After this many waits in a row at which
/// spinning was in vain, a PE tries it only at every [`RETRY`]th.
const PATIENCE: u32 = 4;
const RETRY: u32 = 128;
/// Turns that it then gives to the PEs that share its core. Each costs far less than a sleep.
const YIELDS: u32 = 32;
/// A yield of this many microseconds has given a whole time slice to something that computes, whereas a sleeper is let
/// in as soon as it is woken.
const LONG_YIELD: u64 = 1000;
const LONGEST_REST: u64 = 250_000;

/// After a long yield no PE yields for a time, which grows while they keep coming. Both are microseconds of the
/// monotonic clock. Relaxed: they are hints.
#[repr(C)]
pub struct Rest {
    end: AtomicU64,
    length: AtomicU64,
}

/// A word in whose lower half a change can be slept for. Each active set and lock has its own. A meeting of all PEs
/// sleeps on the job's word instead, which the launcher of every release knows, and wakes to end the job at once.
///
/// SeqCst: a sleeper's mark and a waker's change are in one order, so one sees the other, and the change publishes the
/// waker's data.
#[derive(Clone, Copy)]
pub struct Sleepers<'a>(pub &'a AtomicU64);

impl Sleepers<'_> {
    /// It is set before anybody sleeps.
    pub const BIT: u64 = 1;

    fn futex(&self) -> &AtomicU32 {
        // SAFETY: an aligned half of the word, which only the kernel reads as such.
        unsafe { AtomicU32::from_ptr(self.0.as_ptr().cast::<u32>().add(cfg!(target_endian = "big").into())) }
    }

    fn mask(channel: u32) -> NonZeroU32 {
        NonZeroU32::new(1 << (channel % 32)).unwrap_or(NonZeroU32::MAX)
    }

    /// It returns in time for its caller to see that the job has ended.
    fn sleep(self, seen: u64, channel: u32) {
        if self.0.compare_exchange(seen, seen | Self::BIT, SeqCst, SeqCst).is_ok() {
            let until = clock_gettime(ClockId::Monotonic) + Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
            let (flags, value) = (futex::Flags::empty(), (seen | Self::BIT) as u32);
            let _ = futex::wait_bitset(self.futex(), flags, value, Some(&until), Self::mask(channel));
        }
    }

    /// For one who has changed the lower half, and found `old` in the word.
    pub fn wake(self, old: u64, channel: u32) {
        if old & Self::BIT != 0 {
            let _ =
                futex::wake_bitset(self.futex(), futex::Flags::empty(), i32::MAX as u32, Self::mask(channel));
        }
    }
}

impl Meeting {
    pub(super) fn new_epoch(&self) {
        let _ = self.table.stalls.fetch_update(SeqCst, SeqCst, |stalls| Some((stalls | 0xffff) + 1));
    }

    /// Whether there are more PEs than cores.
    pub fn is_crowded(&self) -> bool {
        self.is_crowded
    }

    /// Polls for a moment, where that is likely to pay. True if `done` has come true.
    #[inline]
    pub(super) fn linger(&self, done: impl Fn() -> bool) -> bool {
        let misses = self.misses.load(Relaxed);
        let is_worth_it = !self.is_crowded && (misses < PATIENCE || misses.is_multiple_of(RETRY));
        let has_paid = is_worth_it && (0..SPINS).any(|_| done() || (std::hint::spin_loop(), false).1);
        self.misses.store(if has_paid { 0 } else { misses.wrapping_add(1) }, Relaxed);
        has_paid || self.give_way(&done)
    }

    fn give_way(&self, done: &dyn Fn() -> bool) -> bool {
        let now = || {
            Duration::try_from(clock_gettime(ClockId::Monotonic)).map_or(0, |time| time.as_micros() as u64)
        };
        let (mut before, Rest { end, length }) = (now(), &self.table.rest);
        for _ in 0..YIELDS {
            if done() {
                return true;
            } else if before < end.load(Relaxed) {
                break;
            }
            std::thread::yield_now();
            let (after, last_end) = (now(), end.load(Relaxed));
            if after - before > LONG_YIELD && before >= last_end {
                let is_again = before - last_end < 4 * LONG_YIELD;
                let next = if is_again { LONGEST_REST.min(4 * length.load(Relaxed)) } else { LONG_YIELD };
                length.store(next, Relaxed);
                end.store(after + next, Relaxed);
            }
            before = after;
        }
        false
    }

    /// For a call that the program is likely to repeat until another PE has acted.
    pub fn between_polls(&self) {
        if self.job.ending().is_some() {
            quit();
        } else if self.is_crowded {
            std::thread::yield_now();
        }
    }

    /// Whether `pe` has finalized, after all else that it did.
    pub fn has_left(&self, pe: usize) -> bool {
        self.table.slots.get(pe).is_some_and(|slot| slot.has_left.load(SeqCst))
    }

    /// Ends the job, since `pe` is needed and has left.
    pub fn blame(&self, pe: usize) -> ! {
        self.job.end(Ending { pe, cause: Cause::Left });
        quit()
    }

    /// Waits until `word` has a value that is `done`, and stays so, and returns that. `gone` finds a PE without which
    /// it never will.
    #[inline]
    pub fn wait_on(
        &self,
        word: Sleepers<'_>,
        channel: u32,
        done: impl Fn(u64) -> bool,
        gone: impl Fn() -> Option<usize>,
    ) -> u64 {
        let last = std::cell::Cell::new(0);
        let is_done = || done((last.set(word.0.load(SeqCst)), last.get()).1);
        if !is_done() && !self.linger(is_done) {
            self.wait_long(&is_done, &gone, &mut || word.sleep(last.get(), channel));
        }
        last.get()
    }

    /// Waits until another PE makes `done` true, with a put that wakes nobody.
    pub fn wait_for_variable(&self, done: impl Fn() -> bool) {
        const LONGEST_NAP: Duration = Duration::from_millis(1);
        if !done() && !(0..4).any(|_| self.linger(&done)) {
            let mut nap = Duration::from_micros(5);
            self.wait_long(&done, &|| None, &mut || {
                nap = LONGEST_NAP.min(nap * 2);
                std::thread::sleep(nap)
            });
        }
    }

    /// If some PE has left and all the rest wait like this, nobody will ever go on, and that ends the job.
    fn wait_long(&self, done: &dyn Fn() -> bool, gone: &dyn Fn() -> Option<usize>, sleep: &mut dyn FnMut()) {
        self.new_epoch();
        let (mut counted, mut since) = (None, Instant::now());
        loop {
            let stalls = self.table.stalls.load(SeqCst);
            let leaving = Arrivals(self.table.arrivals.load(SeqCst)).count(Arrivals::LEAVING);
            // Both before the look, since a PE or another thread of this one may do its part and then end.
            let may_count = leaving > 0 && counted != Some(stalls >> 16) && !machine::has_other_threads();
            let absent = (leaving > 0).then(gone).flatten();
            if done() {
                return self.new_epoch();
            } else if self.job.ending().is_some() {
                quit();
            } else if let Some(pe) = absent {
                self.blame(pe);
            }
            if may_count {
                if self.table.stalls.compare_exchange(stalls, stalls + 1, SeqCst, SeqCst).is_ok() {
                    (counted, since) = (Some(stalls >> 16), Instant::now());
                }
            } else if leaving > 0
                && usize::from(stalls as u16) + leaving == self.job.pes()
                && since.elapsed() > GRACE
                && self.table.stalls.load(SeqCst) == stalls
            {
                self.blame_leaver(u64::MAX);
            }
            sleep();
        }
    }
}
