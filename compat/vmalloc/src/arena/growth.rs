//! Getting segments from a discipline, and giving them back.

use std::ops::Range;

use super::bins::LARGEST;
use super::block::{Block, HEADER, SMALLEST, span_for};
use super::segments::{self, OVERHEAD, Segment};
use super::supply::Supply;
use super::{Arena, SPARES};
use crate::pages;

/// The most that the spare segments take in all.
const SPARE_BYTES: usize = 32 << 20;
/// System segments grow with the region, up to this size.
const LONGEST_STEP: usize = 1 << 20;
/// A freed stretch of this size gives its pages back even if its segment stays in use.
const WORTH_DISCARDING: usize = 4 << 20;

impl Arena {
    /// Makes a segment one free block.
    pub(super) fn format(&mut self, segment: Segment) {
        segment.end().make_end(self.secret);
        self.put_free(segment.first(), segment.end().0 - segment.first().0);
    }

    /// # Safety
    /// As for [`Segment::new`], with room for a block too.
    unsafe fn enlist(&mut self, start: usize, len: usize, reserved: usize) -> Segment {
        // SAFETY: by this function's contract.
        let segment = unsafe { Segment::new(start, len, reserved) };
        segments::insert(&self.root, segment);
        self.extent += len;
        self.newest = start;
        segment
    }

    /// Takes on the first segment, whose first `reserved` aligned bytes hold the arena itself.
    ///
    /// # Safety
    /// The memory is the arena's, and has `OVERHEAD` and a block's room beyond those bytes.
    pub unsafe fn adopt_home(&mut self, start: usize, len: usize, reserved: usize) {
        self.home = start;
        // SAFETY: by this function's contract.
        let segment = unsafe { self.enlist(start, len, reserved) };
        self.format(segment);
    }

    /// Takes on what the discipline returned, unless that is nothing or is in use here already.
    fn adopt(&mut self, start: usize, len: usize) -> bool {
        let usable = start != 0
            && start.checked_add(len).is_some()
            && segments::find(&self.root, start, len).is_none();
        if usable {
            // SAFETY: by the contract of `Supply`; every request includes `OVERHEAD` and a block.
            let segment = unsafe { self.enlist(start, len, 0) };
            self.format(segment);
        }
        usable
    }

    /// Asks to lengthen a segment. The discipline may answer with a new one instead.
    fn extend(&mut self, segment: Segment, span: usize, supply: &dyn Supply) -> bool {
        let (from, old_end) = (segment.len.get(), segment.end());
        let Some(to) = (from + span.max(SMALLEST) + OVERHEAD).checked_next_multiple_of(supply.round()) else {
            return false;
        };
        let start = supply.change(segment.start, from, to);
        if start != segment.start {
            return self.adopt(start, to - from);
        }
        segment.len.set(to);
        self.extent += to - from;
        segment.end().make_end(self.secret);
        old_end.make_busy(segment.end().0 - old_end.0, segment.end().0 - old_end.data(), self.secret);
        self.merge(old_end);
        true
    }

    /// Adds a free block of at least `span` bytes, or says how much was asked for in vain. Even then
    /// the block may have come about.
    pub(super) fn grow(&mut self, span: usize, supply: &dyn Supply) -> Result<(), usize> {
        let rounded = |len: usize| len.checked_next_multiple_of(supply.round()).ok_or(len);
        let least = rounded(span + OVERHEAD)?;
        let grown = if supply.is_system() {
            let step = rounded((self.extent / 2).min(LONGEST_STEP))?;
            step > least && self.adopt(supply.change(0, 0, step), step)
        } else {
            self.segment(self.newest).is_some_and(|newest| self.extend(newest, span, supply))
        };
        if grown || self.adopt(supply.change(0, 0, least), least) {
            return Ok(());
        }
        self.top_up(span, supply);
        Err(least)
    }

    /// Asks for only what the free end of the newest segment lacks. This is the last resort, because
    /// a discipline may answer with a new segment of that size, which is too small.
    fn top_up(&mut self, span: usize, supply: &dyn Supply) {
        if let Some(newest) = self.segment(self.newest)
            && let Some(last) = self.free_end(newest).filter(|last| last.span() < span)
        {
            self.extend(newest, span - last.span(), supply);
        }
    }

    /// The last block of a segment, if it is free.
    fn free_end(&self, segment: Segment) -> Option<Block> {
        let end = Some(segment.end()).filter(|end| end.is_sealed(self.secret))?;
        end.free_before().filter(|&last| self.is_free(last))
    }

