//! Marks: one byte per block, outside the blocks, that says who has it. They are the truth about
//! what is free, and all else is a hint at where to look.
//!
//! ```text
//! 0               free in its span
//! 1 to 47         in a thread cache of that colour
//! 0x40 | offset   live and owned
//! 0xc0 | offset   live and plain
//! 0x80 | offset   live and tracked; bit 0 says that it is plain
//! ```
//!
//! A mark covers 16 or 64 bytes, and holds the low six bits of a live block's offset. So one
//! comparison tells that an offset is the start of a plain live block. A tracked block fails that
//! comparison, so whoever frees it takes the slow path, and its next use is not taken for a tracked one.

use std::mem::offset_of;
use std::sync::atomic as private;

use crate::core::format::{Class, Header, LINE_ORDER, MIN_ORDER, Unit, UnitRow};
use crate::core::platform::Platform;
use crate::core::store::Store;
use crate::shape::{COARSE_ORDER, UNIT_ORDER};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU8, Place};

pub const FREE: u8 = 0;

/// Colours are numbered from 1, and a set of them fits in the low 48 bits of a word.
pub const COLOURS: u32 = 47;

const LIVE: u8 = 0x40;
const PLAIN: u8 = 0x80;

/// The mark of a live block.
#[inline(always)]
pub fn live_mark(offset: u64, owned: bool) -> u8 {
    if owned { offset as u8 & !PLAIN | LIVE } else { offset as u8 | LIVE | PLAIN }
}

/// The mark of a live block whose maker may be on record.
#[inline(always)]
pub fn tracked_mark(offset: u64, owned: bool) -> u8 {
    offset as u8 & !LIVE | PLAIN | u8::from(!owned)
}

/// Whether the block with this mark is owned, or `None` if it is not live.
#[inline]
pub fn is_owned(mark: u8) -> Option<bool> {
    (mark >= LIVE).then_some(mark & if is_tracked(mark) { 1 } else { PLAIN } == 0)
}

/// `mark` is that of a live block.
#[inline]
pub fn is_tracked(mark: u8) -> bool {
    mark & LIVE == 0
}

/// Finds marks with no branch. It is private to the process, and indexed by class.
pub struct Marks {
    /// The offset of the first unit, and its descriptor.
    first: u64,
    descriptors: Place,
    /// The units from there on that this process has seen to be below the frontier.
    known: private::AtomicU64,
    /// A small block's mark is `(offset * scale) >> UNIT_ORDER` into its table, which is cheaper than
    /// a variable shift. A class that has no fast path leads to a byte that is always zero.
    tables: [Place; 256],
    scales: [u64; 256],
    /// The table of the other spans.
    coarse: Place,
    last: u64,
}

impl Marks {
    pub fn new<P: Platform>(store: &Store<P>) -> Self {
        let (region, layout) = (store.region(), store.layout());
        let span = |id: usize| Some(Class(id as u8)).filter(|class| class.has_fast_path());
        let table =
            |class: Class| if class.grain() == MIN_ORDER { layout.fine_marks } else { layout.coarse_marks };
        Self {
            first: layout.first,
            descriptors: region.place(layout.descriptors.row(layout.units.start)),
            known: private::AtomicU64::new(0),
            tables: std::array::from_fn(|id| {
                region.place(span(id).map_or(offset_of!(Header, zeros) as u64, |class| table(class).row(0)))
            }),
            scales: std::array::from_fn(|id| span(id).map_or(0, |class| 1 << (UNIT_ORDER - class.grain()))),
            coarse: region.place(layout.coarse_marks.row(0)),
            last: Unit(layout.units.end).offset() - 1,
        }
    }

    /// The mark of a block of `class` if that has a fast path, and else a zero.
    ///
    /// # Safety
    /// `offset` is below the end of the data.
    #[inline(always)]
    pub unsafe fn small_unchecked(&self, offset: u64, class: Class) -> &AtomicU8 {
        let class = usize::from(class.0);
        // SAFETY: each table of marks covers all the data.
        unsafe { self.tables[class].get((offset * self.scales[class]) >> UNIT_ORDER) }
    }

    /// A function that finds the marks of the blocks in spans of `class`.
    ///
    /// # Safety
    /// It is called only with offsets below the end of the data.
    #[inline(always)]
    pub unsafe fn of_spans<'a>(&'a self, class: Class) -> impl Fn(u64) -> &'a AtomicU8 + Copy {
        let (table, scale) = match self.scales[usize::from(class.0)] {
            0 => (self.coarse, 1 << (UNIT_ORDER - COARSE_ORDER)),
            scale => (self.tables[usize::from(class.0)], scale),
        };
        // SAFETY: as above.
        move |offset: u64| unsafe { table.get((offset * scale) >> UNIT_ORDER) }
    }

    /// The mark of any block of `class`. A large block's is in its descriptor.
    #[inline]
    pub fn of(&self, offset: u64, class: Class) -> &AtomicU8 {
        if class.is_span() {
            // SAFETY: bounded here, against a damaged file.
            return unsafe { self.of_spans(class) }(offset.min(self.last));
        }
        let unit = (offset.clamp(self.first, self.last) - self.first) >> UNIT_ORDER;
        // SAFETY: every unit of the data has a descriptor.
        &unsafe { self.descriptors.get::<UnitRow>(unit << LINE_ORDER) }.mark
    }

    /// Lets `known_class` accept the first `units` units, which are below the frontier.
    #[inline]
    pub(super) fn learn_frontier(&self, units: u64) {
        // Release: passes on what the caller acquired with the frontier to `known_class`.
        if self.known.load(Relaxed) < units {
            self.known.store(units, Release);
        }
    }

    /// The class in the header of the unit of `offset`, if that is known to be below the frontier.
    #[inline(always)]
    pub fn known_class(&self, offset: u64) -> Option<Class> {
        let unit = offset.wrapping_sub(self.first) >> UNIT_ORDER;
        // Acquire: pairs with `learn_frontier`.
        if unit >= self.known.load(Acquire) {
            return None;
        }
        // SAFETY: a unit below the frontier has a descriptor.
        let row = unsafe { self.descriptors.get::<UnitRow>(unit << LINE_ORDER) };
        // Acquire: pairs with the Release that wrote the class, after the marks were backed.
        Some(Class(row.header.load(Acquire) as u8))
    }
}
