//! A map of bytes: its calls by key, on top of the trie. `eviction.rs` has those that sweep.

use super::entry::{Draft, Entry, NEVER, OVERHEAD, Source};
use super::tally::{self, Tallies};
use super::trie::{Found, Leaf, Miss, ROOT_BYTES, Trie};
use crate::core::{Context, Error, Platform};
use crate::sync::AtomicU64;
use crate::sync::Ordering::Relaxed;

/// The start of a map's block. The root's slots and the tallies follow.
///
/// All accesses are Relaxed. The first line is written before the map gets its name, but for `expires`,
/// which the exchange of the first such entry publishes. The second only guides the sweeps.
#[repr(C)]
pub struct Header {
    pub kind: AtomicU64,
    pub magic: AtomicU64,
    /// 0 for none.
    pub budget: AtomicU64,
    pub align: AtomicU64,
    pub hash_key: [AtomicU64; 2],
    /// Nonzero once any entry has had an expiry.
    pub expires: AtomicU64,
    _after_expires: AtomicU64,

    /// The hashes at which the next searches for entries to evict and for expired ones start.
    pub hand: AtomicU64,
    pub expiry_hand: AtomicU64,
    /// The complement of about the earliest expiry of all, and of those seen in this lap of that hand.
    pub soonest: AtomicU64,
    pub soonest_in_lap: AtomicU64,
    _after_soonest_in_lap: [AtomicU64; 4],
}

pub const ROOT: u64 = size_of::<Header>() as u64;
pub const TALLIES: u64 = ROOT + ROOT_BYTES;
pub const BYTES: u64 = TALLIES + tally::BYTES;

/// What the models replace.
pub trait Surroundings {
    fn hash(&self, key: &[u8]) -> u64;
    /// Nanoseconds since 1970.
    fn now(&self) -> u64;
}

/// A map, as one thread uses it for one call.
pub struct Table<'a, P, S> {
    pub trie: Trie<'a, P>,
    pub header: &'a Header,
    pub surroundings: S,
}

/// What a key must have for a change to be made.
#[derive(Clone, Copy)]
pub enum Expected<'v> {
    Anything,
    Nothing,
    Value(&'v [u8]),
}

impl<'a, P: Platform, S: Surroundings> Table<'a, P, S> {
    /// `header` is at `offset`.
    #[inline(always)]
    pub fn new(context: Context<'a, P>, header: &'a Header, offset: u64, surroundings: S) -> Self {
        let trie = Trie {
            context,
            root: offset + ROOT,
            tallies: Tallies(offset + TALLIES),
            align: header.align.load(Relaxed).max(1),
        };
        Self { trie, header, surroundings }
    }

    #[inline(always)]
    pub fn has_expired(&self, entry: Entry<'_>) -> bool {
        entry.has_expired(|| self.surroundings.now())
    }

    /// Whether an entry has expired, and so was removed. Whoever treats one as absent must remove it: the clock is
    /// read after the slot, and a writer that has found the entry fresh may be about to build on it.
    #[inline(always)]
    fn has_lapsed(&self, leaf: &mut Leaf<'_, 'a, P>, found: &Found<'a>) -> Result<bool, Miss> {
        if self.has_expired(found.entry) { leaf.remove(found, false).map(|()| true) } else { Ok(false) }
    }

