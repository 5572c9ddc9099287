//! The fast paths: a block out of, or into, the calling thread's seat.
//!
//! They make no read-modify-write, write only the seat and the block's mark, and never touch the
//! block itself. Anything unusual makes them decline, and `allocate` or `free` takes over.

use std::sync::atomic as private;

use super::bin::{Bin, floor_of};
use super::geometry::MIN_ORDER;
use super::layout::{LINE_ORDER, Layout};
use super::seat::Seat;
use super::unit::{HEADER, Live};
use super::{Core, Platform};
use crate::shape::{self, UNIT_ORDER};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU8, Place, Region, opaque};

/// Orders 0 to 64: every value that a size can round up to.
const ORDERS: usize = 65;

/// An order as an index that the compiler uses as it is, rather than in several widths and scales.
#[inline(always)]
fn index(order: usize) -> usize {
    let order = opaque(order.min(ORDERS - 1));
    // SAFETY: `opaque` returns its argument.
    unsafe { std::hint::assert_unchecked(order < ORDERS) };
    order
}

/// What the fast paths need to know, private to the process and indexed by order.
pub struct Classes {
    /// The smallest block's size, less one.
    min_mask: u64,
    /// The offset of the first unit, and its descriptor.
    first: u64,
    descriptors: Place,
    /// The units from there on that this process has seen to be below the frontier.
    known: private::AtomicU64,
    /// The size of a block, less one.
    masks: [u64; ORDERS],
    /// A block's mark is `(offset * scale) >> UNIT_ORDER` into its table, which is cheaper than a
    /// variable shift. A large block's is the first byte of its descriptor.
    marks: [Place; ORDERS],
    scales: [u64; ORDERS],
    /// The floor of a bin of small blocks; for other orders, a top that no bin reaches.
    small_floors: [u64; ORDERS],
    floors: [u64; ORDERS],
    ceilings: [u64; ORDERS],
}

impl Classes {
    pub fn new(region: &Region, layout: &Layout) -> Self {
        fn table<T>(entry: impl Fn(u32) -> T) -> [T; ORDERS] {
            std::array::from_fn(|order| entry(order as u32))
        }
        let geometry = &layout.geometry;
        let is_small = |order: u32| (MIN_ORDER..UNIT_ORDER).contains(&order);
        let limit = |order: u32| match (geometry.min_order..=geometry.max_order).contains(&order) {
            true => (shape::bin_bytes(geometry.capacity) >> order).min(shape::bin_slots(order).into()),
            false => 0,
        };
        let floor = |order: u32| if limit(order) > 0 { floor_of(order) } else { 0 };
        Self {
            min_mask: layout.min_mask,
            first: layout.first,
            descriptors: region.place(layout.descriptors.row(layout.units.start)),
            known: private::AtomicU64::new(0),
            masks: table(|order| 1u64.checked_shl(order).unwrap_or(0).wrapping_sub(1)),
            marks: table(|order| {
                region.place(
                    if is_small(order) { layout.grain(order).marks } else { layout.descriptors }.row(0),
                )
            }),
            scales: table(|order| match is_small(order) {
                true => 1 << (UNIT_ORDER - layout.grain(order).order),
                false => 1 << LINE_ORDER,
            }),
            small_floors: table(
                |order| if is_small(order) && limit(order) > 0 { floor(order) } else { u64::MAX },
            ),
            floors: table(floor),
            ceilings: table(|order| floor(order) + limit(order)),
        }
    }
}

impl<P: Platform> Core<P> {
    /// # Safety
    /// `offset` is below the end of the data.
    #[inline(always)]
    unsafe fn mark_unchecked(&self, offset: u64, order: usize) -> &AtomicU8 {
        // SAFETY: each table of marks covers all the data.
        unsafe { self.classes.marks[order].u8((offset * self.classes.scales[order]) >> UNIT_ORDER) }
    }

    /// The mark of the block of `order` at `offset`.
    #[inline]
    pub(super) fn mark(&self, offset: u64, order: u32) -> &AtomicU8 {
        let last = (u64::from(self.layout.units.end) << UNIT_ORDER) - 1;
        // SAFETY: bounded here, against a damaged file.
        unsafe { self.mark_unchecked(offset.min(last), order as usize % 64) }
    }

    #[inline(always)]
    pub(super) fn bin(&self, seat: Seat, order: u32) -> Bin {
        let order = order as usize % 64;
        // SAFETY: the ceilings are built from `floor_of`.
        unsafe { Bin::new(seat.place(), order, self.classes.floors[order], self.classes.ceilings[order]) }
    }

