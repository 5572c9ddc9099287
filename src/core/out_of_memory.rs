//! What a request does before it fails: it cleans up after the dead, takes back the caches, and
//! makes sure that the stacks hide nothing.
//!
//! Each step first reads a summary, and in a heap that is simply full they all say that there is
//! nothing to do. So a refusal takes no longer in a large heap than in a small one.

use std::ops::ControlFlow;

use super::Core;
use super::cache::{Caller, Leftover};
use super::error::Error;
use super::format::Class;
use super::intents::{Intent, Purpose};
use super::platform::Platform;
use super::request::Request;
use super::spans::Source;
use super::tree::Search;
use crate::sync::Ordering::Relaxed;

/// A round that running calls disturbed is repeated, but not for ever: on a busy heap they never cease.
const ROUNDS: usize = 4;

/// The pauses, about a tenth of a second in all, for which a request waits for a trimmer's piece.
const TRIM_PAUSES: u32 = 140;

/// Whether a result ends the search.
fn settled<T>(result: Result<T, Error>, error: &mut Error) -> Option<Result<T, Error>> {
    match result {
        Err(shortage @ (Error::OutOfMemory | Error::NoSpace)) => {
            *error = shortage;
            None
        }
        result => Some(result),
    }
}

impl<P: Platform> Core<P> {
    /// Takes back what dead processes and caches hold, until `enough` returns something.
    #[inline]
    pub(super) fn gather<T>(
        &self,
        caller: Caller,
        mut enough: impl FnMut() -> Option<T>,
    ) -> ControlFlow<T, Leftover> {
        let (me, reaper) = (caller.process, self.reaper());
        let mut after = |gained: bool| {
            gained.then(&mut enough).flatten().map_or(ControlFlow::Continue(()), ControlFlow::Break)
        };
        after(self.caches.reclaim_own(caller))?;
        after(reaper.reap_holders(me))?;
        after(self.sharing().flush_all(Caller { cache: None, ..caller }))?;
        let leftover = self.caches.reclaim(me, u64::MAX, |other| _ = reaper.reap(me, other), enough)?;
        if reaper.needs_audit() {
            reaper.audit(me);
        }
        ControlFlow::Continue(leftover)
    }

    /// Runs `reserve`, and once more if the free pages that the heap holds must go back to the file
    /// system first.
    pub fn with_space<T>(&self, caller: Caller, reserve: impl Fn() -> Result<T, Error>) -> Result<T, Error> {
        match reserve() {
            Err(Error::NoSpace) => {
                self.caches.note_shortage();
                self.trim(caller, |_, _| {});
                reserve()
            }
            result => result,
        }
    }

    /// Serves a request for which a quick search found no memory, or fails with the true cause.
    pub(super) fn allocate_in_shortage(
        &self,
        caller: Caller,
        class: Class,
        request: &Request,
        mut error: Error,
    ) -> Result<u64, Error> {
        self.caches.note_shortage();
        let (me, tree) = (caller.process, self.spans().tree());
        let intents = tree.intents();
        // The caller's cache is about to close, and must not open again on the way.
        let bare = Caller { cache: None, ..caller };
        let (mut waiting, mut has_trimmed) = (None, false);
        let result = (0..ROUNDS).find_map(|_| {
            let quick = || settled(self.attempt(bare, class, request, Search::Quick), &mut error);
            let leftover = match self.gather(caller, quick) {
                ControlFlow::Break(result) => return Some(result),
                ControlFlow::Continue(leftover) => leftover,
            };
            let (trims, audited) = (tree.trims(), self.reaper().spans_audited());
            let trimmers = intents.fingerprint(Purpose::TRIM);
            if let Some(result) = self.last_resort(bare, class, request, &mut error) {
                return Some(result);
            }
            if error == Error::NoSpace && !std::mem::replace(&mut has_trimmed, true) {
                self.trim(caller, |_, _| {});
                return None;
            }
            // Relaxed: private. A trimmer that has outlasted one wait is stopped, and gets no other.
            if trims != tree.trims() || trimmers != 0 && trimmers != self.stopped_trimmers.load(Relaxed) {
                if waiting.is_none() {
                    waiting = self.begin_waiting(caller);
                }
                if !self.reaper().wait_for_trimmers(me, TRIM_PAUSES) {
                    self.stopped_trimmers.store(intents.fingerprint(Purpose::TRIM), Relaxed);
                }
                return None;
            }
            (leftover != Leftover::InUse && !self.reaper().has_emptied_stacks(audited)).then_some(Err(error))
        });
        if let Some(intent) = waiting {
            intent.end();
            self.processes().end_call(me);
        }
        result.unwrap_or(Err(error))
    }

    /// Keeps the trimmers from their next pieces. The call is counted until the intent ends.
    fn begin_waiting(&self, caller: Caller) -> Option<Intent<'_>> {
        self.processes().begin_call(caller.process);
        let intent = self.spans().tree().intents().publish(self.store(), caller.process, Purpose::WAIT, 0);
        if intent.is_none() {
            self.processes().end_call(caller.process);
        }
        intent
    }

    /// Searches until it is certain, and then for a larger block that would do.
    fn last_resort(
        &self,
        caller: Caller,
        class: Class,
        request: &Request,
        error: &mut Error,
    ) -> Option<Result<u64, Error>> {
        let me = caller.process;
        let from_spans = |class: Class, source: Source| {
            let take = || self.caches.take_one(me, class, source, self.marker(me, request));
            self.processes().counted(me, take).map(|offset| self.zero_small(offset, class, request))
        };
        if let Some(result) = settled(self.attempt(caller, class, request, Search::Thorough), error) {
            return Some(result);
        }
        if *error == Error::NoSpace && class.is_span() {
            return settled(from_spans(class, Source::Backed), error);
        }
        self.sizes
            .substitutes(self.sizes.fit_for(request.tight), class, request.size, request.align)
            .find_map(|larger| {
                let result = if larger.units() < class.units() {
                    self.attempt(caller, larger, request, Search::Thorough)
                } else if larger.is_span() && self.spans().may_have_listed(larger) {
                    from_spans(larger, Source::Listed)
                } else {
                    return None;
                };
                settled(result, error)
            })
    }
}
