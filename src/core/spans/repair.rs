//! Mending what killed calls left in the spans. Any number of callers may do so at once, beside all
//! other calls, since each step is one that a giver or a holder takes too.

use super::Spans;
use super::lookup::Span;
use super::marks::FREE;
use crate::core::format::{Class, Process, SPAN_STEPS};
use crate::core::platform::Platform;
use crate::shape::SHARDS;
use crate::sync::Ordering::{Relaxed, Release};

impl<P: Platform> Spans<P> {
    /// Ends the holds of a dead process. The caller keeps its id from being used again.
    pub fn release_holds(&self, me: Process, dead: Process) {
        for unit in self.all().map(|span| span.start.0) {
            while let Some(span) = self.span_at(unit).filter(|span| span.header.holder() == Some(dead)) {
                if let Some(hold) = self.hold(me, span, span.header.with_more(span.class().blocks(), 0)) {
                    self.let_go(hold);
                    break;
                }
            }
        }
    }

    fn span_classes() -> impl Iterator<Item = Class> {
        (0..SPAN_STEPS).map(Class::of_step).filter(|class| class.is_span())
    }

    /// Brings every stack and link to the current generation. Then has every span counted by its
    /// marks, which frees it or lists it: by this caller, or by its holder as that lets go.
    pub fn recount(&self, me: Process) {
        for class in Self::span_classes() {
            (0..SHARDS).for_each(|shard| _ = self.stack(class, shard).renew());
        }
        for link in self.lists.backed_links(self.backing().below_frontier()) {
            self.store().generation().scrub(link);
        }
        // A large block in use has nothing to mend, and holding it would keep all of it from being freed.
        // Relaxed: a mark that a killed call zeroed came with the request for this audit.
        let is_free = |span: &Span| self.marks.of(span.start.offset(), span.class()).load(Relaxed) == FREE;
        for span in self.all().filter(|span| span.class().is_span() || is_free(span)) {
            self.credit(me, span.start, span.class(), span.class().blocks(), 0);
        }
    }

    /// Frees every block that is marked with one of `colours`, and returns their size. The caller
    /// keeps all caches of those colours closed.
    pub fn sweep(&self, me: Process, colours: u64) -> u64 {
        let _reading = self.store().platform().begin_reading();
        let mut bytes = 0;
        for span in self.all() {
            let lost = span.blocks().filter(|&offset| {
                let mark = self.marks.of(offset, span.class());
                // Relaxed: closing the caches ordered their marks before this. Release: as in `give`.
                let colour = mark.load(Relaxed);
                colour < 64
                    && colours >> colour & 1 != 0
                    && mark.compare_exchange(colour, FREE, Release, Relaxed).is_ok()
            });
            let count = lost.count() as u32;
            if count > 0 {
                bytes += u64::from(count) * span.block_size();
                self.credit(me, span.start, span.class(), count, 0);
            }
        }
        bytes
    }

    pub fn are_lists_sound(&self) -> bool {
        let most = self.store().layout().units.len();
        Self::span_classes().all(|class| (0..SHARDS).all(|shard| self.stack(class, shard).is_sound(most)))
    }
}
