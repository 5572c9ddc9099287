//! What the audit and the check need of the spans: losses, and the state of the stacks.

use super::Spans;
use super::affinity::{Affinity, NoStash};
use super::small::{WORD_BLOCKS, bitmap_shape};
use super::unit_header::UnitHeader;
use crate::core::format::{MIN_ORDER, Unit, blocks_per_unit};
use crate::core::platform::Platform;
use crate::shape::{SHARDS, UNIT_ORDER, WORD_ORDER};
use crate::sync::AtomicU32;
use crate::sync::Ordering::{Acquire, Release};

const MOST_WORDS: usize = 1 << (UNIT_ORDER - MIN_ORDER).saturating_sub(WORD_ORDER);

/// The blocks of a span or large block that are neither live nor counted.
pub struct UnitLoss {
    /// Those that are missing from the bitmap too.
    bits: [u64; MOST_WORDS],
    count: u32,
}

impl UnitLoss {
    pub fn blocks(&self) -> u32 {
        self.count
    }
}

impl<P: Platform> Spans<P> {
    /// What nothing accounts for in the span or large block at `unit`, if every cache is empty.
    pub fn unit_loss(&self, unit: Unit, header: UnitHeader) -> Option<UnitLoss> {
        let order = header.order();
        let mut loss = UnitLoss { bits: [0; MOST_WORDS], count: 0 };
        if !header.is_span() {
            loss.count = 1;
            // Acquire: keeps the read between the grace periods. A damaged mark counts as live.
            return (self.marks.mark(unit.offset(), order).load(Acquire) == 0).then_some(loss);
        }
        let mut unmarked = 0u32;
        for (index, offset) in (0..).zip(unit.blocks(order)) {
            if self.marks.mark(offset, order).load(Acquire) == 0 {
                loss.bits[(index / WORD_BLOCKS) as usize] |= 1 << (index % WORD_BLOCKS);
                unmarked += 1;
            }
        }
        debug_assert!(unmarked <= blocks_per_unit(order));
        loss.count = unmarked.checked_sub(header.count()).filter(|&count| count > 0)?;
        for word in 0..bitmap_shape(order).0 {
            loss.bits[word as usize] &= !self.free_bits(unit, order, word);
        }
        Some(loss)
    }

    /// Makes `loss` free again, unless the header has changed since `header`.
    pub fn restore_unit(&self, unit: Unit, header: UnitHeader, loss: &UnitLoss) -> bool {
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
            self.credit(Affinity::<NoStash>::shared(self.store().header()), unit, order, loss.count);
            self.store().note_release();
        }
        valid
    }

    /// Visits the stack links of every unit.
    pub fn for_each_link(&self, visit: impl Fn(&AtomicU32)) {
        for unit in self.backing().below_frontier().map(Unit) {
            (MIN_ORDER..UNIT_ORDER).for_each(|order| visit(self.span_link(unit, order)));
        }
    }

    /// Unlists every span.
    pub fn clear_stacks(&self) {
        stacks().for_each(|(shard, order)| self.span_stack(shard, order).clear());
    }

    /// Whether no stack is broken or circular.
    pub fn stacks_are_intact(&self) -> bool {
        stacks().all(|(shard, order)| {
            self.span_stack(shard, order).is_intact(2 * (self.backing().below_frontier().len() as u32 + 1))
        })
    }
}

/// The shard and order of each stack.
fn stacks() -> impl Iterator<Item = (u32, u32)> {
    (0..SHARDS).flat_map(|shard| (MIN_ORDER..UNIT_ORDER).map(move |order| (shard, order)))
}
