//! Short rows of words in the table of sites, each kept once and for good under a small number.
//!
//! A kill or a race leaves at worst some words unused. Accesses are Relaxed, but for those that publish a record.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use crate::core::header::seal_of;

const POSITION: u64 = (1 << 24) - 1;
/// The places in the index that are tried before it counts as full.
const PROBES: usize = 64;

/// The whole table, of whose words the first half is not used here.
#[derive(Clone, Copy)]
pub struct Records<'a>(pub &'a [AtomicU64]);

pub fn hash(start: u64, words: impl IntoIterator<Item = u64>) -> u64 {
    words.into_iter().fold(start, |hash, word| seal_of(hash ^ word))
}

impl<'a> Records<'a> {
    fn index(self) -> &'a [AtomicU64] {
        &self.0[self.0.len() / 2..][..self.0.len() / 16]
    }

    /// Where the identity and the count of words taken lie, and after them the records.
    fn rest(self) -> usize {
        self.0.len() / 2 + self.index().len()
    }

    /// A number that tells this table from others. `fresh` gives a random one.
    pub fn identity(self, fresh: impl FnOnce() -> u64) -> u64 {
        let word = &self.0[self.rest()];
        if word.load(Relaxed) == 0 {
            let _ = word.compare_exchange(0, fresh().max(1), Relaxed, Relaxed);
        }
        word.load(Relaxed)
    }

    /// The number of the record with these words, or 0 if there is no room for it.
    pub fn keep(self, words: &[u64]) -> u64 {
        let (index, hash) = (self.index(), hash(words.len() as u64, words.iter().copied()) & !POSITION);
        let mut written = None;
        for number in (0..PROBES).map(|probe| ((hash >> 32) as usize + probe) % (index.len() - 1) + 1) {
            // AcqRel and Acquire: pass the record's words to `get`.
            if index[number].load(Acquire) == 0 {
                written = written.or_else(|| self.write(words));
                let Some(position) = written else { return 0 };
                let _ = index[number].compare_exchange(0, hash | position, AcqRel, Acquire);
            }
            if index[number].load(Acquire) & !POSITION == hash {
                return number as u64;
            }
        }
        0
    }

    fn write(self, words: &[u64]) -> Option<u64> {
        let taken = self.0[self.rest() + 1].fetch_add(1 + words.len() as u64, Relaxed);
        let position = (taken as usize).checked_add(self.rest() + 2)?;
        let place = self.0.get(position..)?.get(..=words.len())?;
        place
            .iter()
            .zip([words.len() as u64].iter().chain(words))
            .for_each(|(to, &from)| to.store(from, Relaxed));
        Some(position as u64)
    }

    /// Empty if there is no such record.
    pub fn get(self, number: u64) -> Vec<u64> {
        let words = || {
            let position =
                Some(self.index().get(number as usize)?.load(Acquire) & POSITION).filter(|&at| at != 0)?;
            let (len, rest) = self.0.get(position as usize..)?.split_first()?;
            rest.get(..len.load(Relaxed) as usize)
        };
        words().unwrap_or_default().iter().map(|word| word.load(Relaxed)).collect()
    }
}
