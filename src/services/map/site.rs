//! Where a map lies in a heap, and looking at it without taking part. Nothing here writes.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use siphasher::sip::SipHasher13;

use super::entry::link_of;
use super::table::{BYTES, Header, ROOT, Surroundings, TALLIES};
use super::tally::{Tallies, Totals};
use super::trie::{Kind, ROOT_BYTES, Word};
use crate::{Error, Heap, Offset};

/// Where a queue has its capacity, which is smaller.
const MAGIC: u64 = u64::from_le_bytes(*b"shm  map");

#[derive(Clone, Copy)]
pub struct Site<'h> {
    pub heap: &'h Heap,
    pub header: &'h Header,
}

impl Surroundings for &Header {
    #[inline]
    fn hash(&self, key: &[u8]) -> u64 {
        SipHasher13::new_with_keys(self.hash_key[0].load(Relaxed), self.hash_key[1].load(Relaxed)).hash(key)
    }

    fn now(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as u64)
    }
}

impl<'h> Site<'h> {
    pub fn find_or_create(
        heap: &Heap,
        name: &[u8],
        kind: u64,
        budget: u64,
        align: u64,
    ) -> Result<Offset, Error> {
        // A multiple of a cache line, so that either fit aligns the block to one.
        heap.find_or_create_root(name, kind, BYTES.next_multiple_of(64) as usize, |start| {
            // The standard library draws its own keys from the system.
            let [first, second] =
                [0, 1].map(|half| RandomState::new().hash_one((half, name, SystemTime::now())));
            // SAFETY: the block is new, aligned, and longer than a header, which starts with these words.
            unsafe { start.cast::<[u64; 6]>().write([kind, MAGIC, budget, align, first, second]) }
        })
    }

    /// # Safety
    /// If a live block starts at `offset`, it is not freed while the result is used.
    #[inline]
    pub unsafe fn at(heap: &'h Heap, offset: Offset, kind: u64) -> Result<Self, Error> {
        if (heap.usable_size(offset)? as u64) < BYTES {
            return Err(Error::WrongType);
        }
        // SAFETY: the block is aligned and long enough, and a header is atomics.
        let header = unsafe { &*heap.pointer(offset).cast::<Header>() };
        let is_map = (header.kind.load(Relaxed), header.magic.load(Relaxed)) == (kind, MAGIC);
        is_map.then_some(Self { heap, header }).ok_or(Error::WrongType)
    }

    #[inline]
    pub fn offset(self) -> Offset {
        self.heap.offset_of(self.header)
    }

    pub fn budget(self) -> Option<u64> {
        Some(self.header.budget.load(Relaxed)).filter(|&budget| budget != 0)
    }

    fn tallies(self) -> Tallies {
        Tallies(self.offset().get() + TALLIES)
    }

    pub fn totals(self) -> Totals {
        self.tallies().sum(self.heap.sharing())
    }

    /// Passes the map's further blocks to `visit`, and returns whether every slot leads to live blocks and no
    /// branch is reached twice. A slot counts as wrong only if it looks so `sightings` times in a row.
    pub fn walk(self, sightings: u32, mut visit: impl FnMut(u64)) -> bool {
        let (sharing, root) = (self.heap.sharing(), self.offset().get() + ROOT);
        let is_live = |offset: u64| self.heap.usable_size(Offset::new(offset)).is_ok();
        let (mut slots, mut branches) =
            (Vec::from_iter((root..root + ROOT_BYTES).step_by(8)), HashSet::new());
        while let Some(slot) = slots.pop() {
            let sound_word = |_| {
                let word = Word(sharing.look(sharing.word(slot)));
                let has_entries = || {
                    word.members(sharing)
                        .all(|(_, entry)| entry.kind() == Kind::Entry && is_live(entry.offset()))
                };
                (word.0 == 0 || word.kind() != Kind::Empty && is_live(word.offset()) && has_entries())
                    .then_some(word)
            };
            let Some(word) = (0..sightings).find_map(sound_word) else { return false };
            visit(word.offset());
            for (_, entry) in word.members(sharing) {
                visit(entry.offset());
                visit(link_of(sharing, entry.offset()).control().0);
            }
            match word.kind() {
                Kind::Branch if !branches.insert(word.offset()) => return false,
                Kind::Branch => slots.extend(word.slots()),
                _ => {}
            }
        }
        self.tallies().blocks(sharing).all(|block| (visit(block), is_live(block)).1)
    }
}
