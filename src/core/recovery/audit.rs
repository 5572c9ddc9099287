//! Finding what killed processes lost, while the others keep running.
//!
//! The auditor empties every cache and lets none open again. Then every operation on a block also
//! advances the tag of its span's header, or of its node, before it ends. For each word with
//! memory that nothing accounts for, the auditor goes:
//!
//! ```text
//! read the word -> grace period -> work out the loss -> grace period -> compare-and-swap the word
//! ```
//!
//! An operation that changed the word earlier has ended by the first grace period. One that
//! overlapped the count has changed the word by the second, and the swap fails. So a swap that
//! succeeds proves that the loss is nobody's. A stopped process fails the grace period instead.

use super::Reaper;
use crate::core::cache::{Caller, Leftover};
use crate::core::format::{Unit, stack};
use crate::core::platform::{Platform, Reach};
use crate::core::processes::{Process, Wait};
use crate::core::tree::{FAN, Node, NodeWord, Phase, Rank, rank_of, run};
use crate::shape::UNIT_ORDER;
use crate::sync::AtomicU32;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};

/// Tries at one word before a loss in it is left for the next audit.
const TRIES: u32 = 8;

/// A grace period failed, which ends the audit.
struct Stalled;

struct Audit<'a, P> {
    reaper: &'a Reaper<'a, P>,
    me: Process,
    wait: Wait,
    regained: u64,
    complete: bool,
}

impl<P: Platform> Reaper<'_, P> {
    /// Returns the bytes regained, and clears the request if none remain lost. It gives up at
    /// once if someone else is auditing.
    #[cold]
    pub fn audit(&self, caller: Caller, wait: Wait) -> u64 {
        let me = caller.process;
        let (auditor, requests) = (&self.store.header().auditor, &self.store.header().audit_requests);
        // AcqRel and Release: one audit ends before the next begins.
        if auditor.compare_exchange(0, me.id().into(), AcqRel, Acquire).is_err() {
            return 0;
        }
        let mut audit = Audit { reaper: self, me, wait, regained: 0, complete: true };
        if audit.disable_caches(caller).is_ok() {
            // Acquire: pairs with `request_audit`. A death from here on keeps the request alive.
            let deaths = requests.load(Acquire);
            if audit.repair_all().and_then(|()| audit.repair_index()).is_ok() && audit.complete {
                let _ = requests.compare_exchange(deaths, 0, Relaxed, Relaxed);
            }
            self.caches.coalesce(caller);
        }
        auditor.store(0, Release);
        audit.regained
    }

    /// The taken slots that no span or large block covers.
    fn node_loss(&self, node: Node, word: NodeWord) -> Option<u8> {
        let mut lost = word.taken() & !node.edges(&self.store.layout().units).0;
        let reached = self.backing.below_frontier();
        for slot in (0..FAN).filter(|slot| word.taken() & 1 << slot != 0) {
            let unit = Unit(node.units_of(slot).start);
            let order = if reached.contains(&unit.0) { self.spans.load_header(unit).order() } else { 0 };
            if order != 0 {
                lost &= !run(slot, rank_of(order).width());
            }
        }
        (lost != 0 && word.phase() == Phase::Open).then_some(lost)
    }

    fn for_each_link(&self, visit: impl Fn(&AtomicU32)) {
        self.tree.for_each_link(&visit);
        self.spans.for_each_link(&visit);
    }
}

impl<P: Platform> Audit<'_, P> {
    fn grace(&self) -> Result<(), Stalled> {
        self.reaper.grace(self.me, self.wait).then_some(()).ok_or(Stalled)
    }

    fn disable_caches(&self, caller: Caller) -> Result<(), Stalled> {
        // After this, nobody opens a cache.
        self.grace()?;
        let mut attempt = 0;
        while self.reaper.steal_all(caller, Reach::Machine) != Leftover::None {
            if !self.wait.pause(self.reaper.store.platform(), &mut attempt) {
                return Err(Stalled);
            }
            self.reaper.reap_holders(self.me);
        }
        Ok(())
    }

    /// The protocol at the top of this file. `restore` returns the bytes regained, or `None` if
    /// the word has changed.
    fn repair<W: Copy + PartialEq, L>(
        &mut self,
        load: impl Fn() -> W,
        loss: impl Fn(W) -> Option<L>,
        restore: impl Fn(W, L) -> Option<u64>,
    ) -> Result<(), Stalled> {
        for _ in 0..TRIES {
            let word = load();
            if loss(word).is_none() {
                // A block that was taken since `word` would cancel out a lost one.
                if load() == word {
                    return Ok(());
                }
                continue;
            }
            self.grace()?;
            let Some(lost) = loss(word) else { continue };
            self.grace()?;
            if let Some(bytes) = self.reaper.processes.counted(self.me, || restore(word, lost)) {
                self.regained += bytes;
                return Ok(());
            }
        }
        self.complete = false;
        Ok(())
    }

    fn repair_all(&mut self) -> Result<(), Stalled> {
        let reaper = self.reaper;
        let _reading = reaper.store.platform().begin_reading();
        for (unit, _) in reaper.spans.occupied() {
            self.repair(
                || reaper.spans.load_header(unit),
                |header| {
                    reaper
                        .spans
                        .can_start(unit, header.order())
                        .then(|| reaper.spans.unit_loss(unit, header))?
                },
                |header, loss| {
                    reaper
                        .spans
                        .restore_unit(unit, header, &loss)
                        .then(|| u64::from(loss.blocks()) << header.order())
                },
            )?;
        }
        for node in reaper.tree.nodes_from(0) {
            let slot_order = UNIT_ORDER + Rank::of(node.level, 0).0;
            self.repair(
                || reaper.tree.load_node(node),
                |word| reaper.node_loss(node, word),
                |word, lost| {
                    reaper
                        .tree
                        .free_slots(node, word, lost)
                        .then(|| u64::from(lost.count_ones()) << slot_order)
                },
            )?;
        }
        Ok(())
    }

    /// Unlists every entry, those that died half pushed or half popped included. `coalesce` lists
    /// them again.
    fn repair_index(&self) -> Result<(), Stalled> {
        let reaper = self.reaper;
        reaper.for_each_link(stack::flag);
        self.grace()?;
        reaper.tree.clear_stacks();
        reaper.spans.clear_stacks();
        self.grace()?;
        reaper.for_each_link(stack::unlist_flagged);
        Ok(())
    }
}
