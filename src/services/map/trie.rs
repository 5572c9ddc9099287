//! The index of a map: a trie on the hash, in which each change is one exchange of a *slot*.
//!
//! A slot is empty, or leads to an entry, to a *bucket* of a few entries, or to a *branch* of further
//! slots. A bucket never changes: adding or replacing an entry makes a new one, and a full one becomes a
//! branch. So there is no resize to wait for or be killed in. The slot has a bit for each entry of its
//! bucket that still counts, which lets a full heap remove entries with no allocation.
//!
//! Branches stay until the map is destroyed, so only the slot's bucket and entries need hazards.

use super::entry::Entry;
use super::tally::{Tallies, Totals};
use crate::core::sharing::{Change, Hazard, Sharing, Thing};
use crate::core::{Context, Error, Held, Link, Platform};
use crate::shape::{BRANCH_BITS, BUCKET_ENTRIES, ROOT_BITS};
use crate::sync::AtomicU64;
use crate::sync::Ordering::Relaxed;

pub const ROOT_BYTES: u64 = 8 << ROOT_BITS;
const FAN: u64 = 1 << BRANCH_BITS;
const OFFSET_BITS: u32 = 36;
const EXTRA_SHIFT: u32 = OFFSET_BITS + 2;
const TAG_BITS: u32 = 25;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Empty = 0,
    Entry = 1,
    Bucket = 2,
    Branch = 3,
}

/// What a slot holds, or a bucket has for an entry. Bits 0-35 are the offset / 16 and 36-37 the kind.
/// Above them an entry has a *tag*, the low bits of its hash, and a bucket the bits of its entries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Word(pub u64);

impl Word {
    const EMPTY: Self = Self(0);

    #[inline]
    fn new(kind: Kind, offset: u64, extra: u64) -> Self {
        Self(offset >> 4 | (kind as u64) << OFFSET_BITS | (extra % (1 << TAG_BITS)) << EXTRA_SHIFT)
    }

    #[inline]
    pub fn kind(self) -> Kind {
        match (self.0 >> OFFSET_BITS) % 4 {
            0 => Kind::Empty,
            1 => Kind::Entry,
            2 => Kind::Bucket,
            _ => Kind::Branch,
        }
    }

    #[inline]
    pub fn offset(self) -> u64 {
        (self.0 % (1 << OFFSET_BITS)) << 4
    }

    #[inline]
    fn extra(self) -> u64 {
        self.0 >> EXTRA_SHIFT
    }

    #[inline]
    fn may_have(self, hash: u64) -> bool {
        self.extra() == hash % (1 << TAG_BITS)
    }

    /// The entries that it leads to, each with its bit. The caller protects a bucket, or only inspects.
    #[inline]
    pub fn members<P: Platform>(self, sharing: Sharing<'_, P>) -> impl Iterator<Item = (u64, Self)> {
        let mut bits = match self.kind() {
            Kind::Entry => 1,
            Kind::Bucket => self.extra() % (1 << BUCKET_ENTRIES),
            _ => 0,
        };
        std::iter::from_fn(move || {
            let index = (bits != 0).then(|| u64::from(bits.trailing_zeros()))?;
            bits &= bits - 1;
            // Relaxed: the exchange of the slot published the bucket.
            let in_bucket = || Self(sharing.word(self.offset() + 8 * index).load(Relaxed));
            Some((1 << index, if self.kind() == Kind::Entry { self } else { in_bucket() }))
        })
    }

    /// The slots of a branch.
    pub fn slots(self) -> impl Iterator<Item = u64> {
        (0..FAN).map(move |index| self.offset() + 8 * index)
    }
}

/// Room for a full bucket and one more entry, or for what one exchange gives.
const LIST_ROOM: usize = 8;
const _: () = assert!(BUCKET_ENTRIES < LIST_ROOM);

/// A few values, with no allocation.
struct List<T> {
    items: [T; LIST_ROOM],
    len: usize,
}

impl<T: Copy> List<T> {
    #[inline]
    fn new(filler: T) -> Self {
        Self { items: [filler; LIST_ROOM], len: 0 }
    }

    #[inline]
    fn with(mut self, items: impl IntoIterator<Item = T>) -> Self {
        self.extend(items);
        self
    }

    #[inline]
    fn extend(&mut self, items: impl IntoIterator<Item = T>) {
        for item in items {
            self.items[self.len] = item;
            self.len += 1;
        }
    }

    #[inline]
    fn as_slice(&self) -> &[T] {
        &self.items[..self.len]
    }
}