    /// Tries to make room for `span` bytes at a block that is the last of its segment.
    pub(super) fn extend_after(&mut self, block: Block, span: usize, supply: &dyn Supply) {
        let room = self.room(block);
        if let Some(segment) = self.segment(block.0).filter(|segment| segment.end().0 == block.0 + room) {
            self.extend(segment, span - room, supply);
        }
    }

    /// Grows a block that has a system segment to itself by moving its pages, with no copy.
    pub fn remap(&mut self, block: Block, size: usize, supply: &dyn Supply) -> Option<Block> {
        let segment = self.segment(block.0).filter(|it| it.first() == block && it.start != self.home)?;
        let (start, from, old_size) = (segment.start, segment.len.get(), block.size());
        if size > LARGEST || block.0 + self.room(block) != segment.end().0 || !supply.is_system() {
            return None;
        }
        let to = (span_for(size) + OVERHEAD).checked_next_multiple_of(supply.round())?;
        self.widen(block);
        self.delist(segment);
        block.unseal();
        // SAFETY: a private mapping, which holds only the caller's block. It is enlisted again,
        // wherever it is now.
        let (moved, segment) = unsafe {
            let moved = pages::remap(start, from, to, true);
            (moved.is_some(), self.enlist(moved.unwrap_or(start), moved.map_or(from, |_| to), 0))
        };
        segment.end().make_end(self.secret);
        self.occupy(
            segment.first(),
            segment.end().0 - segment.first().0,
            if moved { size } else { old_size },
        );
        moved.then_some(segment.first())
    }

    fn delist(&mut self, segment: Segment) {
        self.recent.set(None);
        segments::remove(&self.root, segment);
        self.extent -= segment.len.get();
    }

    fn is_empty(&self, segment: Segment) -> bool {
        segment.start != self.home
            && self.is_free(segment.first())
            && segment.first().after() == segment.end()
    }

    /// Gives back an empty segment, if the discipline takes it.
    fn release(&mut self, segment: Segment, supply: &dyn Supply) {
        let (start, len) = (segment.start, segment.len.get());
        self.bins.remove(segment.first());
        self.delist(segment);
        if supply.change(start, len, 0) == 0 {
            self.adopt(start, len);
        }
    }

    /// Drops the pages of a long stretch of a free block, apart from the block's own words.
    pub(super) fn discard(&self, range: Range<usize>, supply: &dyn Supply) {
        if range.len() >= WORTH_DISCARDING && supply.is_system() {
            // SAFETY: free memory in a private mapping.
            unsafe { pages::discard(range.start + SMALLEST..range.end - HEADER) };
        }
    }

    /// Returns memory to the system after `freed` has become part of the free block `merged`.
    pub(super) fn give_back(&mut self, merged: Block, freed: Range<usize>, supply: &dyn Supply) {
        let at_end = merged.after().span() == 0;
        let empty =
            at_end.then(|| self.segment(merged.0)).flatten().filter(|&segment| self.is_empty(segment));
        let Some(empty) = empty.filter(|_| supply.is_system()) else { return self.discard(freed, supply) };
        let newest = empty.start;
        let older = std::mem::take(&mut self.spares).into_iter().filter(|&start| start != newest);
        let (mut kept, mut bytes) = (0, 0);
        for start in std::iter::once(newest).chain(older) {
            let Some(segment) = self.segment(start).filter(|&segment| self.is_empty(segment)) else {
                continue;
            };
            if kept < SPARES && bytes + segment.len.get() <= SPARE_BYTES {
                self.spares[kept] = start;
                (kept, bytes) = (kept + 1, bytes + segment.len.get());
            } else {
                self.release(segment, supply);
            }
        }
    }

    /// Gives back every empty segment, and the free end of every other.
    pub fn compact(&mut self, supply: &dyn Supply) {
        self.each_segment(|arena, segment| {
            if arena.is_empty(segment) {
                return arena.release(segment, supply);
            }
            let Some(last) = arena.free_end(segment) else { return };
            let from = segment.len.get();
            let to = (last.0 + SMALLEST + HEADER - segment.start).checked_next_multiple_of(supply.round());
            if let Some(to) =
                to.filter(|&to| to < from && supply.change(segment.start, from, to) == segment.start)
            {
                arena.bins.remove(last);
                segment.len.set(to);
                arena.extent -= from - to;
                segment.end().make_end(arena.secret);
                arena.put_free(last, segment.end().0 - last.0);
            }
        });
    }

    /// Gives back every segment but the one that holds the arena, whose start and length it returns.
    pub fn dismantle(&mut self, supply: &dyn Supply) -> Option<(usize, usize)> {
        self.each_segment(|arena, segment| {
            if segment.start != arena.home {
                arena.delist(segment);
                supply.change(segment.start, segment.len.get(), 0);
            }
        });
        self.segment_of(self.home)
    }
}
