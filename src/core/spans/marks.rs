//! Marks: one byte per block, outside the blocks, that says whether a caller holds it.

use std::mem::offset_of;
use std::sync::atomic as private;

use crate::core::format::{LINE_ORDER, MIN_ORDER, ORDERS, UnitRow};
use crate::core::platform::Platform;
use crate::core::store::Store;
use crate::shape::UNIT_ORDER;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU8, AtomicU64, Place, opaque};

/// A live block's mark is its order, plus this bit if it has an owner. Any other block's is 0.
pub const OWNED: u8 = 0x80;

/// A block that some caller holds.
#[derive(Clone, Copy)]
pub struct Live {
    pub offset: u64,
    pub order: u32,
    pub owned: bool,
}

/// An order as an index that the compiler uses as it is, rather than in several widths and scales.
#[inline(always)]
pub fn order_index(order: usize) -> usize {
    let order = opaque(order.min(ORDERS - 1));
    // SAFETY: `opaque` returns its argument.
    unsafe { std::hint::assert_unchecked(order < ORDERS) };
    order
}

/// How to find a mark in a few instructions. It is private to the process and indexed by order.
pub struct Marks {
    /// The offset of the first unit, and its descriptor.
    first: u64,
    descriptors: Place,
    /// The units from there on that this process has seen to be below the frontier.
    known: private::AtomicU64,
    /// The size of a block, less one.
    masks: [u64; ORDERS],
    /// A block's mark is `(offset * scale) >> UNIT_ORDER` into its table, which is cheaper than a
    /// variable shift. A large block's is the first byte of its descriptor.
    tables: [Place; ORDERS],
    scales: [u64; ORDERS],
    /// The last offset of the heap.
    last: u64,
    /// Bit `order` is set if the heap has small blocks of that order.
    small_orders: u64,
}

impl Marks {
    /// # Safety
    /// The result is used only while `store` lives.
    pub unsafe fn new<P: Platform>(store: &Store<P>) -> Self {
        let (region, layout) = (store.region(), store.layout());
        let is_small = |order: u32| (MIN_ORDER..UNIT_ORDER).contains(&order);
        let orders = layout.geometry.min_order..=layout.geometry.max_order;
        Self {
            last: (u64::from(layout.units.end) << UNIT_ORDER) - 1,
            small_orders: orders.filter(|&order| is_small(order)).map(|order| 1 << order).sum(),
            first: layout.first,
            descriptors: region.place(layout.descriptors.row(layout.units.start)),
            known: private::AtomicU64::new(0),
            masks: per_order(|order| 1u64.checked_shl(order).unwrap_or(0).wrapping_sub(1)),
            tables: per_order(|order| {
                region.place(
                    if is_small(order) { layout.span_tables(order).marks } else { layout.descriptors }.row(0),
                )
            }),
            scales: per_order(|order| match is_small(order) {
                true => 1 << (UNIT_ORDER - layout.span_tables(order).order),
                false => 1 << LINE_ORDER,
            }),
        }
    }

    /// Whether a block of `order` can start at `offset`.
    #[inline(always)]
    pub fn is_aligned(&self, offset: u64, order: usize) -> bool {
        offset & self.masks[order] == 0
    }

    /// # Safety
    /// `offset` is below the end of the data.
    #[inline(always)]
    pub unsafe fn mark_unchecked(&self, offset: u64, order: usize) -> &AtomicU8 {
        // SAFETY: each table of marks covers all the data.
        unsafe { self.tables[order].get((offset * self.scales[order]) >> UNIT_ORDER) }
    }

    /// The mark of the block of `order` at `offset`.
    #[inline]
    pub fn mark(&self, offset: u64, order: u32) -> &AtomicU8 {
        // SAFETY: bounded here, against a damaged file.
        unsafe { self.mark_unchecked(offset.min(self.last), order as usize % 64) }
    }

    /// Lets `known_order` accept the first `units` units, which the frontier has passed.
    pub(super) fn learn_frontier(&self, units: u64) {
        // Release: passes on what `below_frontier` acquired to `known_order`.
        if self.known.load(Relaxed) < units {
            self.known.store(units, Release);
        }
    }

    /// The order in the header of the unit of `offset`, if that is known to be below the frontier.
    #[inline(always)]
    pub fn known_order(&self, offset: u64) -> Option<usize> {
        let unit = offset.wrapping_sub(self.first) >> UNIT_ORDER;
        // Acquire: pairs with `learn_frontier`.
        if unit >= self.known.load(Acquire) {
            return None;
        }
        // SAFETY: a unit below the frontier has a descriptor.
        // Acquire: as in `load_header`. The order of a live block's unit cannot change.
        let header = unsafe {
            self.descriptors.get::<AtomicU64>((unit << LINE_ORDER) + offset_of!(UnitRow, header) as u64)
        }
        .load(Acquire);
        Some(order_index(header as usize % 64))
    }

    /// The live block that contains `offset`, if it is small and its unit is known.
    #[inline(always)]
    pub fn small_block(&self, offset: u64) -> Option<Live> {
        let order = self.known_order(offset).filter(|&order| self.small_orders >> order & 1 != 0)?;
        self.live(offset & !self.masks[order], order as u32)
    }

    /// The block of `order` at `offset`, if a caller holds it.
    #[inline(always)]
    pub fn live(&self, offset: u64, order: u32) -> Option<Live> {
        // Acquire: pairs with the Release that marks a block owned, after its owner is written.
        let mark = self.mark(offset, order).load(Acquire);
        (u32::from(mark & !OWNED) == order).then_some(Live { offset, order, owned: mark & OWNED != 0 })
    }
}

/// An array with an entry for each order.
pub fn per_order<T>(entry: impl Fn(u32) -> T) -> [T; ORDERS] {
    std::array::from_fn(|order| entry(order as u32))
}

// A large block's mark is found as the start of its descriptor.
const _: () = assert!(offset_of!(UnitRow, mark) == 0);
