//! Freeing: into the thread's seat if possible, else into a span or the tree.

use super::bin::Bin;
use super::layout::LINE;
use super::seat::Seat;
use super::span::Home;
use super::unit::{Live, Unit};
use super::{Caller, Core, Error, Platform};
use crate::shape::UNIT_ORDER;
use crate::sync::Ordering::Relaxed;

impl<P: Platform> Core<P> {
    pub fn free(&self, caller: Caller, offset: u64) -> Result<(), Error> {
        let live = self.locate(offset)?;
        if live.owned {
            self.condemn(caller.process, live, |_| true)?;
        }
        let (order, mark) = (live.order as usize, self.mark(offset, live.order));
        if !(live.owned && caller.seat.is_some_and(|seat| self.push_cached(seat, offset, order, mark))) {
            self.discard(caller, live);
        }
        Ok(())
    }

    /// Frees a block that is the caller's to free.
    #[inline(never)]
    pub(super) fn discard(&self, caller: Caller, Live { offset, order, .. }: Live) {
        let mark = self.mark(offset, order);
        self.operate(caller, |seat| {
            match seat.map(|seat| (seat, self.bin(seat, order))).filter(|(_, bin)| bin.limit() > 0) {
                Some((seat, bin)) => {
                    if bin.len() == bin.limit() {
                        self.make_room(seat, bin, order);
                    }
                    bin.push(offset, mark);
                }
                None => {
                    // Relaxed: the Release in `give` keeps it first.
                    mark.store(0, Relaxed);
                    self.give(self.home(seat), order, [offset].into_iter());
                }
            }
        });
    }

    /// Spills the top of a full bin.
    fn make_room(&self, seat: Seat, bin: Bin, order: u32) {
        let top = bin.limit() - 1;
        // A large block goes back singly: a batch of them saves no update.
        let keep = if order < UNIT_ORDER { bin.limit() / 2 } else { top };
        // Relaxed: as everything in a bin.
        let [first, last] = [keep, top].map(|slot| bin.slot(slot).load(Relaxed));
        self.spill(self.home(Some(seat)), bin, order, keep);

        // A caller that frees neighbours in order is likely to go on, and to read each block first.
        // So prefetch as many again, up to the end of the span, past the one that it is freeing.
        let length = u64::from(top - keep) << order;
        if last.wrapping_sub(first) == length {
            let next = last.wrapping_add(2 << order);
            let end = next.wrapping_add(length).min(last | ((1 << UNIT_ORDER) - 1));
            (next..end)
                .step_by(LINE.max(1 << order) as usize)
                .for_each(self.region.prefetcher(self.layout.data));
        }
    }

    /// Returns unmarked blocks to their spans or to the tree.
    pub(super) fn give(&self, home: Home, order: u32, blocks: impl Iterator<Item = u64>) {
        if order < UNIT_ORDER {
            return self.give_small(home, order, blocks);
        }
        // A dead process's bin may have been damaged since.
        for unit in blocks.map(Unit::of).filter(|unit| self.reached().contains(&unit.0)) {
            let header = self.load_header(unit);
            if header.order() == order && self.can_start(unit, order) {
                self.vacate(unit, header);
            }
        }
    }
}
