//! The stacks that say where the free runs are.
//!
//! Each run is listed twice: by its length, in eight classes per doubling, and by the rank of its
//! largest aligned block. A block of rank `r` has `2^r` units. The entry is a unit inside the run, its
//! *anchor*, chosen so that a descriptor's ten links serve all the stacks that can name it. The run
//! at the end of the heap is not listed: it is the last resort, so memory that was used before goes first.
//!
//! Whoever changes the tree lists the runs around the change afterwards. Old entries stay until a
//! search meets them. So while no such call is in flight, a run that no stack leads to does not exist.

use std::ops::Range;

use super::buddy::Buddies;
use crate::core::format::{Head, RUN_LINKS, Stack, Table, UnitRow, clamped};
use crate::core::platform::Platform;
use crate::sync::Ordering::{Acquire, SeqCst};
use crate::sync::{AtomicU32, AtomicU64, fence};

const CLASS_ORDER: u32 = 3;
const PER_DOUBLING: u32 = 1 << CLASS_ORDER;
const SINGLE_LINK: u32 = PER_DOUBLING;
const RANK_LINK: u32 = PER_DOUBLING + 1;
const _: () = assert!(RANK_LINK as usize + 1 == RUN_LINKS);

/// Entries to try in a class whose runs may be too short, before a longer run is cut.
const NEAR_FITS: usize = 8;

/// A number of units, and whether they must be a power of two that is aligned to its size.
#[derive(Clone, Copy)]
pub struct Want {
    pub units: u32,
    pub aligned: bool,
}

/// Units to take, and the free run that they lie in.
pub struct Place {
    pub units: Range<u32>,
    run: Range<u32>,
}

impl Want {
    /// The lowest place in `run`.
    pub fn first_in(self, run: Range<u32>) -> Option<Place> {
        let start = if self.aligned { run.start.next_multiple_of(self.units) } else { run.start };
        (start + self.units <= run.end).then_some(Place { units: start..start + self.units, run })
    }

    /// The place in `run` that spoils least: for a buddy block, the end with the smaller buddies.
    fn best_in(self, run: Range<u32>) -> Option<Place> {
        let first = self.first_in(run)?;
        let end = first.run.end & !(self.units - 1);
        let high =
            (self.aligned || self.units == 1) && end.trailing_zeros() < first.units.start.trailing_zeros();
        Some(if high { Place { units: end - self.units..end, ..first } } else { first })
    }
}

impl Place {
    pub fn run_length(&self) -> usize {
        self.run.len()
    }

    /// Whether taking it breaks up a far larger aligned block, the only one of its rank in the run.
    pub fn is_costly(&self) -> bool {
        let rank = largest_rank(&self.run);
        let rests = [self.run.start..self.units.start, self.units.end..self.run.end];
        1 << rank >= 4 * self.units.len()
            && rests.iter().all(|rest| rest.is_empty() || largest_rank(rest) < rank)
    }
}

/// The rank of the largest aligned block in a run that is not empty.
fn largest_rank(run: &Range<u32>) -> u32 {
    let rank = run.len().ilog2();
    if run.start.next_multiple_of(1 << rank) + (1 << rank) <= run.end { rank } else { rank - 1 }
}

fn touches(run: &Range<u32>, units: &Range<u32>) -> bool {
    run.end == units.start || run.start == units.end
}

/// One of the stacks.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Key {
    Length(u32),
    /// From 1 up: any run has a block of rank 0.
    Rank(u32),
}

fn length_class(units: u32) -> u32 {
    let doubling = units.ilog2();
    doubling << CLASS_ORDER | ((units << CLASS_ORDER >> doubling) % PER_DOUBLING)
}

/// The stacks on which `run` belongs, each with its anchor.
fn listings(run: &Range<u32>) -> impl Iterator<Item = (Key, u32)> + use<> {
    let length = run.len() as u32;
    // A run of 2^(k+1) units has one with exactly k trailing zeros, and so has an aligned block.
    let step = (1 << length.ilog2()) / 2;
    let anchor = if step == 0 { run.start } else { run.start.next_multiple_of(step) | step };
    let rank = largest_rank(run);
    let aligned =
        (rank > 0).then(|| (Key::Rank(rank), run.start.next_multiple_of(1 << rank) | 1 << (rank - 1)));
    std::iter::once((Key::Length(length_class(length)), anchor)).chain(aligned)
}

