//! Spans: a unit split into equal blocks under a bitmap, and merged back when all are free.
//!
//! A taker lowers the header's count and then clears that many bits; a giver sets bits and then
//! raises the count. So at every instant
//!
//! ```text
//! bits set >= count + bits that takers have yet to clear
//! ```
//!
//! and a span with any block outside its count cannot be retired under its users.

use super::Spans;
use super::affinity::{Affinity, NoStash, SpanStash};
use super::unit_header::UnitHeader;
use crate::core::error::Error;
use crate::core::format::{MIN_ORDER, Stack, UNIT_PAGES, Unit, block_index, blocks_per_unit, clamped};
use crate::core::platform::Platform;
use crate::core::tree::{Rank, Search, Side};
use crate::shape::{self, COARSE_ORDER, SHARDS, UNIT_ORDER, WORD_ORDER};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{AtomicU32, AtomicU64};

pub const WORD_BLOCKS: u32 = 1 << WORD_ORDER;

/// The number of words in the bitmap of a span of `order`, and the value of each when all is free.
pub fn bitmap_shape(order: u32) -> (u32, u64) {
    let blocks = blocks_per_unit(order);
    (blocks.div_ceil(WORD_BLOCKS), u64::MAX >> (64 - blocks.min(WORD_BLOCKS)))
}

/// The lowest `most` bits that are set in `word`.
fn lowest_bits(word: u64, most: u32) -> u64 {
    if word.count_ones() <= most {
        return word;
    }
    word ^ (0..most).fold(word, |rest, _| rest & (rest - 1))
}

impl<P: Platform> Spans<P> {
    pub(super) fn bitmap(&self, unit: Unit, order: u32, word: u32) -> &AtomicU64 {
        let table = if order < COARSE_ORDER { &self.fine_bitmaps } else { &self.coarse_bitmaps };
        let words = self.layout().span_tables(order).bitmaps.row_bytes() / 8;
        table.row(u64::from(unit.0) * words + u64::from(word))
    }

    /// One word of a span's bitmap.
    pub fn free_bits(&self, unit: Unit, order: u32, word: u32) -> u64 {
        // Acquire: keeps the read before the caller's next look at the span's header.
        self.bitmap(unit, order, word).load(Acquire)
    }

    pub(super) fn span_link(&self, unit: Unit, order: u32) -> &AtomicU32 {
        clamped(&self.units.row(unit.0).links, order - MIN_ORDER)
    }