/// Why a step did not happen.
#[derive(Debug)]
pub enum Miss {
    /// The slot has changed, so the caller starts again.
    Changed,
    Failed(Error),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Where a map's parts lie, and the calling thread.
pub struct Trie<'a, P> {
    pub context: Context<'a, P>,
    pub root: u64,
    pub tallies: Tallies,
    /// That of the values.
    pub align: u64,
}

/// A slot that is no branch, as it was at one moment. The block that it led to is protected.
pub struct Leaf<'t, 'a, P> {
    trie: &'t Trie<'a, P>,
    slot: &'a AtomicU64,
    word: Word,
    /// The leading bits of a hash that lead here.
    depth: u32,
    hazard: Option<Hazard<'a>>,
}

/// An entry of a leaf that is protected, and was in the map at a moment after that began.
pub struct Found<'a> {
    pub entry: Entry<'a>,
    bit: u64,
    /// None for an entry that the slot leads to directly.
    hazard: Option<Hazard<'a>>,
}

impl<'a, P: Platform> Trie<'a, P> {
    /// The slot of `hash` that is no branch, its word and its depth.
    #[inline(always)]
    fn descend(&self, hash: u64) -> (&'a AtomicU64, Word, u32) {
        let sharing = self.context.sharing();
        let (mut slot, mut depth) =
            (sharing.word(self.root + 8 * (hash >> (u64::BITS - ROOT_BITS))), ROOT_BITS);
        loop {
            let word = Word(sharing.read(slot));
            if word.kind() != Kind::Branch || depth == u64::BITS {
                return (slot, word, depth);
            }
            slot = sharing.word(word.offset() + 8 * (hash << depth >> (u64::BITS - BRANCH_BITS)));
            depth += BRANCH_BITS;
        }
    }

    /// Runs `work` on the leaf of `hash` until the slot stays the same for it.
    #[inline(always)]
    pub fn with_leaf<T>(
        &self,
        hash: u64,
        mut work: impl FnMut(&mut Leaf<'_, 'a, P>) -> Result<T, Miss>,
    ) -> Result<T, Error> {
        loop {
            let (slot, word, depth) = self.descend(hash);
            let hazard = if word == Word::EMPTY { None } else { Some(self.context.protect(word.offset())?) };
            let mut leaf = Leaf { trie: self, slot, word, depth, hazard };
            let outcome = leaf.confirm().and_then(|()| work(&mut leaf));
            leaf.hazard.into_iter().for_each(|hazard| self.context.unprotect(hazard));
            match outcome {
                Ok(result) => return Ok(result),
                Err(Miss::Failed(error)) => return Err(error),
                Err(Miss::Changed) => {}
            }
        }
    }

    /// The first hash from `from` on whose slot is not empty, and the first hash after that slot if
    /// there is one.
    pub fn next_leaf(&self, mut from: u64) -> Option<(u64, Option<u64>)> {
        loop {
            let (_, word, depth) = self.descend(from);
            if word != Word::EMPTY {
                return Some((from, after(from, depth)));
            }
            from = after(from, depth)?;
        }
    }

    /// Frees the branches. The map has no entry, and nobody else uses it.
    pub fn dismantle(&self) -> Result<(), Error> {
        (0..ROOT_BYTES).step_by(8).try_for_each(|slot| self.prune(self.root + slot, ROOT_BITS))
    }

    fn prune(&self, slot: u64, depth: u32) -> Result<(), Error> {
        let slot = self.context.sharing().word(slot);
        let word = Word(self.context.sharing().read(slot));
        if word.kind() == Kind::Branch && depth < u64::BITS {
            word.slots().try_for_each(|slot| self.prune(slot, depth + BRANCH_BITS))?;
            let change = Change { takes: &[Thing::Block(word.offset())], ..Change::new(slot, word.0, 0) };
            self.context.with_lease(|lease| lease.exchange(change))?;
        }
        Ok(())
    }
}

/// The first hash after those that share `depth` leading bits with `hash`.
fn after(hash: u64, depth: u32) -> Option<u64> {
    (hash | u64::MAX.checked_shr(depth).unwrap_or(0)).checked_add(1)
}

