//! A lock-free map of fixed-size records in a fixed range of memory.
//!
//! A record is *free*, a *draft* or *live*, and a live one never changes: a writer claims a record,
//! fills it in, and swaps it for the old one. Every change of state is one exchange of the *head*,
//! which names the records concerned. Whoever changes the head next first copies that news into
//! their state words, and readers consult the head before the state word, so they never write.
//!
//! A killed writer leaves a draft. When no record is free, the oldest draft is claimed anew. Its
//! writer may only be stopped, so half of each word of a record is a tag that fails a late write.
//!
//! Exchanges are Release and pair with the Acquire loads: who sees a word sees every step that led
//! to it. An exchange need not acquire, since its caller has loaded the value that it replaces, and
//! the clock or the tag keeps that value from coming back.

use crate::core::Error;
use crate::core::sharing::{self, Encoding, Stamps};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU64, Region};

/// The head has a cache line to itself.
const HEAD_BYTES: u64 = 64;
const INDEX_BITS: u32 = 11;
/// In the head: the record that enters is live rather than a draft.
const ENTERS_LIVE: u64 = 1 << (2 * INDEX_BITS);
/// One step of the clock, which fills the upper 41 bits of the head and of a state word.
const TICK: u64 = ENTERS_LIVE << 1;

/// No record's number has both these bits. With them, the rest of the head is a stamp.
const STAMPED: u64 = 3 << (INDEX_BITS - 2);
const LOW_STAMP: u64 = (1 << (INDEX_BITS - 2)) - 1;
pub const HEAD: Encoding = Encoding {
    embed: |stamp| STAMPED | stamp & LOW_STAMP | (stamp & !LOW_STAMP) << 2,
    stamp_in: |head| (head & STAMPED == STAMPED).then_some(head & LOW_STAMP | head >> 2 & !LOW_STAMP),
};

/// Makes a change of the head in which no block changes hands.
pub fn plainly(change: sharing::Change<'_>) -> Result<bool, Error> {
    Ok(change.word.compare_exchange(change.from, change.to, Release, Relaxed).is_ok())
}

/// The size of a table of `records` records of `words` words.
pub const fn bytes(records: u32, words: usize) -> u64 {
    HEAD_BYTES + (1 + words as u64) * records as u64 * 8
}

const FREE: u64 = 0;
const DRAFT: u64 = 1;
const LIVE: u64 = 2;

/// A record's phase, and the time at which it entered it.
#[derive(Clone, Copy, PartialEq, Eq)]
struct State(u64);

impl State {
    fn phase(self) -> u64 {
        self.0 % TICK
    }
}

/// The latest change: a record that enters, one that becomes free, or both.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Head(u64);

impl Head {
    fn time(self) -> u64 {
        self.0 & !(TICK - 1)
    }

    fn next(self, enters: Option<(u32, u64)>, leaves: Option<u32>) -> Self {
        let enters = enters
            .map_or(0, |(index, phase)| u64::from(index + 1) | if phase == LIVE { ENTERS_LIVE } else { 0 });
        let leaves = leaves.map_or(0, |index| u64::from(index + 1) << INDEX_BITS);
        Self(self.time().wrapping_add(TICK) | enters | leaves)
    }

    fn news(self) -> impl Iterator<Item = (u32, State)> {
        let entered = if self.0 & ENTERS_LIVE == 0 { DRAFT } else { LIVE };
        [(self.0, entered), (self.0 >> INDEX_BITS, FREE)].into_iter().filter_map(move |(bits, phase)| {
            Some(((bits as u32 % (1 << INDEX_BITS)).checked_sub(1)?, State(self.time() | phase)))
        })
    }
}

/// What to do about a key.
#[derive(Clone, Copy)]
pub enum Change<R> {
    Keep,
    Put(R),
    Remove,
}