/// The top of a stack names no run of its kind. The caller drops it with `Index::discard`.
pub struct Stale(Key);

/// Owns the stacks of free runs, and their links.
pub struct Index<P> {
    buddies: Buddies<P>,
    units: Table<UnitRow>,
}

impl<P: Platform> Index<P> {
    pub fn new(buddies: Buddies<P>) -> Self {
        let store = buddies.backing().store();
        // SAFETY: a table of the layout, kept beside its store.
        Self { units: unsafe { store.table(store.layout().descriptors.bytes()) }, buddies }
    }

    #[inline(always)]
    pub fn buddies(&self) -> &Buddies<P> {
        &self.buddies
    }

    fn heap(&self) -> &Range<u32> {
        &self.buddies.backing().store().layout().units
    }

    /// The heads of the stacks by length and by rank that this heap can use.
    fn heads(&self) -> (&[AtomicU64], &[AtomicU64]) {
        let (header, units) = (self.buddies.backing().store().header(), self.heap().len() as u32);
        (
            &header.length_stacks[..=length_class(units) as usize],
            &header.rank_stacks[..=units.ilog2() as usize],
        )
    }

    fn stack<'a>(&'a self, key: Key) -> Stack<'a, impl Fn(u32) -> Option<&'a AtomicU32>> {
        let store = self.buddies.backing().store();
        let (head, link) = match key {
            Key::Length(0) => (&store.header().length_stacks[0], SINGLE_LINK),
            Key::Length(class) => (clamped(&store.header().length_stacks, class), class % PER_DOUBLING),
            Key::Rank(rank) => (clamped(&store.header().rank_stacks, rank), RANK_LINK),
        };
        let links = move |unit: u32| {
            let known = self.buddies.backing().below_frontier().contains(&unit);
            known.then(|| clamped(&self.units.row(unit).links, link))
        };
        Stack { head, generation: store.generation(), links }
    }

    fn keys(&self) -> impl DoubleEndedIterator<Item = Key> + use<P> {
        let (lengths, ranks) = self.heads();
        (0..lengths.len() as u32).map(Key::Length).chain((1..ranks.len() as u32).map(Key::Rank))
    }

    /// The run at the end of the heap, which may be empty.
    pub fn last_run(&self) -> Range<u32> {
        self.buddies.run_start(self.heap().end)..self.heap().end
    }

    /// Lists every run that holds or touches any of `units`, which the caller has just changed.
    pub(super) fn list_around(&self, units: Range<u32>) {
        // Pairs with itself: of two calls that change neighbouring units, one sees both changes.
        fence(SeqCst);
        for run in self.buddies.runs(units.start - 1..units.end + 1).filter(|run| run.end != self.heap().end)
        {
            listings(&run).for_each(|(key, anchor)| self.stack(key).offer(anchor));
        }
    }

    /// The run of an entry, if it belongs on that stack.
    fn run_of(&self, key: Key, anchor: u32) -> Option<Range<u32>> {
        let run = self.heap().contains(&anchor).then(|| self.buddies.run_around(anchor))??;
        (run.end != self.heap().end && listings(&run).any(|(own, _)| own == key)).then_some(run)
    }

    fn top_run(&self, key: Key) -> Result<Option<Range<u32>>, Stale> {
        self.stack(key).peek().top().map(|anchor| self.run_of(key, anchor).ok_or(Stale(key))).transpose()
    }

    /// Pops the stale entries on top of a stack, and lists the runs that they lie in now.
    pub(super) fn discard(&self, Stale(key): Stale) {
        let stack = self.stack(key);
        loop {
            let head = stack.peek();
            if head.top().is_none_or(|anchor| self.run_of(key, anchor).is_some()) {
                return;
            }
            let anchor = stack.pop_at(head).filter(|anchor| self.heap().contains(anchor));
            let run = anchor.and_then(|anchor| self.buddies.run_around(anchor));
            for (key, anchor) in run.iter().filter(|run| run.end != self.heap().end).flat_map(listings) {
                self.stack(key).offer(anchor);
            }
        }
    }

    /// A place in about the shortest run that holds `want`. It only reads.
    ///
    /// `lent` are units that a trimmer is about to give back. The runs on its two sides count with the
    /// length that they then have together, or the trim would draw small blocks into a long run.
    pub(super) fn find(&self, want: Want, lent: Option<Range<u32>>) -> Result<Option<Place>, Stale> {
        let best = self.find_where(want, |_| true)?;
        let Some(lent) = lent.filter(|lent| best.as_ref().is_some_and(|best| touches(&best.run, lent)))
        else {
            return Ok(best);
        };
        let whole = self.buddies.run_start(lent.start)..self.buddies.run_end(lent.end);
        let is_better = |other: &Place| {
            other.run.end != self.heap().end
                && (whole.end == self.heap().end || other.run.len() < whole.len())
        };
        Ok(self.find_where(want, |run| !touches(run, &lent))?.filter(is_better).or(best))
    }

    #[inline]
    fn find_where(&self, want: Want, accept: impl Fn(&Range<u32>) -> bool) -> Result<Option<Place>, Stale> {
        let (lengths, ranks) = self.heads();
        let (heads, key, first): (_, fn(u32) -> Key, _) = match want.aligned && want.units > 1 {
            true => (ranks, Key::Rank, want.units.ilog2()),
            false => (lengths, Key::Length, length_class(want.units)),
        };
        let place = |run: Range<u32>| want.best_in(run).filter(|place| accept(&place.run));
        let walk = |key: Key, most: usize| {
            let stack = self.stack(key);
            stack
                .entries(stack.peek())
                .take(most)
                .filter_map(|anchor| self.run_of(key, anchor))
                .find_map(place)
        };
        for (class, head) in (first..).zip(heads.get(first as usize..).unwrap_or_default()) {
            // Acquire: as `Stack::peek`, which this spares the empty stacks.
            if Head(head.load(Acquire)).top().is_some()
                && let Some(run) = self.top_run(key(class))?
                && let Some(place) = place(run).or_else(|| walk(key(class), NEAR_FITS))
            {
                return Ok(Some(place));
            }
        }
        // The class of this length also has shorter runs, unless the length is its lowest.
        let mixed = !want.aligned && want.units > 1 && length_class(want.units - 1) == first;
        let last = want.first_in(self.last_run()).filter(|place| accept(&place.run));
        Ok(last.or_else(|| {
            (mixed && (first as usize) < heads.len()).then(|| walk(key(first), self.heap().len()))?
        }))
    }

    /// About the longest run, and the largest aligned block, in units. It only reads.
    pub fn largest(&self) -> (u32, u32) {
        let listed = self.keys().flat_map(|key| {
            let stack = self.stack(key);
            let entries = stack.entries(stack.peek()).take(NEAR_FITS * NEAR_FITS);
            entries.filter_map(|anchor| self.run_of(key, anchor)).max_by_key(ExactSizeIterator::len)
        });
        let runs = listed.chain([self.last_run()]).filter(|run| !run.is_empty());
        runs.fold((0, 0), |(longest, aligned), run| {
            (longest.max(run.len() as u32), aligned.max(1 << largest_rank(&run)))
        })
    }

    /// Brings every stack and link to the current generation, and lists every run.
    pub(super) fn rebuild(&self) {
        let backing = self.buddies.backing();
        self.keys().for_each(|key| _ = self.stack(key).renew());
        for link in backing.below_frontier().flat_map(|unit| &self.units.row(unit).links) {
            backing.store().generation().scrub(link);
        }
        self.list_around(self.heap().clone());
    }

    pub fn is_sound(&self) -> bool {
        self.keys().all(|key| self.stack(key).is_sound(self.heap().len()))
    }
}
