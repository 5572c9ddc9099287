//! Finding what killed processes lost, while the others keep running.
//!
//! The auditor empties every seat and keeps them shut. Then every operation on a block also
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

use super::geometry::MIN_ORDER;
use super::layout::header;
use super::node::{FAN, Node, NodeWord, Phase, Rank, run};
use super::process::{Patience, Process};
use super::span::{Home, WORD_BLOCKS, bitmap_shape};
use super::stack;
use super::steal::{Leftover, Reach};
use super::unit::{Header, Unit, blocks_per_unit, rank_of};
use super::{Caller, Core, Platform};
use crate::shape::{FAN_ORDER, SHARDS, UNIT_ORDER, WORD_ORDER};
use crate::sync::AtomicU32;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};

/// Tries at one word before a loss in it is left for the next audit.
const TRIES: u32 = 8;

const MOST_WORDS: usize = 1 << (UNIT_ORDER - MIN_ORDER).saturating_sub(WORD_ORDER);

/// The blocks of a span or large block that are neither live nor counted.
struct UnitLoss {
    /// Those that are missing from the bitmap too.
    bits: [u64; MOST_WORDS],
    count: u32,
}

/// A grace period failed, which ends the audit.
struct Stalled;

struct Audit<'a, P> {
    core: &'a Core<P>,
    me: Process,
    patience: Patience,
    regained: u64,
    complete: bool,
}

impl<P: Platform> Core<P> {
    /// Returns the bytes regained, and clears the suspicion if none remain lost. It gives up at
    /// once if someone else is auditing.
    #[cold]
    pub(super) fn audit(&self, caller: Caller, patience: Patience) -> u64 {
        let me = caller.process;
        let (auditor, suspect) = (self.word(header::AUDITOR), self.word(header::SUSPECT));
        // AcqRel and Release: one audit ends before the next begins.
        if auditor.compare_exchange(0, me.id().into(), AcqRel, Acquire).is_err() {
            return 0;
        }
        let mut audit = Audit { core: self, me, patience, regained: 0, complete: true };
        if audit.shut_seats(caller).is_ok() {
            // Acquire: pairs with `suspect`. A death from here on keeps the suspicion alive.
            let deaths = suspect.load(Acquire);
            if audit.repair_all().and_then(|()| audit.repair_index()).is_ok() && audit.complete {
                let _ = suspect.compare_exchange(deaths, 0, Relaxed, Relaxed);
            }
            self.tidy(caller);
        }
        auditor.store(0, Release);
        audit.regained
    }

    fn unit_loss(&self, unit: Unit, header: Header) -> Option<UnitLoss> {
        let order = header.order();
        let mut loss = UnitLoss { bits: [0; MOST_WORDS], count: 0 };
        if !header.is_span() {
            loss.count = 1;
            // Acquire: keeps the read between the grace periods. A damaged mark counts as live.
            return (self.mark(unit.offset(), order).load(Acquire) == 0).then_some(loss);
        }
        let mut unmarked = 0u32;
        for (index, offset) in (0..).zip(unit.blocks(order)) {
            if self.mark(offset, order).load(Acquire) == 0 {
                loss.bits[(index / WORD_BLOCKS) as usize] |= 1 << (index % WORD_BLOCKS);
                unmarked += 1;
            }
        }
        debug_assert!(unmarked <= blocks_per_unit(order));
        loss.count = unmarked.checked_sub(header.count()).filter(|&count| count > 0)?;
        for word in 0..bitmap_shape(order).0 {
            loss.bits[word as usize] &= !self.bitmap(unit, order, word).load(Acquire);
        }
        Some(loss)
    }

    fn restore_unit(&self, unit: Unit, header: Header, loss: &UnitLoss) -> bool {
        let order = header.order();
        if !header.is_span() {
            return self.vacate(unit, header);
        }
        let valid = self.swap_header(unit, header, header.with(order, header.count()));
        if valid {
            for (word, &bits) in (0..).zip(&loss.bits).filter(|(_, bits)| **bits != 0) {
                // Release: as in `give_small`.
                self.bitmap(unit, order, word).fetch_or(bits, Release);
            }
            self.credit(Home::COMMON, unit, order, loss.count);
            self.note_release();
        }
        valid
    }

    /// The taken slots that no span or large block covers.
    fn node_loss(&self, node: Node, word: NodeWord) -> Option<u8> {
        let mut lost = word.taken() & !node.fence(&self.layout.units).0;
        let reached = self.reached();
        for slot in (0..FAN).filter(|slot| word.taken() & 1 << slot != 0) {
            let unit = Unit(node.units_of(slot).start);
            let order = if reached.contains(&unit.0) { self.load_header(unit).order() } else { 0 };
            if order != 0 {
                lost &= !run(slot, rank_of(order).width());
            }
        }
        (lost != 0 && word.phase() == Phase::Open).then_some(lost)
    }

    fn for_each_link(&self, visit: impl Fn(&AtomicU32)) {
        for node in self.nodes_from(0) {
            (0..FAN_ORDER).for_each(|width| visit(self.node_link(node, width)));
        }
        for unit in self.reached().map(Unit) {
            (MIN_ORDER..UNIT_ORDER).for_each(|order| visit(self.span_link(unit, order)));
        }
    }
}

impl<P: Platform> Audit<'_, P> {
    fn grace(&self) -> Result<(), Stalled> {
        self.core.grace(self.me, self.patience).then_some(()).ok_or(Stalled)
    }

    fn shut_seats(&self, caller: Caller) -> Result<(), Stalled> {
        // After this, nobody opens a seat.
        self.grace()?;
        let mut attempt = 0;
        while self.core.steal_all(caller, Reach::Machine) != Leftover::None {
            if !self.core.wait(self.patience, &mut attempt) {
                return Err(Stalled);
            }
            self.core.reap_holders(self.me);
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
            if let Some(bytes) = self.core.counted(self.me, || restore(word, lost)) {
                self.regained += bytes;
                return Ok(());
            }
        }
        self.complete = false;
        Ok(())
    }

    fn repair_all(&mut self) -> Result<(), Stalled> {
        let core = self.core;
        let _reading = core.platform.begin_reading();
        for (unit, _) in core.occupied() {
            self.repair(
                || core.load_header(unit),
                |header| core.can_start(unit, header.order()).then(|| core.unit_loss(unit, header))?,
                |header, loss| {
                    core.restore_unit(unit, header, &loss).then(|| u64::from(loss.count) << header.order())
                },
            )?;
        }
        for node in core.nodes_from(0) {
            let slot_order = UNIT_ORDER + Rank::of(node.level, 0).0;
            self.repair(
                || core.load_node(node),
                |word| core.node_loss(node, word),
                |word, lost| {
                    core.free_slots(node, word, lost).then(|| u64::from(lost.count_ones()) << slot_order)
                },
            )?;
        }
        Ok(())
    }

    /// Unlists every entry, those that died half pushed or half popped included. `tidy` lists
    /// them again.
    fn repair_index(&self) -> Result<(), Stalled> {
        let core = self.core;
        core.for_each_link(stack::doubt);
        self.grace()?;
        core.ranks().for_each(|rank| core.node_stack(rank).clear());
        for shard in 0..SHARDS {
            (MIN_ORDER..UNIT_ORDER).for_each(|order| core.span_stack(shard, order).clear());
        }
        self.grace()?;
        core.for_each_link(stack::unlist_doubted);
        Ok(())
    }
}
