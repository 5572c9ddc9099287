//! What the roots, boxes and queues need of a heap's private parts.

use super::Heap;
use crate::core::sharing::{Change, Encoding, Sharing, Thing};
use crate::core::{Platform, Request};
use crate::segment::Segment;
use crate::shape::ROOTS_BYTES;
use crate::sync::Ordering::{Acquire, Release};
use crate::sync::Region;
use crate::{Error, Offset};

impl Heap {
    pub(crate) fn require_writable(&self) -> Result<(), Error> {
        if self.writable { Ok(()) } else { Err(Error::ReadOnly) }
    }

    /// The table of roots, unless it is still a hole. It may be used while the heap lives.
    pub(crate) fn roots_region(&self) -> Option<Region> {
        // Acquire: pairs with the Release in `back_roots`.
        (self.core().header().roots_backed.load(Acquire) != 0).then(|| {
            let at = self.core().layout().roots as usize;
            // SAFETY: an aligned table inside the mapping, which only the roots use, through atomics.
            unsafe { Region::new(self.segment().mapping.start().add(at), ROOTS_BYTES) }
        })
    }

    /// The table of roots, ready to be written.
    pub(crate) fn back_roots(&self) -> Result<Region, Error> {
        self.require_writable()?;
        if self.roots_region().is_none() {
            let at = self.core().layout().roots;
            self.core().with_space(self.caller_as_is()?, || {
                self.segment().reserve(at..at + ROOTS_BYTES).map(drop)
            })?;
            // Release: pairs with the Acquire in `roots_region` and in `back_again`.
            self.core().header().roots_backed.store(1, Release);
        }
        self.roots_region().ok_or(Error::Damaged)
    }

    /// Whether a forked child gets a copy of the heap instead of sharing it.
    pub(crate) fn is_private(&self) -> bool {
        matches!(self.segment().backing, crate::segment::Backing::Private)
    }

    #[inline(always)]
    pub(crate) fn sharing(&self) -> Sharing<'_, Segment> {
        self.core().sharing()
    }

    /// Makes `change`, through which a structure gets a block that is plain or this process's. After a
    /// kill the block is either the structure's or freed.
    #[inline(always)]
    pub(crate) fn give(&self, block: Offset, change: Change<'_>, encoding: Encoding) -> Result<bool, Error> {
        let gives = &[Thing::Block(block.get())];
        self.context()?.with_lease(|lease| lease.exchange_as(Change { gives, ..change }, encoding))
    }

    /// Makes `change`, through which a structure gives up a block that nobody else reads. This process
    /// then owns it.
    #[inline(always)]
    pub(crate) fn take(&self, block: Offset, change: Change<'_>, encoding: Encoding) -> Result<bool, Error> {
        let (takes, context) = (&[Thing::Block(block.get())], self.context()?);
        let taken = context.with_lease(|lease| {
            let taken = lease.exchange_as(Change { takes, ..change }, encoding)?;
            if taken { lease.adopt(block.get()).map(|()| true) } else { Ok(false) }
        })?;
        if taken && self.is_private() {
            self.core().disown(context.caller.process, block.get())?;
        }
        Ok(taken)
    }

    /// Whether a live block has an owner.
    #[inline]
    pub(crate) fn is_owned(&self, block: Offset) -> Result<bool, Error> {
        self.core().is_owned(block.get())
    }

    /// The start of the live block that contains `offset`.
    #[inline]
    pub(crate) fn block_around(&self, offset: Offset) -> Option<Offset> {
        self.core().block_around(offset.get()).map(Offset::new)
    }

    pub(crate) fn allocate_owned_zeroed(&self, size: usize) -> Result<Offset, Error> {
        self.request(Request { owned: !self.is_private(), zeroed: true, ..Request::plain(size as u64) })
    }
}