/// Records of `WORDS` 32-bit words, which are found by their first words.
pub struct Table<'a, S, const WORDS: usize> {
    pub stamps: S,
    pub region: &'a Region,
    /// Below 1,536.
    pub records: u32,
    /// The most that may be live. The rest serve as drafts.
    pub limit: u32,
}

impl<S: Stamps, const WORDS: usize> Table<'_, S, WORDS> {
    /// Column 0 holds the states. A search reads only that and the next, so each is contiguous.
    fn cell(&self, column: usize, index: u32) -> &AtomicU64 {
        self.region.u64(HEAD_BYTES + (column as u64 * u64::from(self.records) + u64::from(index)) * 8)
    }

    fn head(&self) -> Head {
        let head = self.region.u64(0).load(Acquire);
        Head(if (HEAD.stamp_in)(head).is_none() { head } else { self.stamps.peek(self.region.u64(0), HEAD) })
    }

    /// The state of a record at `head` or later.
    fn state(&self, head: Head, index: u32) -> State {
        let news = head.news().find(|&(named, _)| named == index);
        news.map_or_else(|| State(self.cell(0, index).load(Acquire)), |(_, state)| state)
    }

    fn is_still(&self, index: u32, state: State) -> bool {
        self.state(self.head(), index) == state
    }

    /// Replaces `head` with `next`, unless somebody else has changed it.
    fn advance(&self, head: Head, next: Head) -> bool {
        self.advance_by(head, next, plainly) == Ok(true)
    }

    fn advance_by(
        &self,
        head: Head,
        next: Head,
        exchange: impl FnOnce(sharing::Change<'_>) -> Result<bool, Error>,
    ) -> Result<bool, Error> {
        for (index, state) in head.news().filter(|&(index, _)| index < self.records) {
            let old = self.cell(0, index).load(Acquire);
            if self.head() != head {
                return Ok(false);
            }
            if old != state.0 {
                // Fails only if another helper was first.
                let _ = self.cell(0, index).compare_exchange(old, state.0, Release, Relaxed);
            }
        }
        self.stamps.finish(self.region.u64(0), HEAD);
        exchange(sharing::Change::new(self.region.u64(0), head.0, next.0))
    }

    /// The contents of a record, unless it has left `state`.
    fn read(&self, index: u32, state: State) -> Option<[u32; WORDS]> {
        let record = std::array::from_fn(|word| self.cell(1 + word, index).load(Acquire) as u32);
        self.is_still(index, state).then_some(record)
    }

    /// Fills in a draft, unless it is taken away.
    fn write(&self, index: u32, draft: State, record: &[u32; WORDS]) {
        for (word, &value) in record.iter().enumerate() {
            let written = self.cell(1 + word, index).fetch_update(Release, Acquire, |old| {
                let tag = (old >> u32::BITS) + 1;
                self.is_still(index, draft).then_some(tag << u32::BITS | u64::from(value))
            });
            if written.is_err() {
                return;
            }
        }
    }

    /// A record with this key that was live during the call. To find none proves something only if
    /// `head` has not changed since.
    fn search(&self, head: Head, key: &[u32]) -> Option<(u32, [u32; WORDS])> {
        (0..self.records).find_map(|index| {
            let state = self.state(head, index);
            let likely = state.phase() == LIVE && self.cell(1, index).load(Acquire) as u32 == key[0];
            let record = likely.then(|| self.read(index, state))??;
            record.starts_with(key).then_some((index, record))
        })
    }

    pub fn get(&self, key: &[u32]) -> Option<[u32; WORDS]> {
        loop {
            let head = self.head();
            let found = self.search(head, key);
            if found.is_some() || self.head() == head {
                return found.map(|(_, record)| record);
            }
        }
    }

    /// The record to claim: a free one, or else the oldest draft.
    fn spare(&self, head: Head) -> Option<u32> {
        let states = || (0..self.records).map(|index| (index, self.state(head, index)));
        let drafts = states().filter(|(_, state)| state.phase() != LIVE);
        states()
            .find(|(_, state)| state.phase() == FREE)
            .or_else(|| drafts.max_by_key(|(_, state)| (head.time() | DRAFT).wrapping_sub(state.0)))
            .map(|(index, _)| index)
    }

    fn is_full(&self, head: Head) -> bool {
        (0..self.records).filter(|&index| self.state(head, index).phase() == LIVE).count()
            >= self.limit as usize
    }

    /// Changes the record of `key` as `decide` says, in one step, and returns the one that was
    /// there. `decide` always puts the same record. `exchange` makes each try at that step.
    pub fn update(
        &self,
        key: &[u32],
        decide: impl Fn(Option<&[u32; WORDS]>) -> Change<[u32; WORDS]>,
        mut exchange: impl FnMut(sharing::Change<'_>) -> Result<bool, Error>,
    ) -> Result<Option<[u32; WORDS]>, Error> {
        let mut draft = None;
        let outcome = loop {
            let mut head = self.head();
            let (old, found) = self.search(head, key).unzip();
            let outcome = match decide(found.as_ref()) {
                Change::Put(_) if old.is_none() && self.is_full(head) => Err(Error::TooManyRoots),
                Change::Put(record) => {
                    let held = draft.filter(|&(index, state)| self.state(head, index) == state);
                    let Some(index) = held.map(|(index, _)| index).or_else(|| self.spare(head)) else {
                        if self.head() == head {
                            break Err(Error::Damaged);
                        }
                        continue;
                    };
                    if held.is_none() {
                        let claimed = head.next(Some((index, DRAFT)), None);
                        if !self.advance(head, claimed) {
                            continue;
                        }
                        head = claimed;
                        let state = State(head.time() | DRAFT);
                        draft = Some((index, state));
                        self.write(index, state, &record);
                    }
                    // Taking the draft away would have changed the head.
                    match self.advance_by(head, head.next(Some((index, LIVE)), old), &mut exchange) {
                        Ok(true) => return Ok(found),
                        Ok(false) => continue,
                        Err(error) => break Err(error),
                    }
                }
                Change::Remove if old.is_some() => {
                    match self.advance_by(head, head.next(None, old), &mut exchange) {
                        Ok(false) => continue,
                        removed => break removed.map(|_| found),
                    }
                }
                Change::Keep if old.is_some() => break Ok(found),
                Change::Keep | Change::Remove => Ok(None),
            };
            if self.head() == head {
                break outcome;
            }
        };
        if let Some((index, state)) = draft {
            self.abandon(index, state);
        }
        outcome
    }

    fn abandon(&self, index: u32, draft: State) {
        loop {
            let head = self.head();
            if self.state(head, index) != draft || self.advance(head, head.next(None, Some(index))) {
                return;
            }
        }
    }

    /// The records that were live at one moment.
    pub fn snapshot(&self) -> Vec<[u32; WORDS]> {
        // A new try reads only what has changed, so that it fits between two changes.
        let mut known: Vec<Option<(State, [u32; WORDS])>> = vec![None; self.records as usize];
        loop {
            let head = self.head();
            for (index, entry) in (0..).zip(&mut known) {
                let state = self.state(head, index);
                if state.phase() != LIVE {
                    *entry = None;
                } else if entry.as_ref().is_none_or(|(seen, _)| *seen != state) {
                    *entry = self.read(index, state).map(|record| (state, record));
                }
            }
            if self.head() == head {
                return known.into_iter().flatten().map(|(_, record)| record).collect();
            }
        }
    }

    /// Whether the head and the states hold values that this code writes.
    pub fn is_sound(&self) -> bool {
        // Relaxed: each word is judged alone.
        self.head().news().all(|(index, _)| index < self.records)
            && (0..self.records).all(|index| State(self.cell(0, index).load(Relaxed)).phase() <= LIVE)
    }
}
