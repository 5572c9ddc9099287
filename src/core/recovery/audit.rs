//! Finding what killed calls lost, while the others keep running. There are three kinds of loss:
//!
//! - a count that is too low, or an entry that is on no stack: the spans are counted and listed again;
//! - units that are taken in the tree, but part of no span or block and in no living call's intent;
//! - blocks that have the colour of a cache, but are in none: they are swept up while all caches of
//!   that colour are closed.
//!
//! Each part records its own completion, so one that a stopped caller holds up is the only one repeated.

use super::Reaper;
use crate::core::cache::Leftover;
use crate::core::format::Process;
use crate::core::intents::Purpose;
use crate::core::platform::Platform;
use crate::core::spans::COLOURS;
use crate::sync::Ordering::{AcqRel, Acquire, Release};

/// Rounds in which the threads of a colour may answer, before its sweep is left for later.
const ROUNDS: usize = 3;

impl<P: Platform> Reaper<'_, P> {
    /// Whether a process has died in mid-call since the last complete audit.
    #[inline]
    pub fn needs_audit(&self) -> bool {
        let header = self.store.header();
        // Acquire: pairs with the Release in `request_audit`, and at the end of each part below.
        let requests = header.audit_requests.load(Acquire);
        requests != header.spans_audited.load(Acquire)
            || requests != header.tree_audited.load(Acquire)
            || self.caches.lost_colours() != 0
    }

    /// Whether an audit has emptied the stacks, and not filled them again.
    pub fn is_index_incomplete(&self) -> bool {
        self.has_emptied_stacks(self.spans_audited())
    }

    /// The last request for which the stacks have been filled again.
    pub fn spans_audited(&self) -> u64 {
        // Acquire: as in `needs_audit`.
        self.store.header().spans_audited.load(Acquire)
    }

    /// Whether an audit for a later request than `audited` has emptied the stacks.
    pub fn has_emptied_stacks(&self, audited: u64) -> bool {
        self.store.generation().request() > audited
    }

    pub(super) fn request_audit(&self) {
        // AcqRel: passes what the dead left to the auditor, and keeps the clean-up's next step after this.
        self.store.header().audit_requests.fetch_add(1, AcqRel);
    }

    /// Asks for an audit that takes nothing for granted, as a copy of a file in use needs.
    pub fn request_full_audit(&self) {
        self.caches.lose(((1 << COLOURS) - 1) << 1);
        self.request_audit();
    }

    /// Returns the bytes regained.
    #[cold]
    pub fn audit(&self, me: Process) -> u64 {
        let (header, tree) = (self.store.header(), self.spans.tree());
        self.processes.counted(me, || {
            let mut regained = self.sweep_colours(me);
            // Acquire: as in `needs_audit`. A death from here on asks for another audit.
            let requests = header.audit_requests.load(Acquire);
            if header.spans_audited.load(Acquire) != requests {
                self.store.generation().begin(requests);
                tree.rebuild_index(me);
                self.spans.recount(me);
                self.record(&header.spans_audited, requests);
            }
            if header.tree_audited.load(Acquire) != requests {
                let (bytes, complete) =
                    tree.regain(me, |unit| Some(self.spans.span_around(unit)?.units().end));
                regained += bytes;
                if complete {
                    self.record(&header.tree_audited, requests);
                }
            }
            regained
        })
    }

    /// Raises a count of requests that have been served. Only in a damaged heap is it above them all.
    fn record(&self, audited: &crate::sync::AtomicU64, requests: u64) {
        // Release: pairs with `needs_audit`.
        let _ = audited.fetch_update(Release, Acquire, |old| {
            (old < requests || old > self.store.header().audit_requests.load(Acquire)).then_some(requests)
        });
    }

    fn sweep_colours(&self, me: Process) -> u64 {
        let lost = self.caches.lost_colours();
        let published = (lost != 0).then(|| self.intents.publish(self.store, me, Purpose::SWEEP, lost));
        let Some(intent) = published.flatten() else { return 0 };
        for _ in 0..ROUNDS {
            let leftover = self.caches.reclaim(me, lost, |other| _ = self.reap(me, other), || None::<()>);
            if leftover.continue_value() != Some(Leftover::InUse) {
                break;
            }
        }
        let closed = self.caches.closed_colours(lost);
        let bytes = if closed == 0 { 0 } else { self.spans.sweep(me, closed) };
        self.caches.found(closed);
        intent.end();
        bytes
    }
}