    /// Lets `known_order` accept the offsets that the frontier has passed.
    pub(super) fn learn_frontier(&self) {
        let units = self.reached().len() as u64;
        // Release: passes on what `reached` acquired to `known_order`.
        if self.classes.known.load(Relaxed) < units {
            self.classes.known.store(units, Release);
        }
    }

    /// A small block from the calling thread's seat.
    #[inline(always)]
    pub fn allocate_cached(&self, seat: Seat, size: u64) -> Option<u64> {
        self.pop_cached(seat, size, |_, order| Some(order as u8))
    }

    /// Pops a small block and gives it the mark that `prepare` returns for its offset and order.
    /// For `None`, the block stays cached.
    #[inline(always)]
    pub(super) fn pop_cached(
        &self,
        seat: Seat,
        size: u64,
        prepare: impl FnOnce(u64, u32) -> Option<u8>,
    ) -> Option<u64> {
        let classes = &self.classes;
        // SAFETY: the mask is at least 15, so the value is not 0.
        let last = unsafe { std::num::NonZeroU64::new_unchecked(size.wrapping_sub(1) | classes.min_mask) };
        let order = index(last.ilog2() as usize + 1);
        if !self.enter(seat) {
            return None;
        }
        // SAFETY: the order is at most 64, `pop` needs no ceiling, and this thread is in its seat.
        let bin = unsafe { Bin::new(seat.place(), order, classes.small_floors[order], 0) };
        // SAFETY: as above.
        let popped = unsafe { bin.pop(|offset| prepare(offset, order as u32)) };
        if let Some((offset, mark)) = popped {
            // SAFETY: only blocks enter the bin of a seat that is in use.
            // Release: keeps the mark after the pop, so a kill never leaves a live block cached,
            // and publishes what `prepare` wrote to `live`.
            unsafe { self.mark_unchecked(offset, order) }.store(mark, Release);
        }
        self.exit(seat);
        popped.map(|(offset, _)| offset)
    }

    /// The order in the header of the unit of `offset`, if that is known to be below the frontier.
    #[inline(always)]
    fn known_order(&self, offset: u64) -> Option<usize> {
        let classes = &self.classes;
        let unit = offset.wrapping_sub(classes.first) >> UNIT_ORDER;
        // Acquire: pairs with `learn_frontier`.
        if unit >= classes.known.load(Acquire) {
            return None;
        }
        // SAFETY: a unit below the frontier has a descriptor.
        // Acquire: as in `load_header`. The order of a live block's unit cannot change.
        let header = unsafe { classes.descriptors.u64((unit << LINE_ORDER) + HEADER) }.load(Acquire);
        Some(index(header as usize % 64))
    }

    /// The live block that contains `offset`, if it is small and its unit is known.
    #[inline(always)]
    pub(super) fn small_block(&self, offset: u64) -> Option<Live> {
        let order = self.known_order(offset).filter(|&order| self.classes.small_floors[order] != u64::MAX)?;
        self.live(offset & !self.classes.masks[order], order as u32)
    }

    /// Puts a plain live block into the calling thread's seat. False for a full bin, and for any
    /// other offset.
    #[inline(always)]
    pub fn free_cached(&self, seat: Seat, offset: u64) -> bool {
        let Some(order) = self.known_order(offset) else { return false };
        if offset & self.classes.masks[order] != 0 {
            return false;
        }
        // SAFETY: the offset is below the frontier.
        let mark = unsafe { self.mark_unchecked(offset, order) };
        // Relaxed: the caller ordered the allocation before this call. A free unit passes this
        // test with order 0, but that order's bin has no room.
        mark.load(Relaxed) == order as u8 && self.push_cached(seat, offset, order, mark)
    }

    /// Caches a block that is the caller's to free, if its seat is open and has room.
    #[inline(always)]
    pub(super) fn push_cached(&self, seat: Seat, offset: u64, order: usize, mark: &AtomicU8) -> bool {
        if !self.enter(seat) {
            return false;
        }
        let ceiling = self.classes.ceilings[order];
        // SAFETY: the order indexed the ceilings, which are built from `floor_of`.
        let pushed = unsafe { Bin::new(seat.place(), order, 0, ceiling) }.push(offset, mark);
        self.exit(seat);
        pushed
    }
}