impl<'a, P: Platform> Leaf<'_, 'a, P> {
    #[inline(always)]
    fn context(&self) -> Context<'a, P> {
        self.trie.context
    }

    /// After this, the hazards that came before it hold.
    #[inline(always)]
    fn confirm(&self) -> Result<(), Miss> {
        if self.context().sharing().read(self.slot) == self.word.0 { Ok(()) } else { Err(Miss::Changed) }
    }

    /// The first hash after this leaf, given one inside it.
    pub fn end(&self, hash: u64) -> Option<u64> {
        after(hash, self.depth)
    }

    /// Protects `block`, which the slot leads to if it has not changed.
    #[inline(always)]
    fn pin(&self, block: u64) -> Result<Hazard<'a>, Miss> {
        let hazard = self.context().protect(block)?;
        match self.confirm() {
            Ok(()) => Ok(hazard),
            Err(miss) => (self.context().unprotect(hazard), Err(miss)).1,
        }
    }

    /// Runs `work` on each entry that `wanted` accepts, until it returns something.
    #[inline(always)]
    fn search<T>(
        &mut self,
        wanted: impl Fn(Word) -> bool,
        mut work: impl FnMut(&mut Self, &mut Found<'a>) -> Result<Option<T>, Miss>,
    ) -> Result<Option<T>, Miss> {
        let context = self.context();
        for (bit, member) in self.word.members(context.sharing()).filter(|&(_, member)| wanted(member)) {
            let hazard =
                if self.word.kind() == Kind::Entry { None } else { Some(self.pin(member.offset())?) };
            // SAFETY: the slot led to it while it was protected, which it stays.
            let (outcome, hazard) = match unsafe { Entry::at(context, member.offset(), self.trie.align) } {
                Ok(entry) => {
                    let mut found = Found { entry, bit, hazard };
                    (work(self, &mut found), found.hazard)
                }
                Err(error) => (Err(error.into()), hazard),
            };
            hazard.into_iter().for_each(|hazard| context.unprotect(hazard));
            if let result @ Some(_) = outcome? {
                return Ok(result);
            }
        }
        Ok(None)
    }

    /// Runs `work` on the entry of `key`, if there is one.
    #[inline(always)]
    pub fn find<T>(
        &mut self,
        hash: u64,
        key: &[u8],
        mut work: impl FnMut(&mut Self, &mut Found<'a>) -> Result<T, Miss>,
    ) -> Result<Option<T>, Miss> {
        self.search(
            |member| member.may_have(hash),
            |leaf, found| (found.entry.key == key).then(|| work(leaf, found)).transpose(),
        )
    }

    /// Runs `work` on each entry, until it returns something.
    pub fn find_map<T>(
        &mut self,
        work: impl FnMut(&mut Self, &mut Found<'a>) -> Result<Option<T>, Miss>,
    ) -> Result<Option<T>, Miss> {
        self.search(|_| true, work)
    }

    /// Passes the hazard on an entry to the caller, whose last use of the leaf this is.
    #[inline]
    pub fn take_hazard(&mut self, found: &mut Found<'a>) -> Option<Hazard<'a>> {
        found.hazard.take().or_else(|| self.hazard.take())
    }

    /// A claim on the value of a long entry.
    pub fn hold(&self, entry: Entry<'_>) -> Result<Held<'a>, Miss> {
        Ok(self.context().keep(entry.link, self.pin(entry.link.control().0)?))
    }

    /// Runs `read` on the entry's value.
    #[inline(always)]
    pub fn with_value<T>(&self, entry: Entry<'_>, read: impl FnOnce(&[u8]) -> T) -> Result<T, Miss> {
        let context = self.context();
        // SAFETY: the entry or the value is protected, nobody changes it, and `Entry::at` or `address` has bounded it.
        let bytes = |start: std::ptr::NonNull<u8>, len: u64| unsafe {
            std::slice::from_raw_parts(start.as_ptr(), len as usize)
        };
        if entry.link == Link::NONE {
            return Ok(read(bytes(entry.inline, entry.weight)));
        }
        let hazard = self.pin(entry.link.control().0)?;
        let (offset, len) = context.sharing().bytes_of(entry.link.control());
        let result = context.address(offset, len).map(|start| read(bytes(start, len)));
        context.unprotect(hazard);
        Ok(result?)
    }

    /// The word for `members`, and the bucket that was made for them if they are several.
    #[inline]
    fn gather(&self, members: &[Word]) -> Result<(Word, Option<Thing>), Error> {
        if let [] | [_] = members {
            return Ok((members.first().copied().unwrap_or(Word::EMPTY), None));
        }
        let bucket = self.context().allocate(8 * members.len() as u64, 1)?;
        for (at, member) in (bucket..).step_by(8).zip(members) {
            // Relaxed: the exchange of the slot publishes it.
            self.context().sharing().word(at).store(member.0, Relaxed);
        }
        Ok((Word::new(Kind::Bucket, bucket, (1 << members.len()) - 1), Some(Thing::Block(bucket))))
    }

    /// Makes the slot have `to`. `nodes` are new blocks of the index, which are freed if that fails.
    #[inline]
    fn commit(
        &mut self,
        to: Word,
        nodes: &[Thing],
        (new, old): (Option<Entry<'_>>, Option<Entry<'_>>),
        is_eviction: bool,
    ) -> Result<(), Miss> {
        let (context, sharing) = (self.context(), self.context().sharing());
        let bucket = (self.word.kind() == Kind::Bucket && to.offset() != self.word.offset())
            .then(|| Thing::Block(self.word.offset()));
        let gives = List::new(Thing::Block(0))
            .with(nodes.iter().copied())
            .with(new.into_iter().flat_map(Entry::things));
        let takes = List::new(Thing::Block(0)).with(bucket).with(old.into_iter().flat_map(Entry::things));
        let totals = Totals {
            entries: u64::from(new.is_some()).wrapping_sub(old.is_some().into()),
            bytes: new.map_or(0, Entry::charge).wrapping_sub(old.map_or(0, Entry::charge)),
            evictions: is_eviction.into(),
        };
        let outcome = self.trie.tallies.with_lease(context, |lease, tally| {
            if let Some(new) = new.filter(|new| new.link != Link::NONE) {
                lease.link(new.link.control())?;
            }
            lease.exchange(Change {
                gives: gives.as_slice(),
                takes: takes.as_slice(),
                urgent: old.is_some_and(Entry::is_large),
                witness: (totals != Totals::default()).then(|| tally.prepare(sharing, totals)),
                ..Change::new(self.slot, self.word.0, to.0)
            })
        });
        if outcome == Ok(true) {
            return Ok(());
        }
        nodes.iter().for_each(|node| context.free(node.offset()));
        Err(outcome.map_or_else(Miss::Failed, |_| Miss::Changed))
    }

    /// Puts in `new`, whose key has `hash`, in place of `old` if the key has that entry. `hash_of` is
    /// needed if the bucket is full.
    #[inline]
    pub fn put(
        &mut self,
        hash: u64,
        new: Entry<'_>,
        old: Option<&Found<'_>>,
        hash_of: impl Fn(&[u8]) -> u64,
    ) -> Result<(), Miss> {
        let kept = self
            .word
            .members(self.context().sharing())
            .filter(|&(bit, _)| old.is_none_or(|old| old.bit != bit));
        let members = List::new(Word::EMPTY)
            .with([Word::new(Kind::Entry, new.offset, hash)])
            .with(kept.map(|(_, member)| member));
        if members.len > BUCKET_ENTRIES {
            return self.split(hash_of).and(Err(Miss::Changed));
        }
        let (word, bucket) = self.gather(members.as_slice())?;
        self.commit(word, bucket.as_slice(), (Some(new), old.map(|old| old.entry)), false)
    }

    /// It allocates nothing. A search of the leaf may go on afterwards.
    pub fn remove(&mut self, old: &Found<'_>, is_eviction: bool) -> Result<(), Miss> {
        let mut kept = self.word.members(self.context().sharing()).filter(|&(bit, _)| old.bit != bit);
        let word = match (kept.next(), kept.next()) {
            (Some(_), Some(_)) => Word(self.word.0 - (old.bit << EXTRA_SHIFT)),
            (last, _) => last.map_or(Word::EMPTY, |(_, member)| member),
        };
        self.commit(word, &[], (None, Some(old.entry)), is_eviction)?;
        // The last entry of a bucket has no hazard yet, so a search that reaches it starts again.
        if word.kind() == Kind::Bucket {
            self.word = word;
        }
        Ok(())
    }

    /// Replaces a full bucket with a branch.
    #[cold]
    fn split(&mut self, hash_of: impl Fn(&[u8]) -> u64) -> Result<(), Miss> {
        let (context, depth) = (self.context(), self.depth);
        if depth == u64::BITS {
            return Err(Error::Damaged.into());
        }
        let mut children = List::new((0, Word::EMPTY));
        self.find_map(|_, found| {
            let hash = hash_of(found.entry.key);
            children.extend([(
                hash << depth >> (u64::BITS - BRANCH_BITS),
                Word::new(Kind::Entry, found.entry.offset, hash),
            )]);
            Ok(None::<()>)
        })?;
        let branch = context.allocate(8 * FAN, 1)?;
        let mut nodes = List::new(Thing::Block(0)).with([Thing::Block(branch)]);
        for index in 0..FAN {
            let members = children.as_slice().iter().filter(|child| child.0 == index).map(|child| child.1);
            let (word, bucket) = self
                .gather(List::new(Word::EMPTY).with(members).as_slice())
                .inspect_err(|_| nodes.as_slice().iter().for_each(|node| context.free(node.offset())))?;
            nodes.extend(bucket);
            // Relaxed: as in `gather`.
            context.sharing().word(branch + 8 * index).store(word.0, Relaxed);
        }
        self.commit(Word::new(Kind::Branch, branch, 0), nodes.as_slice(), (None, None), false)
    }
}
