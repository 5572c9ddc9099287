//! Taking small blocks from spans, and making spans.

use super::Spans;
use super::header::{NO_CURSOR, UnitHeader};
use super::hold::Hold;
use super::lookup::Span;
use super::marks::FREE;
use crate::core::error::Error;
use crate::core::format::{Class, Process, UNIT_PAGES, Unit, clamped, pages_for};
use crate::core::platform::Platform;
use crate::core::tree::{Search, Side, Want};
use crate::shape::{self, PAGE_ORDER, SHARDS, SPAN_STEP_PAGES};
use crate::sync::AtomicU32;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

/// Where a caller looks for small blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// The listed spans, and else a new one. Threads of different shards draw from different spans
    /// while that wastes little, and so keep off each other's cache lines. Shard 0 is for callers
    /// without a cache, which take from any.
    Shard(u32, Search),
    /// Only the listed spans.
    Listed,
    /// Every span, for a free block whose pages are backed.
    Backed,
}

/// A batch of blocks. The caller was told to expect `planned`, and got `count`.
#[derive(Clone, Copy)]
pub struct Taken {
    pub planned: u32,
    pub count: u32,
}

impl<P: Platform> Spans<P> {
    /// Takes between one and `most` blocks of one span. `mark` gets each offset in address order,
    /// with the number of blocks that are planned to follow, and returns the block's mark.
    #[inline]
    pub fn take_small(
        &self,
        me: Process,
        class: Class,
        most: u32,
        source: Source,
        mut mark: impl FnMut(u64, u32) -> Result<u8, Error>,
    ) -> Result<Taken, Error> {
        let mut unlisted = self.backing().below_frontier();
        loop {
            let mut hold = match source {
                Source::Shard(shard, search) => self.hold_any(me, class, shard, search)?,
                Source::Listed => self.hold_listed(me, class, 0, SHARDS).ok_or(Error::OutOfMemory)?,
                Source::Backed => {
                    let spans = unlisted.by_ref().filter_map(|unit| self.span_at(unit));
                    let mut roomy = spans.filter(|span| has_room(span.header, class));
                    roomy.find_map(|span| self.hold(me, span, span.header)).ok_or(Error::NoSpace)?
                }
            };
            let taken = self.take_from(&mut hold, most, &mut mark);
            self.let_go(hold);
            match taken {
                Ok(Taken { count: 0, .. }) => {}
                Err(_) if source == Source::Backed => {}
                taken => return taken,
            }
        }
    }

    fn shard_spans(&self, shard: u32) -> &AtomicU32 {
        clamped(&self.store().header().shard_spans, shard)
    }

    fn hold_any(&self, me: Process, class: Class, shard: u32, search: Search) -> Result<Hold, Error> {
        if let Some(hold) = self.hold_listed(me, class, shard, 1) {
            return Ok(hold);
        }
        let others = || self.hold_listed(me, class, shard + 1, SHARDS - 1);
        let own_spans = shape::own_spans(self.store().layout().units.len() as u32);
        // Relaxed: a hint.
        if shard != 0 && self.shard_spans(shard).load(Relaxed) < own_spans {
            self.create(me, class, shard, search).or_else(|error| others().ok_or(error))
        } else {
            others().map_or_else(|| self.create(me, class, shard, search), Ok)
        }
    }

    /// A span from the stack of one of `count` shards. It stays on top for the next caller.
    #[inline]
    fn hold_listed(&self, me: Process, class: Class, first: u32, count: u32) -> Option<Hold> {
        (first..first + count)
            .filter(|&shard| self.stack(class, shard).peek().top().is_some())
            .find_map(|shard| self.hold_top(me, class, shard))
    }

    fn hold_top(&self, me: Process, class: Class, shard: u32) -> Option<Hold> {
        let stack = self.stack(class, shard);
        let roomy = |unit: u32| self.span_at(unit).filter(|span| has_room(span.header, class));
        loop {
            let head = stack.peek();
            match roomy(head.top()?) {
                Some(span) => {
                    if let Some(hold) = self.hold(me, span, span.header) {
                        return Some(hold);
                    }
                }
                None => stack.pop_at(head).and_then(roomy).into_iter().for_each(|span| self.list(span)),
            }
        }
    }

