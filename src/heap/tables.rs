//! What the roots, boxes and queues need of a heap's private parts.

use super::Heap;
use crate::core::{Platform, Request};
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
        (self.core.header().roots_backed.load(Acquire) != 0).then(|| {
            let at = self.core.layout().roots as usize;
            // SAFETY: an aligned table inside the mapping, which only the roots use, through atomics.
            unsafe { Region::new(self.segment().mapping.start().add(at), ROOTS_BYTES) }
        })
    }

    /// The table of roots, ready to be written.
    pub(crate) fn back_roots(&self) -> Result<Region, Error> {
        self.require_writable()?;
        if self.roots_region().is_none() {
            let at = self.core.layout().roots;
            self.core.with_space(self.caller_as_is()?, || {
                self.segment().reserve(at..at + ROOTS_BYTES).map(drop)
            })?;
            // Release: pairs with the Acquire in `roots_region` and in `back_again`.
            self.core.header().roots_backed.store(1, Release);
        }
        self.roots_region().ok_or(Error::Damaged)
    }

    /// Whether a forked child gets a copy of the heap instead of sharing it.
    pub(crate) fn is_private(&self) -> bool {
        matches!(self.segment().backing, crate::segment::Backing::Private)
    }

    pub(crate) fn allocate_owned_zeroed(&self, size: usize) -> Result<Offset, Error> {
        self.request(Request { owned: !self.is_private(), zeroed: true, ..Request::plain(size as u64) })
    }
}
