//! One thread's way into the core, for the structures that are built of blocks.

use std::ptr::NonNull;

use super::Core;
use super::cache::Caller;
use super::error::Error;
use super::platform::Platform;
use super::sharing::{Change, Hazard, Lease, Sharing, Thing};
use crate::sync::AtomicU64;

/// A core, and the thread that is calling it.
pub struct Context<'a, P> {
    pub core: &'a Core<P>,
    pub caller: Caller,
}

impl<P> Clone for Context<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P> Copy for Context<'_, P> {}

impl<'a, P: Platform> Context<'a, P> {
    #[inline(always)]
    pub fn sharing(self) -> Sharing<'a, P> {
        self.core.sharing()
    }

    #[inline(always)]
    pub fn protect(self, offset: u64) -> Result<Hazard<'a>, Error> {
        self.sharing().protect(self.caller, offset)
    }

    #[inline(always)]
    pub fn unprotect(self, hazard: Hazard<'_>) {
        self.sharing().unprotect(self.caller, hazard);
    }

    /// As `Sharing::with_lease`.
    #[inline(always)]
    pub fn with_lease<T>(self, work: impl FnOnce(&mut Lease<'a, P>) -> Result<T, Error>) -> Result<T, Error> {
        self.sharing().with_lease(self.caller, work)
    }

    /// The address of `len` bytes at `offset`, which only damage leads outside the heap.
    #[inline(always)]
    pub fn address(self, offset: u64, len: u64) -> Result<NonNull<u8>, Error> {
        let at = self.core.layout().data.saturating_add(offset);
        self.core.platform().address(at..at.saturating_add(len)).ok_or(Error::Damaged)
    }

    /// A block that the caller owns, with a tight fit.
    #[inline]
    pub fn allocate(self, size: u64, align: u64) -> Result<u64, Error> {
        self.core.allocate_node(self.caller, size, align)
    }

    pub fn allocate_zeroed(self, size: u64, align: u64) -> Result<u64, Error> {
        self.allocate(size, align).inspect(|&block| {
            let at = self.core.layout().data + block;
            self.core.platform().zero(at..at + size);
        })
    }

    /// Frees a block of the caller's that no structure has got.
    pub fn free(self, block: u64) {
        let _ = self.core.free(self.caller, block);
    }

    /// Points `word` to a new block of zeros, unless it leads somewhere by now.
    #[cold]
    pub fn extend(self, word: &AtomicU64, size: u64, align: u64) -> Result<(), Error> {
        let block = self.allocate_zeroed(size, align)?;
        let change = Change { gives: &[Thing::Block(block)], ..Change::new(word, 0, block) };
        let given = self.with_lease(|lease| lease.exchange(change));
        if given != Ok(true) {
            self.free(block);
        }
        given.map(drop)
    }

    /// Frees the blocks of a list in which each starts with the offset of the next. Nobody reads them.
    pub fn free_list(self, first: &AtomicU64) -> Result<(), Error> {
        while let block @ 1.. = self.sharing().read(first) {
            self.core.usable_size(block)?;
            let next = self.sharing().read(self.sharing().word(block));
            let change =
                Change { takes: &[Thing::Block(block)], urgent: true, ..Change::new(first, block, next) };
            self.with_lease(|lease| lease.exchange(change))?;
        }
        Ok(())
    }
}
