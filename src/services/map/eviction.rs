//! The calls that sweep a map: evicting, removing what has expired, counting and clearing.
//!
//! Two *hands* go round the hashes, and callers take turns to move them on by a leaf. One looks for
//! expired entries, and rests while none is due. The other is a clock: it passes a new entry by once and
//! a used one three times, and evicts it the next time.

use super::entry::{Entry, NEVER};
use super::table::{Surroundings, Table};
use super::tally::Totals;
use crate::core::{Error, Platform};
use crate::sync::AtomicU64;
use crate::sync::Ordering::Relaxed;

/// The leaves that each put searches for expired entries while some are due. More than one, so that
/// they go faster than they come.
const LEAVES_PER_PUT: u32 = 2;

/// The leaves that are searched for an expired entry before a living one is evicted.
const LEAVES_BEFORE_EVICTING: u32 = 64;

/// The laps after which the clock stops heeding use, since readers may keep every entry fresh.
const PATIENT_LAPS: u32 = 5;

/// The most entries that are evicted between two tries of an allocation.
const MOST_PER_TRY: u64 = 64;

/// After a refusal, the whole map is searched for expired entries this much later at most.
const NANOS_UNTIL_SEARCH: u64 = 1_000_000_000;

/// What a sweep does with an entry that has not expired.
enum Fate {
    Stays,
    Evicted,
    Removed,
}

impl<'a, P: Platform, S: Surroundings> Table<'a, P, S> {
    pub fn totals(&self) -> Totals {
        self.trie.tallies.sum(self.trie.context.sharing())
    }

    /// Comes before and after the put of an entry that expires.
    pub(super) fn note_expiry(&self, expiry: u64) {
        for (word, least) in [
            (&self.header.expires, 1),
            (&self.header.soonest_in_lap, !expiry),
            (&self.header.soonest, !expiry),
        ] {
            raise(word, least);
        }
    }

    #[inline]
    fn is_expiry_due(&self) -> bool {
        self.header.expires.load(Relaxed) != 0
            && !self.header.soonest.load(Relaxed) <= self.surroundings.now()
    }

