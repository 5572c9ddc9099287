//! Finding the span, the large block and the live block that an offset lies in. It only reads.

use std::ops::Range;

use super::Spans;
use super::header::UnitHeader;
use super::marks::{is_owned, is_tracked, live_mark};
use crate::core::error::Error;
use crate::core::format::{Class, Unit};
use crate::core::platform::Platform;
use crate::shape::{PAGE_ORDER, UNIT_ORDER};
use crate::sync::AtomicU8;
use crate::sync::Ordering::{Acquire, Relaxed};

/// A span or a large block, as its header was when it was read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Span {
    pub start: Unit,
    pub header: UnitHeader,
}

impl Span {
    #[inline]
    pub fn class(self) -> Class {
        self.header.class()
    }

    #[inline]
    pub fn units(self) -> Range<u32> {
        self.start.0..self.start.0 + self.header.units()
    }

    /// The room that each of its blocks takes.
    #[inline]
    pub fn block_size(self) -> u64 {
        if self.class().is_span() { self.class().size() } else { Unit(self.header.units()).offset() }
    }

    /// The offsets of its blocks.
    pub fn blocks(self) -> impl Iterator<Item = u64> + use<> {
        let (start, size) = (self.start.offset(), self.block_size());
        (0..u64::from(self.class().blocks())).map(move |index| start + index * size)
    }

    /// The offset of the block that holds `offset`, which lies in its units.
    #[inline]
    pub fn block_around(self, offset: u64) -> Option<u64> {
        if !self.class().is_span() {
            return Some(self.start.offset());
        }
        let index = (offset - self.start.offset()) as u32 / self.class().size() as u32;
        (index < self.class().blocks()).then(|| self.start.offset() + u64::from(index) * self.class().size())
    }
}

/// A block that some caller holds.
#[derive(Clone, Copy)]
pub struct Live {
    pub offset: u64,
    pub class: Class,
    /// The room that it takes, and the bytes of it that are safe to touch.
    pub size: u64,
    pub usable: u64,
    pub owned: bool,
    pub tracked: bool,
}

impl<P: Platform> Spans<P> {
    /// The span or large block that `header` describes, if one like that can start at `start`.
    #[inline]
    pub fn span_of(&self, start: Unit, header: UnitHeader) -> Option<Span> {
        let (class, units) = (header.class(), header.units());
        let sound = class.is_valid()
            && header.starts(class)
            && (1..=self.store().layout().units.end - start.0).contains(&units)
            && (!class.is_buddy() || start.0.is_multiple_of(units));
        sound.then_some(Span { start, header })
    }

    /// The span or large block that starts at `unit`.
    #[inline]
    pub fn span_at(&self, unit: u32) -> Option<Span> {
        let known = self.backing().below_frontier().contains(&unit);
        known.then(|| self.span_of(Unit(unit), self.header(Unit(unit))))?
    }

    /// The span or large block that holds `unit`.
    #[inline]
    pub fn span_around(&self, unit: u32) -> Option<Span> {
        let holds = |span: &Span| span.units().contains(&unit);
        let reached = self.backing().below_frontier();
        self.marks.learn_frontier(reached.len() as u64);
        let named = reached.contains(&unit).then(|| match self.header(Unit(unit)) {
            header if header.distance() == 0 => self.span_of(Unit(unit), header),
            header => self.span_at(unit.checked_sub(header.distance())?).filter(holds),
        });
        // The later units of a buddy block say nothing. Only a unit that this one rounds down to can start it.
        named.flatten().or_else(|| {
            (1..self.store().layout().units.end.ilog2())
                .find_map(|rank| self.span_at(unit >> rank << rank).filter(holds))
        })
    }

    /// Every span and large block, in address order.
    pub fn all(&self) -> impl Iterator<Item = Span> {
        self.backing().below_frontier().filter_map(|unit| self.span_of(Unit(unit), self.header(Unit(unit))))
    }

    /// The block of `span` at `offset`, if a caller holds it.
    #[inline]
    pub fn live(&self, span: Span, offset: u64) -> Option<Live> {
        let (class, size) = (span.class(), span.block_size());
        // Acquire: pairs with the Release that marks a block owned, after its owner is written.
        let mark = self.marks.of(offset, class).load(Acquire);
        let owned = is_owned(mark)?;
        let usable =
            if class.is_span() { size } else { size.min(u64::from(span.header.pages()) << PAGE_ORDER) };
        Some(Live { offset, class, size, usable, owned, tracked: is_tracked(mark) })
    }

    pub fn live_in(&self, span: Span) -> impl Iterator<Item = Live> {
        span.blocks().filter_map(move |offset| self.live(span, offset))
    }

    /// The live block that contains `offset`.
    #[inline]
    pub fn block_around(&self, offset: u64) -> Option<Live> {
        let span = self.span_around(u32::try_from(offset >> UNIT_ORDER).ok()?)?;
        self.live(span, span.block_around(offset)?)
    }

    /// The live block that starts at `offset`, or why there is none.
    #[inline(always)]
    pub fn locate(&self, offset: u64) -> Result<Live, Error> {
        let found = self.marks.known_class(offset).filter(|class| class.is_span()).and_then(|class| {
            // Acquire: as in `live`.
            let mark = self.marks.of(offset, class).load(Acquire);
            let owned = [false, true].into_iter().find(|&owned| mark == live_mark(offset, owned))?;
            Some(Live { offset, class, size: class.size(), usable: class.size(), owned, tracked: false })
        });
        found.map_or_else(|| self.locate_any(offset), Ok)
    }

    /// The class and the mark of the plain live block that starts at `offset`, if that class is cached
    /// and has no fast path. It may miss one.
    #[inline(always)]
    pub fn plain_large(&self, offset: u64) -> Option<(Class, &AtomicU8)> {
        let class =
            self.marks.known_class(offset).filter(|class| class.is_cached() && !class.has_fast_path())?;
        // A later unit of a large block has no class, and its mark is zero.
        let mark =
            (class.is_span() || Unit::of(offset).offset() == offset).then(|| self.marks.of(offset, class))?;
        // Relaxed: the caller ordered the allocation before this call.
        (mark.load(Relaxed) == live_mark(offset, false)).then_some((class, mark))
    }

    #[inline(never)]
    fn locate_any(&self, offset: u64) -> Result<Live, Error> {
        let layout = self.store().layout();
        if offset.wrapping_sub(layout.first) >= layout.usable() {
            return Err(Error::Foreign);
        }
        let live = self.block_around(offset).ok_or(Error::NotAllocated)?;
        if live.offset == offset { Ok(live) } else { Err(Error::Interior) }
    }

    /// The mark of the block of `class` that starts at `offset`, if there is one.
    pub fn mark_at(&self, offset: u64, class: Class) -> Option<u8> {
        let span = self.span_around(u32::try_from(offset >> UNIT_ORDER).ok()?)?;
        let exists = span.class() == class && span.block_around(offset) == Some(offset);
        // Acquire: keeps this before a checker's second look at the bin.
        exists.then(|| self.marks.of(offset, class).load(Acquire))
    }
}