    /// Always Relaxed: it is a hint, and the span's header decides.
    fn current<'a, S>(&self, affinity: Affinity<'a, S>, order: u32) -> &'a AtomicU32 {
        clamped(affinity.currents, order - MIN_ORDER)
    }

    pub(super) fn span_stack<'a>(
        &'a self,
        shard: u32,
        order: u32,
    ) -> Stack<'a, impl Fn(u32) -> Option<&'a AtomicU32>> {
        Stack {
            head: clamped(&clamped(&self.store().header().span_stacks, shard).heads, order - MIN_ORDER),
            links: move |entry: u32| {
                self.backing().below_frontier().contains(&entry).then(|| self.span_link(Unit(entry), order))
            },
        }
    }

    /// Takes between one and `most` blocks, and returns how many. `sink` gets each offset in
    /// address order, with the number of blocks still to come.
    pub fn take_small(
        &self,
        affinity: Affinity<'_, impl SpanStash>,
        order: u32,
        most: u32,
        search: Search,
        mut sink: impl FnMut(u64, u32),
    ) -> Result<u32, Error> {
        let current = self.current(affinity, order);
        let mut unit = Unit(current.load(Relaxed));
        loop {
            if self.backing().below_frontier().contains(&unit.0)
                && let Some(taken) = self.take_from_span(unit, order, most, &mut sink)?
            {
                return Ok(taken);
            }
            unit = self.find_span(affinity, order, search)?;
            let old = Unit(current.swap(unit.0, Relaxed));
            if old != unit {
                self.abandon_span(affinity, old, order);
            }
        }
    }

    fn find_span(
        &self,
        affinity: Affinity<'_, impl SpanStash>,
        order: u32,
        search: Search,
    ) -> Result<Unit, Error> {
        let listed = |shards: u32| {
            (0..shards)
                .find_map(|step| self.span_stack((affinity.shard + step) % SHARDS, order).pop())
                .map(Unit)
        };
        let made = affinity.stash.as_ref().map(SpanStash::spans_made);
        let own_spans = shape::own_spans(self.layout().units.len() as u32);
        let found = match search {
            Search::Index if made.is_some_and(|made| made.load(Relaxed) < own_spans) => listed(1),
            Search::Index => listed(SHARDS),
            Search::State => self
                .occupied()
                .find(|(_, header)| header.order() == order && header.count() > 0)
                .map(|(unit, _)| unit),
        };
        if let Some(unit) = found {
            return Ok(unit);
        }
        let created = self.create_span(affinity, order, search);
        if let (Some(made), Ok(_)) = (made, created) {
            made.store(made.load(Relaxed).saturating_add(1).min(own_spans), Relaxed);
        }
        created.or_else(|error| listed(SHARDS).ok_or(error))
    }

    fn create_span(
        &self,
        affinity: Affinity<'_, impl SpanStash>,
        order: u32,
        search: Search,
    ) -> Result<Unit, Error> {
        let cached = affinity.stash.and_then(|stash| stash.take());
        let unit = cached.map_or_else(|| self.tree.claim(Rank(0), search), |offset| Ok(Unit::of(offset)))?;
        self.backing()
            .back_block(unit, UNIT_PAGES, false)
            .and_then(|()| self.backing().back_side(unit, Side::of(order)))
            .inspect_err(|_| match cached {
                Some(_) => _ = self.vacate(unit, self.load_header(unit)),
                None => self.tree.release(unit, Rank(0)),
            })?;
        let (words, all) = bitmap_shape(order);
        for word in 0..words {
            // Relaxed: `occupy` publishes it.
            self.bitmap(unit, order, word).store(all, Relaxed);
        }
        self.occupy(unit, order, blocks_per_unit(order));
        self.store().note_release();
        Ok(unit)
    }

    /// `None` if `unit` is not a span of `order` with a free block.
    fn take_from_span(
        &self,
        unit: Unit,
        order: u32,
        most: u32,
        sink: &mut impl FnMut(u64, u32),
    ) -> Result<Option<u32>, Error> {
        let (mut seen, taken) = loop {
            let old = self.load_header(unit);
            let taken = old.count().min(most);
            if old.order() != order || taken == 0 {
                return Ok(None);
            }
            let new = old.with(order, old.count() - taken);
            if self.swap_header(unit, old, new) {
                break (new, taken);
            }
        };
        let (words, all) = bitmap_shape(order);
        let mut left = taken;
        loop {
            // In a span that is used from the bottom up, the first free block is in this word.
            let used = blocks_per_unit(order).saturating_sub(seen.count() + left);
            for word in (0..words).map(|step| (used / WORD_BLOCKS + step) & (words - 1)) {
                let mut bits = self.take_bits(self.bitmap(unit, order, word), all, left);
                let base = unit.offset() + (u64::from(word * WORD_BLOCKS) << order);
                while bits != 0 {
                    left -= 1;
                    sink(base + (u64::from(bits.trailing_zeros()) << order), left);
                    bits &= bits - 1;
                }
                if left == 0 {
                    return Ok(Some(taken));
                }
            }
            // A pass falls short only if others gave behind it and took ahead of it, which moves
            // the header.
            if std::mem::replace(&mut seen, self.load_header(unit)) == seen {
                return Err(Error::Damaged);
            }
        }
    }

    fn take_bits(&self, word: &AtomicU64, all: u64, most: u32) -> u64 {
        let mut bits = 0;
        // Acquire: pairs with the Release in `give_small`, so the block's last user is done.
        // Release: shows this taker's change of the header to one whose pass it cuts short.
        let _ = word.fetch_update(AcqRel, Acquire, |old| {
            bits = lowest_bits(old & all, most);
            (bits != 0).then_some(old & !bits)
        });
        bits
    }

    /// Returns blocks to their spans, with one update for each run of neighbours.
    pub(super) fn give_small(
        &self,
        affinity: Affinity<'_, impl SpanStash>,
        order: u32,
        mut blocks: impl Iterator<Item = u64>,
    ) {
        // One word of the bitmap covers `last + 1` blocks.
        let last = u64::from(blocks_per_unit(order).min(WORD_BLOCKS) - 1);
        let mut next = blocks.next();
        let mut count = 0;
        while let Some(first) = next {
            let (group, mut bits) = ((first >> order) & !last, 1 << ((first >> order) & last));
            next = blocks.find(|&offset| {
                let index = (offset >> order) ^ group;
                index > last || {
                    bits |= 1u64 << index;
                    false
                }
            });
            let unit = Unit::of(first);
            // A dead process's bin may have been damaged since.
            if self.backing().below_frontier().contains(&unit.0) && self.load_header(unit).order() == order {
                // Release: pairs with the Acquire in `take_bits`.
                self.bitmap(unit, order, block_index(first, order) / WORD_BLOCKS).fetch_or(bits, Release);
                count += bits.count_ones();
                if next.is_none_or(|next| Unit::of(next) != unit) {
                    self.credit(affinity, unit, order, std::mem::take(&mut count));
                }
            }
        }
        self.store().note_release();
    }

    /// Counts `count` bits that were just set.
    pub(super) fn credit(&self, affinity: Affinity<'_, impl SpanStash>, unit: Unit, order: u32, count: u32) {
        // AcqRel: see `swap_header`.
        let old = UnitHeader(self.header(unit).fetch_add(UnitHeader::increment(count), AcqRel));
        let changed = old.count() == 0 || old.count() + count == blocks_per_unit(order);
        // The current span stays even when empty, or a loop on one block would split and merge.
        if changed && self.current(affinity, order).load(Relaxed) != unit.0 {
            self.abandon_span(affinity, unit, order);
        }
    }

    /// Leaves a span to others: merged into the tree if it is empty, listed if it has room.
    fn abandon_span(&self, affinity: Affinity<'_, impl SpanStash>, unit: Unit, order: u32) {
        if !self.backing().below_frontier().contains(&unit.0) {
            return;
        }
        let header = self.load_header(unit);
        if header.order() == order
            && header.count() > 0
            && !(header.count() == blocks_per_unit(order) && self.retire(affinity, unit, header))
        {
            self.span_stack(affinity.shard, order).offer(unit.0);
        }
    }

    /// Merges an empty span into one block, unless its header has changed since `header`. A thread
    /// that makes spans caches the block, whose memory is warm in its processor.
    fn retire(&self, affinity: Affinity<'_, impl SpanStash>, unit: Unit, header: UnitHeader) -> bool {
        let Some(stash) = affinity.stash.filter(|stash| stash.spans_made().load(Relaxed) > 0) else {
            return self.vacate(unit, header);
        };
        let made = stash.spans_made();
        made.store(made.load(Relaxed) - 1, Relaxed);
        if stash.is_full() {
            return self.vacate(unit, header);
        }
        self.swap_header(unit, header, header.with(UNIT_ORDER, 0))
            && stash.put(unit.offset(), self.marks.mark(unit.offset(), UNIT_ORDER))
    }

    pub fn abandon_currents(&self, affinity: Affinity<'_, impl SpanStash>) {
        for order in MIN_ORDER..UNIT_ORDER {
            let current = self.current(affinity, order);
            if current.load(Relaxed) != 0 {
                self.abandon_span(affinity, Unit(current.swap(0, Relaxed)), order);
            }
        }
    }

    /// Merges every empty span and lists every one with room.
    pub fn coalesce(&self) {
        for (unit, header) in self.occupied().filter(|(_, header)| header.is_span() && header.count() > 0) {
            self.abandon_span(Affinity::<NoStash>::shared(self.store().header()), unit, header.order());
        }
    }
}