    /// Removes the expired entries of the leaf of `hash`, and those that `judge` condemns. `gone` counts
    /// them. Returns where the next leaf starts.
    fn sweep_leaf(
        &self,
        hash: u64,
        gone: &mut u64,
        mut judge: impl FnMut(Entry<'_>, u64) -> Fate,
    ) -> Result<Option<u64>, Error> {
        self.trie.with_leaf(hash, |leaf| {
            leaf.find_map(|leaf, found| {
                match if self.has_expired(found.entry) { Fate::Removed } else { judge(found.entry, *gone) } {
                    Fate::Stays => {}
                    fate => {
                        leaf.remove(found, matches!(fate, Fate::Evicted))?;
                        *gone += 1;
                    }
                }
                Ok(None::<()>)
            })?;
            Ok(leaf.end(hash))
        })
    }

    /// Moves `hand` past the next leaf, and returns a hash in that, if any, and whether a lap has ended.
    fn advance(&self, hand: &AtomicU64) -> (Option<u64>, bool) {
        loop {
            let from = hand.load(Relaxed);
            let (start, end) = self.trie.next_leaf(from).unzip();
            if hand.compare_exchange(from, end.flatten().unwrap_or(0), Relaxed, Relaxed).is_ok() {
                return (start, end.flatten().is_none());
            }
        }
    }

    /// Searches up to `leaves` leaves for expired entries while some are due, until `wanted` have gone.
    fn expire(&self, leaves: u32, wanted: u64) -> Result<u64, Error> {
        let (mut gone, header) = (0, self.header);
        for _ in 0..leaves {
            if gone >= wanted || !self.is_expiry_due() {
                break;
            }
            let (leaf, has_lapped) = self.advance(&header.expiry_hand);
            if let Some(hash) = leaf {
                self.sweep_leaf(hash, &mut gone, |entry, _| {
                    (raise(&header.soonest_in_lap, !entry.expiry()), Fate::Stays).1
                })?;
            }
            if has_lapped {
                header.soonest.store(header.soonest_in_lap.swap(!NEVER, Relaxed), Relaxed);
                raise(&header.soonest, header.soonest_in_lap.load(Relaxed));
            }
        }
        Ok(gone)
    }

    /// Removes about `wanted` entries, but not the one at `spared`. 0 if there is no other.
    fn evict(&self, wanted: u64, spared: u64) -> Result<u64, Error> {
        let (mut gone, mut laps) = (self.expire(LEAVES_BEFORE_EVICTING, wanted)?, 0);
        while gone < wanted && laps <= PATIENT_LAPS {
            let (leaf, has_lapped) = self.advance(&self.header.hand);
            let judge = |entry: Entry<'_>, gone: u64| {
                if gone < wanted && entry.offset != spared && entry.age() {
                    Fate::Evicted
                } else {
                    Fate::Stays
                }
            };
            leaf.map(|hash| self.sweep_leaf(hash, &mut gone, judge)).transpose()?;
            laps += u32::from(has_lapped);
        }
        // Others may have moved the hand past every entry, so this lap is the caller's own.
        let mut from = Some(0).filter(|_| gone == 0);
        while let Some((hash, _)) = from.and_then(|from| self.trie.next_leaf(from)) {
            let judge = |entry: Entry<'_>, gone| {
                if gone == 0 && entry.offset != spared { Fate::Evicted } else { Fate::Stays }
            };
            from = self.sweep_leaf(hash, &mut gone, judge)?.filter(|_| gone == 0);
        }
        Ok(gone)
    }

    /// Repeats `attempt` while the heap is full and the map has something to give up.
    #[inline]
    pub(super) fn with_room<T>(&self, mut attempt: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
        let mut wanted = 1;
        loop {
            match attempt() {
                Err(Error::OutOfMemory | Error::NoSpace) if wanted > 0 => {
                    let gone = match self.header.budget.load(Relaxed) {
                        0 => self.expire(u32::MAX, wanted)?,
                        _ => self.evict(wanted, 0)?,
                    };
                    // With nothing left, one more try sees what others have given up meanwhile.
                    wanted = if gone == 0 { 0 } else { (2 * wanted).min(MOST_PER_TRY) };
                }
                Err(error @ (Error::OutOfMemory | Error::NoSpace)) => {
                    // A sweep that was killed may have left an expiry out of the hints.
                    raise(&self.header.soonest, !(self.surroundings.now() + NANOS_UNTIL_SEARCH));
                    return Err(error);
                }
                outcome => return outcome,
            }
        }
    }

    /// Follows the put of the entry at `new`, which has happened whatever goes wrong here.
    #[inline]
    pub(super) fn tidy(&self, new: u64) {
        if self.is_expiry_due() {
            let _ = self.expire(LEAVES_PER_PUT, u64::MAX);
        }
        let budget = self.header.budget.load(Relaxed);
        while budget != 0 && self.totals().bytes > budget && self.evict(1, new).is_ok_and(|gone| gone > 0) {}
    }

    fn sweep_all(&self, fate: fn() -> Fate) -> Result<(), Error> {
        let mut from = Some(0);
        while let Some((hash, _)) = from.and_then(|from| self.trie.next_leaf(from)) {
            from = self.sweep_leaf(hash, &mut 0, |_, _| fate())?;
        }
        Ok(())
    }

    /// The entries that have not expired.
    pub fn count(&self) -> Result<u64, Error> {
        let context = self.trie.context;
        // A change whose maker was killed counts once that one has been cleaned up after.
        context.core.reaper().reap_lessees(context.caller.process);
        if self.header.expires.load(Relaxed) != 0 {
            self.sweep_all(|| Fate::Stays)?;
        }
        Ok(self.totals().entries)
    }

    pub fn clear(&self) -> Result<(), Error> {
        self.sweep_all(|| Fate::Removed)
    }

    /// Frees all but the map's own block. Nobody else uses the map.
    pub fn dismantle(&self) -> Result<(), Error> {
        self.clear().and_then(|()| self.trie.dismantle())?;
        self.trie.tallies.dismantle(self.trie.context)
    }
}

/// As `fetch_max`, but it writes only if it has to.
fn raise(word: &AtomicU64, least: u64) {
    if word.load(Relaxed) < least {
        word.fetch_max(least, Relaxed);
    }
}
