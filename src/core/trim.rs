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
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::fence;

/// The pauses, a few hundredths of a second in all, for which a trimmer stands back for requests.
const YIELD_PAUSES: u32 = 64;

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
        let (backing, mut patience) = (self.backing(), 1..=YIELD_PAUSES);
        let reached = backing.below_frontier();
        let has_pages = |piece: &Range<u32>| {
            let mut ages = piece.clone().map(|unit| backing.age(Unit(unit)));
            ages.any(|age| age != Age::Clean && (age != Age::Shared || backing.is_whole_piece(piece)))
        };
        for window in reached.start >> PIECE_ORDER..reached.end.div_ceil(1 << PIECE_ORDER) {
            let window = window << PIECE_ORDER..reached.end.min((window + 1) << PIECE_ORDER);
            for run in self.spans().tree().buddies().runs(window.clone()) {
                let piece = run.start.max(window.start)..run.end.min(window.end);
                if has_pages(&piece) && wanted(&piece) {
                    self.stand_back(me, &mut patience);
                    if !self.processes().counted(me, || self.trim_piece(me, piece)) {
                        return false;
                    }
                }
            }
            progress((window.end - reached.start).into(), reached.len() as u64);
        }
        true
    }

    /// Pauses while a request of another call is waiting. One that outlasts `patience` is stopped or dead.
    fn stand_back(&self, me: Process, patience: &mut impl Iterator<Item = u32>) {
        let intents = self.spans().tree().intents();
        while let Some((waiter, _)) = intents.find(Purpose::WAIT).next() {
            if !patience.next().is_some_and(|pause| self.platform().pause(pause)) {
                self.processes().counted(me, || self.reaper().reap(me, waiter));
                return;
            }
        }
    }

    /// Runs `work` under an intent that requests and prefaulters wait for. False if nothing can be released.
    fn trimming(&self, me: Process, subject: u64, work: impl FnOnce() -> bool) -> bool {
        let Some(intent) = self.spans().tree().intents().publish(self.store(), me, Purpose::TRIM, subject)
        else {
            return false;
        };
        // Relaxed: the fence orders it.
        self.header().trims.fetch_add(1, Relaxed);
        // Pairs with the fence in `trims`.
        fence(SeqCst);
        let released = self.platform().may_release() && work();
        intent.end();
        released
    }

    fn trim_piece(&self, me: Process, piece: Range<u32>) -> bool {
        let tree = self.spans().tree();
        self.trimming(me, subject_of(&piece), || {
            let Ok(Some(claim)) = tree.claim_at(me, piece.clone(), Purpose::UNITS) else { return true };
            let released = self.spans().release_units(piece);
            tree.release(claim);
            released
        })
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