    /// Runs `read` on the entry of `key`, unless there is none or it has expired.
    #[inline(always)]
    pub fn look<T>(
        &self,
        key: &[u8],
        mut read: impl FnMut(&mut Leaf<'_, 'a, P>, &mut Found<'a>) -> Result<T, Miss>,
    ) -> Result<Option<T>, Error> {
        let hash = self.surroundings.hash(key);
        let found = self.trie.with_leaf(hash, |leaf| {
            leaf.find(hash, key, |leaf, found| {
                if self.has_lapsed(leaf, found)? {
                    return Ok(None);
                }
                found.entry.note_use();
                read(leaf, found).map(Some)
            })
        });
        Ok(found?.flatten())
    }

    #[inline]
    fn meets(
        &self,
        leaf: &Leaf<'_, 'a, P>,
        entry: Option<Entry<'_>>,
        expected: Expected<'_>,
    ) -> Result<bool, Miss> {
        match (expected, entry) {
            (Expected::Anything, _) => Ok(true),
            (Expected::Nothing, entry) => Ok(entry.is_none()),
            (Expected::Value(value), Some(entry)) => leaf.with_value(entry, |found| found == value),
            (Expected::Value(_), None) => Ok(false),
        }
    }

    /// Refuses a key and a value of so many bytes if they are above the whole budget.
    #[inline]
    pub fn admit(&self, bytes: u64) -> Result<(), Error> {
        let budget = self.header.budget.load(Relaxed);
        if budget != 0 && bytes.saturating_add(OVERHEAD) > budget { Err(Error::OverBudget) } else { Ok(()) }
    }

    /// Makes an entry, and puts it in if `decide` says so of the key's present one. That may run again.
    #[inline]
    fn update(
        &self,
        key: &[u8],
        (value, expiry): (Source<'_>, u64),
        mut decide: impl FnMut(&Leaf<'_, 'a, P>, Option<Entry<'_>>, &Draft<'a>) -> Result<bool, Miss>,
    ) -> Result<bool, Error> {
        self.admit(key.len() as u64 + value.weight())?;
        if expiry != NEVER {
            self.note_expiry(expiry);
        }
        let (context, hash) = (self.trie.context, self.surroundings.hash(key));
        let put = self.with_room(|| {
            let draft = Draft::new(context, key, value, expiry, self.trie.align)?;
            let mut attempt = |leaf: &mut Leaf<'_, 'a, P>, old: Option<&Found<'a>>| {
                let present = old.map(|old| old.entry).filter(|&entry| !self.has_expired(entry));
                if !decide(leaf, present, &draft)? {
                    old.filter(|_| present.is_none()).map(|old| leaf.remove(old, false)).transpose()?;
                    return Ok(false);
                }
                present.inspect(|_| draft.entry.note_use());
                leaf.put(hash, draft.entry, old, |key| self.surroundings.hash(key)).map(|()| true)
            };
            let is_in = self.trie.with_leaf(hash, |leaf| {
                match leaf.find(hash, key, |leaf, old| attempt(leaf, Some(old)))? {
                    Some(is_in) => Ok(is_in),
                    None => attempt(leaf, None),
                }
            });
            let offset = draft.entry.offset;
            draft.finish(context, is_in == Ok(true));
            Ok(is_in?.then_some(offset))
        })?;
        if expiry != NEVER {
            // Laps that have ended meanwhile did not meet the entry.
            self.note_expiry(expiry);
        }
        put.inspect(|&offset| self.tidy(offset));
        Ok(put.is_some())
    }

    /// Returns whether the key had what was `expected`, and so was changed.
    #[inline]
    pub fn put(
        &self,
        key: &[u8],
        expected: Expected<'_>,
        value: Source<'_>,
        expiry: u64,
    ) -> Result<bool, Error> {
        // A look first, so that a put which is bound to fail evicts nothing.
        let is_met =
            |leaf: &mut Leaf<'_, 'a, P>, found: &mut Found<'a>| self.meets(leaf, Some(found.entry), expected);
        if !matches!(expected, Expected::Anything)
            && !self.look(key, is_met)?.unwrap_or(matches!(expected, Expected::Nothing))
        {
            return Ok(false);
        }
        self.update(key, (value, expiry), |leaf, present, _| self.meets(leaf, present, expected))
    }

    /// Adds to the number under `key`, which keeps its expiry. One that is absent starts at 0, with `expiry`.
    pub fn add(&self, key: &[u8], delta: i64, expiry: u64) -> Result<i64, Error> {
        let mut sum = 0;
        self.update(key, (Source::Number(0), expiry), |leaf, present, draft| {
            let number =
                |entry| leaf.with_value(entry, |bytes| bytes.try_into().ok().map(i64::from_ne_bytes));
            sum = present
                .map_or(Ok(Some(0)), number)?
                .and_then(|old| old.checked_add(delta))
                .ok_or(Error::NotACounter)?;
            draft.set_number(self.trie.context, sum, present.map_or(expiry, Entry::expiry))?;
            Ok(true)
        })?;
        Ok(sum)
    }

    /// Returns whether the key had a value that was `expected`, and so was removed.
    pub fn remove(&self, key: &[u8], expected: Expected<'_>) -> Result<bool, Error> {
        let hash = self.surroundings.hash(key);
        let removed = self.trie.with_leaf(hash, |leaf| {
            leaf.find(hash, key, |leaf, found| {
                let is_met =
                    !self.has_lapsed(leaf, found)? && self.meets(leaf, Some(found.entry), expected)?;
                if is_met {
                    leaf.remove(found, false)?;
                }
                Ok(is_met)
            })
        });
        Ok(removed? == Some(true))
    }

    /// Fills `batch` from the first leaf at `from` or after, as that was at one moment. Returns where
    /// the next one starts, unless this was the last.
    pub fn read_leaf<T>(
        &self,
        from: u64,
        batch: &mut Vec<T>,
        read: impl Fn(&Leaf<'_, 'a, P>, Entry<'_>) -> Result<T, Miss>,
    ) -> Result<Option<u64>, Error> {
        let Some((start, _)) = self.trie.next_leaf(from) else { return Ok(None) };
        self.trie.with_leaf(start, |leaf| {
            batch.clear();
            leaf.find_map(|leaf, found| {
                if !self.has_lapsed(leaf, found)? {
                    batch.push(read(leaf, found.entry)?);
                }
                Ok(None::<()>)
            })?;
            Ok(leaf.end(start))
        })
    }
}
