//! A request for a block, and one try at serving it.

use super::Core;
use super::cache::Caller;
use super::error::Error;
use super::platform::Platform;
use super::spans::OWNED;
use super::tree::{Search, pages_for};
use crate::shape::UNIT_ORDER;
use crate::sync::Ordering::Release;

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

impl<P: Platform> Core<P> {
    /// The order of the block that serves `request`.
    pub(super) fn order_for(&self, request: &Request) -> Result<u32, Error> {
        if !request.align.is_power_of_two() {
            return Err(Error::BadAlignment);
        }
        let last = (request.size.max(request.align) - 1) | self.layout().min_mask;
        Some(last.ilog2() + 1)
            .filter(|&order| order <= self.layout().geometry.max_order)
            .ok_or(Error::TooLarge)
    }

    /// One try, without reclaiming anything.
    pub(super) fn attempt(
        &self,
        caller: Caller,
        order: u32,
        request: &Request,
        search: Search,
    ) -> Result<u64, Error> {
        self.caches.operate(caller, |cache| {
            let offset = match order < UNIT_ORDER {
                true => self.caches.obtain_small(cache, order, search)?,
                false => {
                    self.caches.obtain_large(cache, order, pages_for(request.size), request.zeroed, search)?
                }
            };
            let mut mark = order as u8;
            if request.owned {
                self.owners()
                    .write_owner(caller.process, offset, order)
                    .inspect_err(|_| self.caches.give_back(cache, order, offset))?;
                mark |= OWNED;
            }
            // Release: publishes the owner to `live`.
            self.spans().marks().mark(offset, order).store(mark, Release);
            Ok(offset)
        })
    }
}
