//! Taking units from the tree and giving them back, under an intent.
//!
//! Units that the tree has as taken are at every moment either part of a span or large block, or
//! named by the intent of a call. What is neither, a kill has lost, and anyone may take it over.

use std::ops::Range;
use std::sync::atomic as private;

use super::backing::Backing;
use super::buddy::Buddies;
use super::index::{Index, Place, Want};
use super::runs::TakenSlot;
use crate::core::error::Error;
use crate::core::format::{Placement, Process};
use crate::core::intents::{Intent, Intents, Purpose, subject_of, units_of};
use crate::core::platform::Platform;
use crate::core::store::Store;
use crate::shape::UNIT_ORDER;
use crate::sync::Ordering::{Acquire, Relaxed, SeqCst};
use crate::sync::fence;

/// Searches that other calls disturbed, before a request reads the whole tree instead. A running
/// call is done within a few of them.
const ROUNDS: u32 = 6;

/// Tries at a whole slot. A stopped call may name a few units of a long lost one, which it is about
/// to try for or has just freed. Then only those are left for the next audit.
const TRIES: u32 = 8;

/// How far a request looks for free memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Search {
    /// In the stacks, of which another call may be hiding a part.
    Quick,
    /// Until it is certain: in the whole tree, if another call may be hiding something.
    Thorough,
}

/// Units in the caller's hands. It must `keep` them or `release` them.
#[must_use]
pub struct Claim<'a> {
    pub units: Range<u32>,
    purpose: Purpose,
    intent: Intent<'a>,
}

impl Claim<'_> {
    /// Ends the claim, once a header covers the units.
    pub fn keep(self) {
        self.intent.end();
    }

    fn announce(&self, purpose: Purpose) {
        self.intent.change(purpose, subject_of(&self.units));
    }
}

/// The store of all memory.
pub struct Tree<P> {
    index: Index<P>,
    intents: Intents,
    /// The version of the index at which this process last saw no unit free. Relaxed: it counts only
    /// if it equals the shared version.
    exhausted_at: private::AtomicU64,
}

impl<P: Platform> Tree<P> {
    pub fn new(store: Store<P>) -> Self {
        // SAFETY: kept beside the index, which holds the store.
        let intents = unsafe { Intents::new(&store) };
        Self { index: Index::new(Buddies::new(Backing::new(store))), intents, exhausted_at: u64::MAX.into() }
    }

    #[inline(always)]
    pub fn index(&self) -> &Index<P> {
        &self.index
    }

    #[inline(always)]
    pub fn buddies(&self) -> &Buddies<P> {
        self.index.buddies()
    }

    #[inline(always)]
    pub fn backing(&self) -> &Backing<P> {
        self.buddies().backing()
    }

    #[inline(always)]
    pub fn intents(&self) -> &Intents {
        &self.intents
    }

    #[inline(always)]
    fn store(&self) -> &Store<P> {
        self.backing().store()
    }

    /// Makes an empty tree of zeroed nodes. It changes no word that has left zero.
    pub fn initialize(&self) -> Result<(), Error> {
        let layout = self.store().layout();
        self.store().reserve(layout.span_stacks.bytes())?;
        self.backing().far_edge_rows().try_for_each(|range| self.store().reserve(range))?;
        self.backing().advance_frontier(match layout.geometry.placement {
            Placement::Sparse | Placement::Grown => layout.units.start + 1,
            Placement::Packed => layout.units.end,
        })?;
        self.buddies().initialize();
        Ok(())
    }

    fn indexing(&self, me: Process, work: impl FnOnce()) {
        let intent = self.intents.begin(self.store(), me, Purpose::INDEX, 0);
        work();
        intent.end();
    }

