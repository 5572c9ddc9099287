//! Allocating: from the thread's seat if possible, else from a span or the tree.

use super::buddy::Search;
use super::seat::Seat;
use super::unit::{OWNED, Unit, rank_of};
use super::{Caller, Core, Error, Platform};
use crate::shape::{PAGE_ORDER, UNIT_ORDER};
use crate::sync::Ordering::{Relaxed, Release};

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub size: u64,
    /// A power of two.
    pub align: u64,
    pub zeroed: bool,
    /// Whether the block is tied to the life of the calling process.
    pub owned: bool,
}

impl Request {
    pub const fn plain(size: u64) -> Self {
        Self { size, align: 1, zeroed: false, owned: false }
    }
}

/// The pages that hold `size` bytes.
pub fn pages_for(size: u64) -> u32 {
    size.div_ceil(1 << PAGE_ORDER) as u32
}

impl<P: Platform> Core<P> {
    /// The order of the block that serves `request`.
    pub(super) fn order_for(&self, request: &Request) -> Result<u32, Error> {
        if !request.align.is_power_of_two() {
            return Err(Error::BadAlignment);
        }
        let last = (request.size.max(request.align) - 1) | self.layout.min_mask;
        Some(last.ilog2() + 1).filter(|&order| order <= self.layout.geometry.max_order).ok_or(Error::TooLarge)
    }

    pub fn allocate(&self, caller: Caller, mut request: Request) -> Result<u64, Error> {
        let order = self.order_for(&request)?;
        request.size = request.size.max(self.layout.min_mask + 1);
        let offset = match self.attempt(caller, order, &request, Search::Index) {
            Err(error @ (Error::OutOfMemory | Error::NoSpace)) => {
                self.allocate_scarce(caller, order, &request, error)
            }
            result => result,
        }?;
        if request.zeroed && order < UNIT_ORDER {
            let at = self.layout.data + offset;
            self.platform.zero(at..at + request.size);
        }
        // Growing took system calls anyway, so one more asks whether a process has died and left
        // memory to use first. Relaxed: a private hint.
        if self.grew.load(Relaxed) && self.grew.swap(false, Relaxed) {
            self.reap_some(caller.process, 1);
        }
        Ok(offset)
    }

    /// One try, without reclaiming anything.
    pub(super) fn attempt(
        &self,
        caller: Caller,
        order: u32,
        request: &Request,
        search: Search,
    ) -> Result<u64, Error> {
        self.operate(caller, |seat| {
            let offset = match order < UNIT_ORDER {
                true => self.obtain_small(seat, order, search)?,
                false => self.obtain_large(seat, order, request, search)?,
            };
            let mut mark = order as u8;
            if request.owned {
                self.write_owner(caller.process, offset, order)
                    .inspect_err(|_| self.give(self.home(seat), order, [offset].into_iter()))?;
                mark |= OWNED;
            }
            // Release: publishes the owner to `live`.
            self.mark(offset, order).store(mark, Release);
            Ok(offset)
        })
    }

    fn obtain_small(&self, seat: Option<Seat>, order: u32, search: Search) -> Result<u64, Error> {
        let home = self.home(seat);
        let Some(bin) = seat.map(|seat| self.bin(seat, order)).filter(|bin| bin.limit() > 0) else {
            let mut block = 0;
            self.take_small(home, order, 1, search, |offset, _| block = offset)?;
            return Ok(block);
        };
        if bin.len() == 0 {
            // Half a bin leaves equal room for a run of allocations and a run of frees. The
            // lowest address goes on top.
            let most = bin.limit().div_ceil(2);
            let data = self.region.prefetcher(self.layout.data);
            bin.set_len(self.take_small(home, order, most, search, move |offset, left| {
                // The misses of a batch overlap. The caller's first stores would take them in turn.
                data(offset);
                bin.slot(left).store(offset, Relaxed)
            })?);
        }
        bin.take().ok_or(Error::Damaged)
    }

    fn obtain_large(
        &self,
        seat: Option<Seat>,
        order: u32,
        request: &Request,
        search: Search,
    ) -> Result<u64, Error> {
        let pages = pages_for(request.size);
        if let Some(offset) = seat.and_then(|seat| self.bin(seat, order).take()) {
            let unit = Unit::of(offset);
            // Relaxed: this thread holds the block.
            if request.zeroed || self.extent(unit).load(Relaxed) < pages {
                self.back_block(unit, pages, request.zeroed)
                    .inspect_err(|_| self.give(self.home(seat), order, [offset].into_iter()))?;
            }
            return Ok(offset);
        }
        let unit = self.claim(rank_of(order), search)?;
        self.back_block(unit, pages, request.zeroed).inspect_err(|_| self.release(unit, rank_of(order)))?;
        self.occupy(unit, order, 0);
        Ok(unit.offset())
    }

    /// Resizes a live block to `size` bytes. If it has to move, `copy` gets the old offset, the
    /// new one and the bytes to carry over. On an error the block is as it was.
    pub fn resize(
        &self,
        caller: Caller,
        offset: u64,
        size: u64,
        copy: impl FnOnce(u64, u64, u64),
    ) -> Result<u64, Error> {
        let live = self.locate(offset)?;
        let usable = self.usable(live);
        let request = Request { owned: live.owned, ..Request::plain(size) };
        if self.order_for(&request)? == live.order {
            if size > usable {
                self.with_space(caller, || self.back_block(Unit::of(offset), pages_for(size), false))?;
            }
            return Ok(offset);
        }
        match self.allocate(caller, request) {
            Ok(new) => {
                copy(offset, new, usable.min(size));
                // It fails only if recovery has just freed the block of a dead owner.
                let _ = self.free(caller, offset);
                Ok(new)
            }
            Err(_) if size <= usable => Ok(offset),
            Err(error) => Err(error),
        }
    }
}
