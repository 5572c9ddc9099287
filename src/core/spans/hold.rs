//! Holding a span or large block, letting go of it, and giving blocks back to it.
//!
//! A count may be too high, which costs its holder a look at the marks. It is too low only while a
//! giver is between its marks and its count, or after a kill there.

use super::Spans;
use super::header::{NO_CURSOR, UnitHeader};
use super::lookup::Span;
use super::marks::FREE;
use crate::core::format::{Class, Process, Unit, clamped};
use crate::core::intents::Purpose;
use crate::core::platform::Platform;
use crate::shape::SHARDS;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

/// The caller is the holder, and must `let_go`. It has taken over the header's count and cursor.
#[must_use]
pub(super) struct Hold {
    pub me: Process,
    pub span: Span,
    pub count: u32,
    pub cursor: u32,
}

impl<P: Platform> Spans<P> {
    /// Becomes the holder, unless the header has changed since `span`. `seen` is what the caller
    /// makes of that header.
    #[inline]
    pub(super) fn hold(&self, me: Process, span: Span, seen: UnitHeader) -> Option<Hold> {
        let header = seen.with_free(0, NO_CURSOR).with_holder(Some(me));
        self.swap_header(span.start, span.header, header).then(|| Hold {
            me,
            span: Span { header, ..span },
            count: seen.count(),
            cursor: seen.cursor(),
        })
    }

    /// Frees the units if all blocks are free, and else lists a span that has room.
    pub(super) fn let_go(&self, mut hold: Hold) {
        let (start, class) = (hold.span.start, hold.span.class());
        loop {
            let old = self.header(start);
            if !old.starts(class) {
                // Only in a damaged heap.
                return;
            }
            let new = old.with_more(hold.count, hold.cursor);
            if new.count() < class.blocks() {
                if self.swap_header(start, old, new.with_holder(None)) {
                    return self.list(Span { start, header: new });
                }
            } else if let Some(mut again) = self.hold(hold.me, Span { start, header: old }, new) {
                (again.count, again.cursor) = self.count_free(again.span);
                if again.count == class.blocks() {
                    return self.vacate(again);
                }
                hold = again;
            }
        }
    }

    pub(super) fn list(&self, span: Span) {
        if span.class().is_span() && span.header.count() > 0 {
            self.stack(span.class(), span.header.shard()).offer(span.start.0);
        }
    }

    /// The free blocks by their marks, and the index of the first.
    fn count_free(&self, span: Span) -> (u32, u32) {
        let class = span.class();
        // Acquire: pairs with the Release in `give`, so the block's last user is done.
        if !class.is_span() {
            return ((self.marks.of(span.start.offset(), class).load(Acquire) == FREE).into(), 0);
        }
        // SAFETY: a span lies within the data, and so do its blocks.
        let mark = unsafe { self.marks.of_spans(class) };
        let mut free = span.blocks().map(|offset| mark(offset).load(Acquire) == FREE);
        let Some(first) = free.position(|free| free) else { return (0, NO_CURSOR) };
        (1 + free.filter(|&free| free).count() as u32, first as u32)
    }

    fn vacate(&self, Hold { me, span, .. }: Hold) {
        let claim = self.tree.hold(me, span.units(), Purpose::INDEX);
        self.set_header(span.start, UnitHeader::VACANT);
        self.tree.release(claim);
        if span.class().is_span() {
            let spans = clamped(&self.store().header().shard_spans, span.header.shard() % SHARDS);
            // Relaxed: a hint.
            spans.store(spans.load(Relaxed).saturating_sub(1), Relaxed);
        }
    }

    /// Counts blocks whose marks were just zeroed, none of them below `cursor`. If the span is gone
    /// meanwhile and another of its class is in its place, that one's count gets too high.
    pub(super) fn credit(&self, me: Process, start: Unit, class: Class, count: u32, cursor: u32) {
        while let Some(span) = self.span_of(start, self.header(start)).filter(|span| span.class() == class) {
            let (old, new) = (span.header, span.header.with_more(count, cursor));
            if old.holder().is_none() && new.count() == class.blocks() {
                if let Some(hold) = self.hold(me, span, new) {
                    return self.let_go(hold);
                }
            } else if self.swap_header(start, old, new) {
                // A holder lists the span as it lets go.
                if old.holder().is_none() && old.count() == 0 {
                    self.list(Span { start, header: new });
                }
                return;
            }
        }
    }

    /// Gives back blocks of `class` that the caller has, with one update for each run of them that
    /// lies in one span.
    #[inline]
    pub fn give(&self, me: Process, class: Class, mut blocks: impl Iterator<Item = u64>) {
        let mut next = blocks.next();
        while let Some(first) = next {
            // A dead process's bin may have been damaged since.
            let Some(span) = self.span_around(Unit::of(first).0).filter(|span| span.class() == class) else {
                next = blocks.next();
                continue;
            };
            // Release: pairs with the Acquire loads of the span's holders.
            self.marks.of(first, class).store(FREE, Release);
            let (start, len) = (span.start.offset(), Unit(class.units()).offset());
            // SAFETY: it gets only offsets in the span, which lies within the data.
            let (mark, mut count, mut lowest) = (unsafe { self.marks.of_spans(class) }, 1, first);
            next = blocks.find(|&offset| {
                !class.is_span() || offset.wrapping_sub(start) >= len || {
                    mark(offset).store(FREE, Release);
                    (count, lowest) = (count + 1, lowest.min(offset));
                    false
                }
            });
            let cursor = if class.is_span() { (lowest - start) as u32 / class.size() as u32 } else { 0 };
            self.credit(me, span.start, class, count, cursor);
        }
    }
}
