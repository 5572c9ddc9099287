//! Allocating: from the thread's cache if possible, else from a span or the tree.

use super::Core;
use super::cache::{Caller, ThreadCache};
use super::error::Error;
use super::format::Unit;
use super::platform::Platform;
use super::processes::Process;
use super::request::Request;
use super::tree::{Search, Side, pages_for};
use crate::shape::UNIT_ORDER;

impl<P: Platform> Core<P> {
    /// A small block from the calling thread's cache.
    #[inline(always)]
    pub fn allocate_cached(&self, cache: ThreadCache, size: u64) -> Option<u64> {
        self.caches.allocate_cached(cache, size)
    }

    /// As `allocate_cached`, for an owned block.
    #[inline]
    pub fn allocate_owned_cached(&self, me: Process, cache: ThreadCache, size: u64) -> Option<u64> {
        self.owners().allocate_owned_cached(me, cache, size)
    }

    pub fn allocate(&self, caller: Caller, mut request: Request) -> Result<u64, Error> {
        let order = self.order_for(&request)?;
        request.size = request.size.max(self.layout().min_mask + 1);
        let offset = match self.attempt(caller, order, &request, Search::Index) {
            Err(error @ (Error::OutOfMemory | Error::NoSpace)) => {
                self.allocate_in_shortage(caller, order, &request, error)
            }
            result => result,
        }?;
        if request.zeroed && order < UNIT_ORDER {
            let at = self.layout().data + offset;
            self.store().platform().zero(at..at + request.size);
        }
        // Growing took system calls anyway, so one more asks whether a process has died and left
        // memory to use first.
        if self.store().take_growth() {
            self.reaper().reap_some(caller.process, 1);
        }
        Ok(offset)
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
        let live = self.spans().locate(offset)?;
        let usable = self.spans().usable(live);
        let request = Request { owned: live.owned, ..Request::plain(size) };
        if self.order_for(&request)? == live.order {
            if size > usable {
                self.with_space(caller, || {
                    self.backing().back_block(Unit::of(offset), pages_for(size), false)
                })?;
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

    /// The bytes of the live block at `offset` that are safe to touch.
    pub fn usable_size(&self, offset: u64) -> Result<u64, Error> {
        self.spans().locate(offset).map(|live| self.spans().usable(live))
    }

    /// Makes `me` the owner of a live block, plain or owned.
    pub fn adopt(&self, me: Process, offset: u64) -> Result<(), Error> {
        let caller = Caller { process: me, cache: None };
        self.owners().adopt(me, offset, |unit| {
            self.with_space(caller, || self.backing().back_side(unit, Side::Owners))
        })
    }

    /// Makes a block of `me` plain. Returns whether it was owned.
    pub fn disown(&self, me: Process, offset: u64) -> Result<bool, Error> {
        self.owners().disown(me, offset)
    }
}