    fn create(&self, me: Process, class: Class, shard: u32, search: Search) -> Result<Hold, Error> {
        let want = Want { units: class.units(), aligned: false };
        let claim = self.tree.claim(me, want, class.size(), search)?;
        let (start, units) = (Unit(claim.units.start), claim.units.clone());
        let backed = self.backing().advance_frontier(units.end).and_then(|()| {
            units.clone().try_for_each(|unit| self.backing().back_side(Unit(unit), Side::of(class)))?;
            self.lists.back(self.store(), class, start)
        });
        if let Err(error) = backed {
            self.tree.release(claim);
            return Err(error);
        }
        self.backing().set_reserved(start, 0);
        self.set_followers(start, units, class);
        let header = UnitHeader::span(class, shard).with_holder(Some(me));
        self.set_header(start, header);
        claim.keep();
        // Relaxed: a hint.
        self.shard_spans(shard).store(self.shard_spans(shard).load(Relaxed).saturating_add(1), Relaxed);
        Ok(Hold { me, span: Span { start, header }, count: class.blocks(), cursor: 0 })
    }

    /// It takes none if the count was too high, and fails only if it takes none.
    #[inline]
    fn take_from(
        &self,
        hold: &mut Hold,
        most: u32,
        mark: &mut impl FnMut(u64, u32) -> Result<u8, Error>,
    ) -> Result<Taken, Error> {
        let (start, class) = (hold.span.start, hold.span.class());
        // SAFETY: it gets only offsets in the span, which lies within the data.
        let (base, size, marks) = (start.offset(), class.size(), unsafe { self.marks.of_spans(class) });
        let end = base + u64::from(class.blocks()) * size;
        let planned = hold.count.min(most);
        let (mut offset, mut left) = (base + u64::from(hold.cursor) * size, planned);
        let mut result = Ok(());
        while left > 0 && offset < end && result.is_ok() {
            // The blocks before this offset lie in pages that are backed.
            let reserved = base + (u64::from(self.backing().reserved(start)) << PAGE_ORDER);
            let backed = (reserved.min(end) + 1).saturating_sub(size);
            while offset < backed {
                let byte = marks(offset);
                // Acquire: pairs with the Release in `give`, so the block's last user is done.
                if byte.load(Acquire) == FREE {
                    match mark(offset, left - 1) {
                        // Release: publishes what `mark` wrote, such as an owner, to `live`.
                        Ok(mark) => byte.store(mark, Release),
                        Err(error) => {
                            result = Err(error);
                            break;
                        }
                    }
                    left -= 1;
                    if left == 0 {
                        offset += size;
                        break;
                    }
                }
                offset += size;
            }
            if left > 0 && offset < end && result.is_ok() {
                let pages = |blocks: u32| pages_for((offset + u64::from(blocks) * size).min(end) - base);
                let batch = pages(left).next_multiple_of(SPAN_STEP_PAGES).min(class.units() * UNIT_PAGES);
                result = self
                    .backing()
                    .back(start, batch, false)
                    .or_else(|_| self.backing().back(start, pages(1), false));
            }
        }
        let count = planned - left;
        hold.count = if offset < end { hold.count - count } else { 0 };
        hold.cursor = if hold.count > 0 { (offset - base) as u32 / size as u32 } else { NO_CURSOR };
        result.or_else(|error| if count > 0 { Ok(()) } else { Err(error) }).map(|()| Taken { planned, count })
    }

    /// False if no stack of `class` has an entry.
    #[inline]
    pub fn may_have_listed(&self, class: Class) -> bool {
        (0..SHARDS).any(|shard| self.stack(class, shard).peek().top().is_some())
    }

    /// Whether a stack leads to a free block of `class`. It only reads.
    pub fn has_listed(&self, class: Class) -> bool {
        (0..SHARDS).any(|shard| {
            let stack = self.stack(class, shard);
            let mut entries = stack.entries(stack.peek()).take(64);
            entries.any(|unit| self.span_at(unit).is_some_and(|span| has_room(span.header, class)))
        })
    }
}

fn has_room(header: UnitHeader, class: Class) -> bool {
    header.starts(class) && header.count() > 0 && header.holder().is_none()
}
