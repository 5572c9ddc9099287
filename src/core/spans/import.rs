//! Taking in spans and large blocks that were made elsewhere: in an earlier format, or in a smaller heap.

use std::ops::Range;

use super::Spans;
use super::header::UnitHeader;
use super::hold::Hold;
use super::lookup::Span;
use super::marks::live_mark;
use crate::core::error::Error;
use crate::core::format::{Class, Process, Unit};
use crate::core::intents::Purpose;
use crate::core::platform::Platform;
use crate::core::tree::Side;
use crate::shape::LINK_GROUP;
use crate::sync::Ordering::Release;

impl<P: Platform> Spans<P> {
    /// The file positions that `back_link` reserves.
    pub fn link_bytes(&self, span: Span) -> Range<u64> {
        self.lists.bytes_of(self.store(), span.class().step(), span.start.0 / LINK_GROUP)
    }

    /// Lets a span of small blocks be listed.
    pub fn back_link(&self, span: Span) -> Result<(), Error> {
        self.lists.back(self.store(), span.class(), span.start)
    }

    /// Makes `span` in the same place here, with its first `pages` pages backed and plain blocks at
    /// the offsets `live`. After an error the heap is fit only to be discarded.
    pub fn import(
        &self,
        me: Process,
        span: Span,
        pages: u32,
        live: impl Iterator<Item = u64>,
    ) -> Result<(), Error> {
        let (start, class, units) = (span.start, span.class(), span.units());
        let claim = self.tree.claim_at(me, units.clone(), Purpose::UNITS)?.ok_or(Error::Damaged)?;
        self.backing().back(start, pages, false)?;
        if !class.is_buddy() {
            self.backing().advance_frontier(units.end)?;
            self.set_followers(start, units.clone(), if class.is_span() { class } else { Class::NONE });
        }
        let mut header = UnitHeader::large(class, pages);
        if class.is_span() {
            units.map(Unit).try_for_each(|unit| self.backing().back_side(unit, Side::of(class)))?;
            self.back_link(span)?;
            header = UnitHeader::span(class, 0);
        }
        let header = header.with_holder(Some(me));
        self.set_header(start, header);
        claim.keep();
        // Release: as for any block that is handed out.
        live.for_each(|offset| self.marks.of(offset, class).store(live_mark(offset, false), Release));
        // A count that is too high makes the holder count the marks.
        self.let_go(Hold { me, span: Span { start, header }, count: class.blocks(), cursor: 0 });
        Ok(())
    }
}
