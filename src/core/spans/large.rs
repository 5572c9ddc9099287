//! Large blocks: making one, changing its length where it lies, and trimming its unused tail.

use super::Spans;
use super::header::UnitHeader;
use super::hold::Hold;
use super::lookup::Span;
use crate::core::error::Error;
use crate::core::format::{Class, Process, UNIT_PAGES, Unit};
use crate::core::intents::Purpose;
use crate::core::platform::Platform;
use crate::core::tree::{Search, Want};
use crate::shape::PAGE_ORDER;
use crate::sync::Ordering::Release;

impl<P: Platform> Spans<P> {
    /// Makes a block of `class` whose first `pages` pages are backed, and zero if asked. `mark` gets
    /// its offset and returns its mark.
    pub fn take_large(
        &self,
        me: Process,
        (class, pages): (Class, u32),
        zeroed: bool,
        search: Search,
        mark: impl FnOnce(u64) -> Result<u8, Error>,
    ) -> Result<u64, Error> {
        let header = UnitHeader::large(class, pages).with_holder(Some(me));
        let want = Want { units: header.units(), aligned: class.is_buddy() };
        let claim = self.tree.claim(me, want, u64::from(pages) << PAGE_ORDER, search)?;
        let start = Unit(claim.units.start);
        self.backing().set_reserved(start, 0);
        let mark = match self.backing().back(start, pages, zeroed).and_then(|()| mark(start.offset())) {
            Ok(mark) => mark,
            Err(error) => {
                self.tree.release(claim);
                return Err(error);
            }
        };
        if !class.is_buddy() {
            self.set_followers(start, claim.units.clone(), Class::NONE);
        }
        self.set_header(start, header);
        claim.keep();
        // Release: publishes what `mark` wrote, such as an owner, to `live`.
        self.marks.of(start.offset(), class).store(mark, Release);
        self.let_go(Hold { me, span: Span { start, header }, count: 0, cursor: 0 });
        Ok(start.offset())
    }

    /// Gives a large block from a cache `pages` usable pages. False if it has a holder.
    #[inline(always)]
    fn relabel(&self, start: Unit, class: Class, pages: u32) -> bool {
        let (old, new) = (self.header(start), UnitHeader::large(class, pages));
        old.holder().is_none() && (old == new || self.swap_header(start, old, new))
    }

    /// Readies a large block from a cache for a request of `pages` pages. False if it has a holder.
    #[inline]
    pub fn reuse_large(&self, offset: u64, class: Class, pages: u32, zeroed: bool) -> Result<bool, Error> {
        // A trimmer leaves the pages that the header names. So those come first, and the backing after.
        let is_ours = self.relabel(Unit::of(offset), class, pages);
        if is_ours {
            self.backing().back(Unit::of(offset), pages, zeroed)?;
        }
        Ok(is_ours)
    }

    /// The same, but false if that needs more backing.
    #[inline(always)]
    pub fn reuse_backed(&self, offset: u64, class: Class, pages: u32) -> bool {
        self.relabel(Unit::of(offset), class, pages) && self.backing().reserved(Unit::of(offset)) >= pages
    }

    /// Makes the caller's large block at `offset` one of `class` with `pages` usable pages. False if
    /// it cannot be that where it lies.
    pub fn resize_large(&self, me: Process, offset: u64, class: Class, pages: u32) -> Result<bool, Error> {
        let new = UnitHeader::large(class, pages);
        let start = Unit::of(offset);
        let (Some(span), Some(resized)) = (self.span_at(start.0), self.span_of(start, new)) else {
            return Ok(false);
        };
        let unheld = span.header.holder().is_none();
        let Some(hold) = unheld.then(|| self.hold(me, span, span.header)).flatten() else { return Ok(false) };
        let result = self.move_end(me, span, resized);
        let span = if result == Ok(true) { resized } else { span };
        self.let_go(Hold { span, ..hold });
        result
    }

    fn move_end(&self, me: Process, old: Span, new: Span) -> Result<bool, Error> {
        let (start, from, to) = (old.start, old.units().end, new.units().end);
        // An earlier resize may have left pages on record that are no longer the block's.
        self.backing().limit_reserved(start, old.header.units() * UNIT_PAGES);
        let claim = if to > from {
            let Some(claim) = self.tree.claim_at(me, from..to, Purpose::UNITS)? else { return Ok(false) };
            Some(claim)
        } else if to < from {
            self.backing().advance_frontier(to + 1)?;
            Some(self.tree.hold(me, to..from, Purpose::UNITS))
        } else {
            None
        };
        let backed = self.backing().back(start, new.header.pages(), false);
        if backed.is_ok() {
            if !new.class().is_buddy() {
                self.set_followers(
                    start,
                    if old.class().is_buddy() { start.0 } else { from }..to,
                    Class::NONE,
                );
            }
            // Nobody gives back the caller's block, so a count in the header means nothing.
            self.set_header(start, new.header.with_holder(Some(me)));
        }
        match claim {
            Some(claim) if backed.is_ok() == (to < from) => self.tree.release(claim),
            Some(claim) => claim.keep(),
            None => {}
        }
        backed.map(|()| true)
    }

    /// Whether `span` is a large block that has backed pages beyond its usable ones.
    pub fn has_tail(&self, span: Span) -> bool {
        !span.class().is_span() && self.backing().has_tail(&span.units(), span.header.pages())
    }

    /// Returns those pages to the system, unless the block has a holder or has changed since `span`.
    pub fn release_tail(&self, me: Process, span: Span) {
        if let Some(hold) = span.header.holder().is_none().then(|| self.hold(me, span, span.header)).flatten()
        {
            self.backing().release_tail(&span.units(), span.header.pages());
            self.let_go(hold);
        }
    }
}
