//! Returning free pages to the system while others allocate.
//!
//! The trimmer claims one piece of free memory at a time, like any caller, so nobody can be handed
//! a page that is about to lose its backing. It takes only pieces that have pages to return, and
//! none while a request is waiting for memory.

use std::ops::Range;

use super::Core;
use super::cache::Caller;
use super::format::{Process, Unit};
use super::intents::{Purpose, subject_of};
use super::platform::Platform;
use super::tree::Age;
use crate::shape::PIECE_ORDER;
use crate::sync::Ordering::{Relaxed, Release};

/// The pauses, a few hundredths of a second in all, for which a trimmer stands back for requests.
const YIELD_PAUSES: u32 = 64;

/// How often it does so before one piece, so that a stream of requests cannot hold it up for ever.
const YIELDS: u32 = 16;

impl<P: Platform> Core<P> {
    /// Takes back the caches, and releases every free unit and the unused tails of large blocks.
    /// `progress` gets the units done and in all.
    pub fn trim(&self, caller: Caller, progress: impl FnMut(u64, u64)) {
        let _ = self.gather(caller, || None::<()>);
        let me = caller.process;
        if self.trim_free(me, |_| true, progress) {
            self.trim_tails(me);
        }
    }

    /// Releases what has been free since the last purge, and takes back the caches that have been
    /// idle since. It does nothing if any process has purged in the last `period` milliseconds.
    pub fn purge(&self, me: Process, period: u64) {
        let (purged_at, now) = (&self.header().purged_at, self.platform().now());
        // Relaxed: a hint. The clocks of two processes may differ, and then it is early.
        let last = purged_at.load(Relaxed);
        if now.wrapping_sub(last) < period || purged_at.compare_exchange(last, now, Relaxed, Relaxed).is_err()
        {
            return;
        }
        self.reaper().reap_holders(me);
        self.sharing().flush_all(Caller { process: me, cache: None });
        self.caches.scavenge_all(me, |other| _ = self.reaper().reap(me, other));
        if self.reaper().needs_audit() {
            self.reaper().audit(me);
        }
        let is_idle = |piece: &Range<u32>| {
            let used = piece.clone().map(Unit).filter(|&unit| self.backing().age(unit) == Age::Used);
            used.map(|unit| self.backing().note_idle(unit)).count() == 0
        };
        self.trim_free(me, is_idle, |_, _| {});
    }

    /// False if nothing can be released in this heap.
    fn trim_free(
        &self,
        me: Process,
        wanted: impl Fn(&Range<u32>) -> bool,
        mut progress: impl FnMut(u64, u64),
    ) -> bool {
        let (backing, mut stopped) = (self.backing(), 0);
        let reached = backing.below_frontier();
        let has_pages = |piece: &Range<u32>| {
            let mut ages = piece.clone().map(|unit| backing.age(Unit(unit)));
            ages.any(|age| age != Age::Clean && (age != Age::Shared || backing.is_whole_piece(piece)))
        };
        for window in reached.start >> PIECE_ORDER..reached.end.div_ceil(1 << PIECE_ORDER) {
            let window = window << PIECE_ORDER..reached.end.min((window + 1) << PIECE_ORDER);
            for run in self.spans().tree().buddies().runs(window.clone()) {
                let piece = run.start.max(window.start)..run.end.min(window.end);
                if has_pages(&piece) && wanted(&piece) && !self.trim_piece(me, piece, &mut stopped) {
                    return false;
                }
            }
            progress((window.end - reached.start).into(), reached.len() as u64);
        }
        true
    }

    /// Whether a request is waiting, other than those with the fingerprint `stopped`.
    fn has_waiters(&self, stopped: u64) -> bool {
        ![0, stopped].contains(&self.spans().tree().intents().fingerprint(Purpose::WAIT))
    }

    /// Pauses while requests are waiting. False if some outlast that: they are stopped or dead, and
    /// become `stopped`.
    fn stand_back(&self, me: Process, stopped: &mut u64) -> bool {
        let intents = self.spans().tree().intents();
        let _ =
            (1..=YIELD_PAUSES).find(|&pause| !self.has_waiters(*stopped) || !self.platform().pause(pause));
        let is_clear = !self.has_waiters(*stopped);
        if !is_clear {
            for (waiter, _) in intents.find(Purpose::WAIT) {
                self.processes().counted(me, || self.reaper().reap(me, waiter));
            }
            *stopped = intents.fingerprint(Purpose::WAIT);
        }
        is_clear
    }

    /// Runs `work` under an intent that requests and prefaulters wait for. False if nothing can be released.
    fn trimming(&self, me: Process, subject: u64, work: impl FnOnce() -> bool) -> bool {
        let Some(intent) = self.spans().tree().intents().publish(self.store(), me, Purpose::TRIM, subject)
        else {
            return false;
        };
        // Release: pairs with `Tree::trims`.
        self.header().trims.fetch_add(1, Release);
        let released = self.platform().may_release() && work();
        intent.end();
        released
    }

    /// False if nothing can be released in this heap.
    fn trim_piece(&self, me: Process, piece: Range<u32>, stopped: &mut u64) -> bool {
        let tree = self.spans().tree();
        for tries_left in (0..YIELDS).rev() {
            let may_yield = self.stand_back(me, stopped) && tries_left > 0;
            let mut yields = false;
            let work = || {
                // Either this sees a request that has just begun to wait, or that sees this intent.
                yields = may_yield && self.has_waiters(*stopped);
                let claim = (!yields).then(|| tree.claim_at(me, piece.clone(), Purpose::UNITS));
                let Some(Ok(Some(claim))) = claim else { return true };
                let released = self.spans().release_units(piece.clone());
                tree.release(claim);
                released
            };
            if !self.processes().counted(me, || self.trimming(me, subject_of(&piece), work)) {
                return false;
            } else if !yields {
                break;
            }
        }
        true
    }

    fn trim_tails(&self, me: Process) {
        for span in self.spans().all().filter(|&span| self.spans().has_tail(span)) {
            self.processes().counted(me, || {
                self.trimming(me, 0, || {
                    self.spans().release_tail(me, span);
                    true
                })
            });
        }
    }
}
