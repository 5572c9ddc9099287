//! Resizing a block: where it lies if it can be, else by moving it.

use super::Core;
use super::cache::Caller;
use super::error::Error;
use super::format::{Class, Fit};
use super::platform::Platform;
use super::request::Request;
use super::spans::Live;
use crate::shape::UNIT_ORDER;

impl<P: Platform> Core<P> {
    /// Resizes a live block to `size` bytes. If it has to move, `copy` gets the old offset, the
    /// new one and the bytes to carry over. On an error the block is as it was.
    pub fn resize(
        &self,
        caller: Caller,
        offset: u64,
        size: u64,
        copy: impl FnOnce(u64, u64, u64),
    ) -> Result<u64, Error> {
        let live = self.spans().locate(offset).map_err(|error| self.explain_miss(offset, error))?;
        let class = self.sizes.class_for(size, 1).inspect_err(|_| self.count_refusal())?;
        self.owners().borrowing(caller.process, live, || {
            let result = self.resize_kept(caller, live, class, size, copy);
            (result, result.is_err() || result == Ok(offset))
        })?
    }

    /// Makes a live block hold `size` bytes without moving it. False if it cannot.
    pub fn resize_here(&self, caller: Caller, offset: u64, size: u64) -> Result<bool, Error> {
        let live = self.spans().locate(offset)?;
        self.sizes.class_for(size, 1)?;
        let whole = self.sizes.class_for(size.next_multiple_of(1 << UNIT_ORDER).max(1 << UNIT_ORDER), 1);
        let resize = |class: Class| self.resize_in_place(caller, live, class, &Request::plain(size));
        let resized =
            self.owners().borrowing(caller.process, live, || (whole.map_or(Ok(false), resize), true))?;
        if size <= live.usable { Ok(true) } else { resized }
    }

    /// Nobody else frees `live` meanwhile.
    fn resize_kept(
        &self,
        caller: Caller,
        live: Live,
        class: Class,
        size: u64,
        copy: impl FnOnce(u64, u64, u64),
    ) -> Result<u64, Error> {
        let request = Request { owned: live.owned, ..Request::plain(size) };
        let in_place = |class: Class| self.resize_in_place(caller, live, class, &request);
        // A large block that becomes small moves, unless it would still fill most of its units.
        let whole = self.sizes.class_for(size.next_multiple_of(1 << UNIT_ORDER).max(1 << UNIT_ORDER), 1);
        let stays_large = !class.is_span() || self.sizes.fit() == Fit::Tight && size > 1 << UNIT_ORDER;
        if class == live.class && class.is_span()
            || stays_large && in_place(whole.unwrap_or(class)) == Ok(true)
        {
            return Ok(live.offset);
        }
        match self.allocate(caller, request) {
            Ok(new) => {
                copy(live.offset, new, live.usable.min(size));
                self.free(caller, live.offset).map(|()| new)
            }
            // The request has taken back the caches, so there may be room behind the block now.
            Err(_) if whole.and_then(in_place) == Ok(true) || size <= live.usable => Ok(live.offset),
            Err(error) => Err(error),
        }
    }

    /// Makes a large block one of `class` where it lies, if it can.
    fn resize_in_place(
        &self,
        caller: Caller,
        live: Live,
        class: Class,
        request: &Request,
    ) -> Result<bool, Error> {
        if live.class.is_span() {
            return Ok(false);
        }
        let (me, pages) = (caller.process, self.order(class, request).pages);
        let resize =
            || self.processes().counted(me, || self.spans().resize_large(me, live.offset, class, pages));
        self.with_space(caller, resize).inspect(|_| self.after_growth(caller))
    }
}
