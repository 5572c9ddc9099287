//! Freeing: into the thread's seat if possible, else into a span or the tree.

use super::layout::header;
use super::seat::Seat;
use super::span::Home;
use super::unit::{HEADER, Header, Live, Unit};
use super::{Caller, Core, Error, Platform};
use crate::shape::UNIT_ORDER;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

impl<P: Platform> Core<P> {
    /// The fast path: a plain live block into the seat, with no read-modify-write. False, for any
    /// other offset or a full bin, sends the caller to [`free`](Self::free).
    #[inline(always)]
    pub fn free_cached(&self, seat: Seat, offset: u64) -> bool {
        // SAFETY: the header is in bounds and aligned.
        let frontier = unsafe { self.region.u64_unchecked(header::FRONTIER) };
        // Acquire: pairs with the Release in `reach`.
        if offset.wrapping_sub(self.layout.first) >= frontier.load(Acquire) {
            return false;
        }
        // SAFETY: the frontier was checked when the heap was opened and never passes the last
        // unit, so the unit has a descriptor.
        let header = unsafe { self.region.u64_unchecked(self.layout.descriptor(offset) + HEADER) };
        // Acquire: as in `load_header`. The order of a live block's unit cannot change.
        let order = Header(header.load(Acquire)).order();
        let class = self.class(order);
        if offset & class.mask != 0 {
            return false;
        }
        // SAFETY: every class's table has a mark for each offset below the frontier.
        let mark = unsafe { self.region.u8_unchecked(class.marks + (offset >> class.shift)) };
        // Relaxed: the caller ordered the allocation before this call. A free unit passes this
        // test with order 0, but that order's bin has no room.
        if u32::from(mark.load(Relaxed)) != order {
            return false;
        }
        self.in_seat(seat, || self.bin(seat, class).push(offset, || mark.store(0, Relaxed)).then_some(()))
            .is_some()
    }

    pub fn free(&self, caller: Caller, offset: u64) -> Result<(), Error> {
        let live = self.locate(offset)?;
        if live.owned {
            self.condemn(caller.process, live, |_| true)?;
        }
        self.discard(caller, live);
        Ok(())
    }

    /// Frees a block that is the caller's to free.
    pub(super) fn discard(&self, caller: Caller, Live { offset, order, .. }: Live) {
        self.operate(caller, |seat| {
            let bin =
                seat.map(|seat| (seat, self.bin(seat, self.class(order)))).filter(|(_, bin)| bin.limit > 0);
            // Release: pairs with `live`, so that a sweep sees a condemned owner first.
            let unmark = || self.mark(offset, order).store(0, Release);
            match bin {
                Some((seat, bin)) => {
                    if bin.len() == bin.limit {
                        // A large block goes back singly: a batch of them saves no update.
                        self.spill(
                            seat,
                            order,
                            if order < UNIT_ORDER { bin.limit / 2 } else { bin.limit - 1 },
                        );
                    }
                    bin.push(offset, unmark);
                }
                None => {
                    unmark();
                    self.give(self.home(seat), order, [offset].into_iter());
                }
            }
        });
    }

    /// Returns unmarked blocks to their spans or to the tree.
    pub(super) fn give(&self, home: Home, order: u32, blocks: impl Iterator<Item = u64>) {
        if order < UNIT_ORDER {
            return self.give_small(home, order, blocks);
        }
        for unit in blocks.map(Unit::of) {
            let header = self.load_header(unit);
            if header.order() == order && self.can_start(unit, order) {
                self.vacate(unit, header);
            }
        }
    }
}
