//! A request for a block, and one try at serving it.

use super::Core;
use super::cache::{Caller, Order};
use super::error::Error;
use super::format::{Class, Process, UNIT_PAGES, pages_for};
use super::platform::Platform;
use super::spans::live_mark;
use super::tree::Search;

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub size: u64,
    /// A power of two.
    pub align: u64,
    pub zeroed: bool,
    /// Whether the block is tied to the life of the calling process.
    pub owned: bool,
    /// Whether it takes a tight fit even if the opener did not choose that.
    pub tight: bool,
}

impl Request {
    pub const fn plain(size: u64) -> Self {
        Self { size, align: 1, zeroed: false, owned: false, tight: false }
    }
}

impl<P: Platform> Core<P> {
    /// What serves `request` as a block of `class`.
    #[inline]
    pub(super) fn order(&self, class: Class, request: &Request) -> Order {
        // A long run has the units that its pages need, so they cover any rounding by the alignment too.
        let least = if class == Class::LONG_RUN { request.align } else { 1 };
        Order { class, pages: self.pages(class, request.size.max(least)), zeroed: request.zeroed }
    }

    /// The usable pages of a large block of `class` that holds `size` bytes.
    #[inline(always)]
    pub(super) fn pages(&self, class: Class, size: u64) -> u32 {
        let pages = pages_for(size.max(self.layout().min_mask + 1));
        if class.is_buddy() { pages } else { pages.max(class.units().saturating_sub(1) * UNIT_PAGES + 1) }
    }

    /// A function from the offset of the block that serves `request` to its mark.
    #[inline]
    pub(super) fn marker(&self, me: Process, request: &Request) -> impl Fn(u64) -> Result<u8, Error> + Copy {
        let owned = request.owned;
        move |offset| if owned { self.owners().write_owner(me, offset) } else { Ok(live_mark(offset, false)) }
    }

    /// One try, without reclaiming anything.
    pub(super) fn attempt(
        &self,
        caller: Caller,
        class: Class,
        request: &Request,
        search: Search,
    ) -> Result<u64, Error> {
        let offset = self.caches.allocate(
            caller,
            self.order(class, request),
            search,
            self.marker(caller.process, request),
        )?;
        Ok(self.zero_small(offset, class, request))
    }

    /// A large block is zeroed as it is backed, which skips the pages that are zero already.
    #[inline]
    pub(super) fn zero_small(&self, offset: u64, class: Class, request: &Request) -> u64 {
        if request.zeroed && class.is_span() {
            let at = self.layout().data + offset;
            self.platform().zero(at..at + request.size);
        }
        offset
    }
}
