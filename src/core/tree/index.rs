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
use crate::core::format::{RUN_LINKS, Stack, Table, UnitRow, clamped};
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

impl Want {
    /// The lowest place in `run`.
    pub fn first_in(self, run: &Range<u32>) -> Option<Range<u32>> {
        let start = if self.aligned { run.start.next_multiple_of(self.units) } else { run.start };
        (start + self.units <= run.end).then_some(start..start + self.units)
    }

    /// The place in `run` that spoils least: for a buddy block, the end with the smaller buddies.
    fn best_in(self, run: &Range<u32>) -> Option<Range<u32>> {
        let (first, end) = (self.first_in(run)?, run.end / self.units * self.units);
        let high = (self.aligned || self.units == 1) && end.trailing_zeros() < first.start.trailing_zeros();
        Some(if high { end - self.units..end } else { first })
    }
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
    let fits = |rank: u32| run.start.next_multiple_of(1 << rank) + (1 << rank) <= run.end;
    let rank = if fits(length.ilog2()) { length.ilog2() } else { length.ilog2() - 1 };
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

    /// A run that holds `want`, among the first `most` entries of a stack.
    fn walk(&self, key: Key, want: Want, most: usize) -> Option<Range<u32>> {
        let stack = self.stack(key);
        let runs = stack.entries(stack.peek()).take(most).filter_map(|anchor| self.run_of(key, anchor));
        runs.filter_map(|run| want.best_in(&run)).next()
    }

    /// A place for `want` in about the shortest run that holds it. It only reads.
    pub(super) fn find(&self, want: Want) -> Result<Option<Range<u32>>, Stale> {
        let (lengths, ranks) = self.heads();
        let (heads, key, first): (_, fn(u32) -> Key, _) = match want.aligned && want.units > 1 {
            true => (ranks, Key::Rank, want.units.ilog2()),
            false => (lengths, Key::Length, length_class(want.units)),
        };
        // The class of this length also has shorter runs, unless the length is its lowest.
        let mixed = !want.aligned && want.units > 1 && length_class(want.units - 1) == first;
        for (class, head) in (0..).zip(heads).skip(first as usize) {
            // Acquire: as `Stack::peek`, which this spares the empty stacks.
            if head.load(Acquire) << 40 == 0 {
                continue;
            }
            let found = match self.top_run(key(class))? {
                Some(_) if mixed && class == first => self.walk(key(class), want, NEAR_FITS),
                run => run.and_then(|run| want.best_in(&run)),
            };
            if found.is_some() {
                return Ok(found);
            }
        }
        let last_resort = || mixed.then(|| self.walk(key(first), want, self.heap().len()))?;
        Ok(want.first_in(&self.last_run()).or_else(last_resort))
    }

    /// About the longest run, and the largest aligned block, in units. It only reads.
    pub fn largest(&self) -> (u32, u32) {
        let listed = self.keys().flat_map(|key| {
            let stack = self.stack(key);
            let entries = stack.entries(stack.peek()).take(NEAR_FITS * NEAR_FITS);
            entries.filter_map(|anchor| self.run_of(key, anchor)).max_by_key(ExactSizeIterator::len)
        });
        listed.chain([self.last_run()]).filter(|run| !run.is_empty()).fold(
            (0, 0),
            |(longest, aligned), run| {
                let rank = listings(&run)
                    .find_map(|(key, _)| if let Key::Rank(rank) = key { Some(rank) } else { None });
                (longest.max(run.len() as u32), aligned.max(1 << rank.unwrap_or(0)))
            },
        )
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