    /// Takes units for a block of which `bytes` will be backed.
    pub fn claim(&self, me: Process, want: Want, bytes: u64, search: Search) -> Result<Claim<'_>, Error> {
        loop {
            let place = self.search(me, want, search).ok_or(Error::OutOfMemory)?.units;
            if place.start >= self.backing().below_frontier().end && !self.store().platform().has_room(bytes)
            {
                return Err(Error::NoSpace);
            }
            if let Some(claim) = self.claim_at(me, place, Purpose::UNITS)? {
                return Ok(claim);
            }
        }
    }

    /// A refusal and a costly place count only if the stacks were exact, as a better place may be hidden.
    #[inline]
    fn search(&self, me: Process, want: Want, search: Search) -> Option<Place> {
        let mut disturbed = 0;
        while disturbed <= ROUNDS {
            let version = self.intents.index_version();
            if version == Some(self.exhausted_at.load(Relaxed)) {
                return None;
            }
            // The version comes last, or an audit could make the stacks whole after the search, unseen.
            let is_exact =
                || version.is_some() && self.is_indexed() && self.intents.index_version() == version;
            let trims = self.trims();
            match self.index.find(want, self.lent()) {
                Ok(Some(_)) if self.trims() != trims && disturbed < ROUNDS => disturbed += 1,
                Ok(Some(place)) if !place.is_costly() || is_exact() => return Some(place),
                Err(stale) => self.indexing(me, || self.index.discard(stale)),
                Ok(None) if is_exact() => {
                    if let Some(version) = version.filter(|_| want.units == 1) {
                        self.exhausted_at.store(version, Relaxed);
                    }
                    return None;
                }
                Ok(None) if search == Search::Quick => return None,
                Ok(_) => disturbed += 1,
            }
        }
        let runs = self.buddies().runs(self.store().layout().units.clone());
        let mut costly = None;
        for place in runs.filter_map(|run| want.first_in(run)) {
            if !place.is_costly() {
                return Some(place);
            }
            costly = costly.filter(|old: &Place| old.run_length() <= place.run_length()).or(Some(place));
        }
        costly
    }

    /// The count of pieces that trimmers have taken.
    pub fn trims(&self) -> u64 {
        // Acquire: pairs with the Release in `trimming`, so the intent of each that is counted is seen.
        // A search that saw a piece taken sees it counted here afterwards.
        self.store().header().trims.load(Acquire)
    }

    /// The units that a trimmer has, if one is at work.
    #[inline]
    fn lent(&self) -> Option<Range<u32>> {
        let heap = &self.store().layout().units;
        let mut pieces = self.intents.find(Purpose::TRIM).map(|(_, subject)| units_of(subject));
        pieces.find(|piece| heap.start <= piece.start && piece.start < piece.end && piece.end <= heap.end)
    }

    /// False from a death in mid-call until an audit has listed everything again.
    fn is_indexed(&self) -> bool {
        let header = self.store().header();
        // Relaxed: follows the look at the intents, which the clean-up ends only after its request.
        // Acquire: pairs with the audit's record, so the next look at the intents shows its work.
        header.audit_requests.load(Relaxed) == header.spans_audited.load(Acquire)
    }

    /// Takes exactly `units`, or nothing if any of them is not free.
    pub fn claim_at(
        &self,
        me: Process,
        units: Range<u32>,
        purpose: Purpose,
    ) -> Result<Option<Claim<'_>>, Error> {
        // The run before the units needs its anchors.
        self.backing().advance_frontier(units.start + 1)?;
        let mut claim = self.hold(me, units.clone(), purpose.and(Purpose::INDEX));
        let mut rest = units.clone();
        let result = self.buddies().take(&mut rest);
        if !rest.is_empty() {
            claim.units.end = rest.start;
            self.release(claim);
            return result.map(|()| None);
        }
        self.index.list_around(units);
        claim.announce(claim.purpose.without(Purpose::INDEX));
        Ok(Some(claim))
    }

    /// Announces units that the caller holds, before it removes the header that covers them.
    pub fn hold(&self, me: Process, units: Range<u32>, purpose: Purpose) -> Claim<'_> {
        let purpose = purpose.and(Purpose::UNITS);
        Claim { intent: self.intents.begin(self.store(), me, purpose, subject_of(&units)), units, purpose }
    }

    pub fn release(&self, claim: Claim<'_>) {
        claim.announce(claim.purpose.and(Purpose::INDEX));
        self.buddies().free(claim.units.clone());
        self.index.list_around(claim.units);
        claim.intent.end();
    }

    /// Finishes what killed calls left half done in the nodes, and lists every run anew.
    pub fn rebuild_index(&self, me: Process) {
        self.indexing(me, || {
            // Pairs with the fence in `offer`: a call that missed the new generation is seen below.
            fence(SeqCst);
            self.buddies().coalesce();
            self.index.rebuild();
        });
    }

    /// The stretches of taken units that `covered` does not account for, each within one slot.
    /// `covered` gives the end of the span or large block that holds a unit.
    pub fn uncovered(
        &self,
        mut within: Range<u32>,
        covered: impl Fn(u32) -> Option<u32>,
    ) -> impl Iterator<Item = TakenSlot> {
        std::iter::from_fn(move || {
            loop {
                let mut slot = self.buddies().first_taken(within.clone())?;
                slot.units = slot.units.start.max(within.start)..slot.units.end.min(within.end);
                let end = covered(slot.units.start);
                within.start = end.unwrap_or(slot.units.end);
                if end.is_none() {
                    return Some(slot);
                }
            }
        })
    }

    /// Frees the units that killed calls had in hand. Returns how many, and whether that was all.
    pub fn regain(&self, me: Process, covered: impl Fn(u32) -> Option<u32>) -> (u64, bool) {
        let (mut regained, mut complete) = (0, true);
        for TakenSlot { mut units, .. } in self.uncovered(self.store().layout().units.clone(), &covered) {
            let mut tries = 0;
            while let Some(slot) = self.uncovered(units.clone(), &covered).next() {
                if tries == TRIES {
                    complete = false;
                    let part = self.intents.first_unnamed(slot.units.clone());
                    units.start = part.end;
                    // Freeing part of a slot splits it, and the node below must be backed.
                    if !part.is_empty()
                        && self.backing().advance_frontier(part.end + 1).is_ok()
                        && self.take_over(me, &TakenSlot { units: part.clone(), ..slot }, &covered)
                    {
                        regained += part.len() as u64;
                    }
                } else if self.take_over(me, &slot, &covered) {
                    regained += slot.units.len() as u64;
                    units.start = slot.units.end;
                } else {
                    tries += 1;
                }
            }
        }
        (regained << UNIT_ORDER, complete)
    }

    /// A call that took the slot had an intent before the node was read, and has it until a header
    /// covers the slot. A call that removes a header has one until the node changes.
    fn take_over(&self, me: Process, slot: &TakenSlot, covered: impl Fn(u32) -> Option<u32>) -> bool {
        let unheld = || !self.intents.may_hold(&slot.units);
        if !(unheld() && covered(slot.units.start).is_none() && unheld()) {
            return false;
        }
        let claim = self.hold(me, slot.units.clone(), Purpose::UNITS);
        let won = self.buddies().touch(slot.node, slot.word);
        if won {
            self.release(claim)
        } else {
            claim.keep()
        }
        won
    }
}
