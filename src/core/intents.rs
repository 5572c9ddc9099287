//! Intents: what the calls in flight are working on, said where every process can read it.
//!
//! A call takes a row of the table, names its purpose and subject, and gives the row up when it is
//! done. Nobody waits for a row. Others read the table to tell units that are in someone's hands
//! from units that a kill has lost, to keep a record from being used again while someone works on
//! it, and to know that the stacks of free runs are exact.

use std::ops::Range;

use super::format::{Header, IntentRow, Process, ProcessRow, Table, header};
use super::platform::Platform;
use super::store::Store;
use crate::shape::INTENTS;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::fence;

/// A set of purposes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Purpose(u8);

impl Purpose {
    /// The subject is a range of units that the call may have taken from the tree.
    pub const UNITS: Self = Self(1);
    /// The stacks of free runs may lag behind the tree.
    pub const INDEX: Self = Self(2);
    /// The call is returning pages to the system. The subject is the free units that it takes for that.
    pub const TRIM: Self = Self(4);
    /// A request is waiting for the trimmers.
    pub const WAIT: Self = Self(8);
    /// The subject is a process that the call is cleaning up after.
    pub const REAP: Self = Self(16);
    /// The subject is a set of colours, whose caches must stay closed.
    pub const SWEEP: Self = Self(32);
    /// The subject is an owner and its block, which the call is resizing.
    pub const BORROW: Self = Self(64);

    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// Bits 0-15 the process or 0, bits 16-23 the purpose, then a tag that every update advances.
#[derive(Clone, Copy)]
struct State(u64);

impl State {
    fn process(self) -> Option<Process> {
        Process::new(self.0 as u16)
    }

    fn has(self, purpose: Purpose) -> bool {
        (self.0 >> 16) as u8 & purpose.0 != 0
    }

    fn with(self, id: u16, purpose: Purpose) -> u64 {
        (self.0 | 0xff_ffff).wrapping_add(1) | u64::from(purpose.0) << 16 | u64::from(id)
    }
}

/// A call's announcement. It has no destructor, since a kill runs none: the call must `end` it.
#[must_use]
pub struct Intent<'a> {
    /// `None` if no row was vacant, and the call is only counted in its process's record.
    row: Option<&'a IntentRow>,
    record: &'a ProcessRow,
    process: Process,
}

impl Intent<'_> {
    /// Says something else. The call has no more use for what it said before, or says it again.
    pub fn change(&self, purpose: Purpose, subject: u64) {
        if let Some(row) = self.row {
            // Release: pairs with the Acquire loads in `find`, which then see what the call has done.
            row.subject.store(subject, Release);
            row.state.store(State(row.state.load(Relaxed)).with(self.process.id(), purpose), Release);
        }
    }

    pub fn end(self) {
        // Release: as in `change`.
        match self.row {
            Some(row) => row.state.store(State(row.state.load(Relaxed)).with(0, Purpose(0)), Release),
            None => _ = self.record.unannounced.fetch_sub(1, Release),
        }
    }
}

/// A range of units as a subject.
pub fn subject_of(units: &Range<u32>) -> u64 {
    u64::from(units.end) << 32 | u64::from(units.start)
}

/// The inverse of `subject_of`.
pub fn units_of(subject: u64) -> Range<u32> {
    subject as u32..(subject >> 32) as u32
}

/// Owns the table of intents, and each process's count of calls that found it full.
pub struct Intents {
    header: Table<Header>,
    rows: Table<IntentRow>,
    records: Table<ProcessRow>,
}

impl Intents {
    /// # Safety
    /// The result is used only while `store` lives.
    pub unsafe fn new<P: Platform>(store: &Store<P>) -> Self {
        let layout = store.layout();
        // SAFETY: the header and tables of the layout, whose store the caller keeps.
        unsafe {
            Self {
                header: store.table(0..header::BYTES),
                rows: store.table(layout.intents.bytes()),
                records: store.table(layout.processes.bytes()),
            }
        }
    }

    #[inline]
    pub fn used(&self) -> u32 {
        // Acquire: pairs with the exchange in `take_row`, after the row is backed.
        self.header.first().intents.load(Acquire).min(INTENTS.into()) as u32
    }

    #[inline]
    fn rows(&self) -> impl Iterator<Item = (&IntentRow, State)> {
        // Acquire: pairs with the Release stores of `Intent`.
        (0..self.used()).map(|index| self.rows.row(index)).map(|row| (row, State(row.state.load(Acquire))))
    }

    /// The row has no purpose yet, or its last user's subject would count as the caller's.
    fn take_row<P: Platform>(&self, store: &Store<P>, me: Process) -> Option<&IntentRow> {
        loop {
            let used = self.used();
            let vacant = self.rows().find(|(row, state)| {
                // Relaxed: `rows` has acquired this very state, and the subject follows with Release.
                state.process().is_none()
                    && row
                        .state
                        .compare_exchange(state.0, state.with(me.id(), Purpose(0)), Relaxed, Relaxed)
                        .is_ok()
            });
            if let Some((row, _)) = vacant {
                return Some(row);
            }
            if used == INTENTS {
                return None;
            }
            store.reserve(store.layout().intents.rows(used..used + 1)).ok()?;
            // Release: pairs with the Acquire in `used`.
            self.header.first().intents.fetch_max(u64::from(used) + 1, Release);
        }
    }

    /// Announces work on units. If no row is to be had, the call counts as holding all of them.
    pub fn begin<P: Platform>(
        &self,
        store: &Store<P>,
        me: Process,
        purpose: Purpose,
        subject: u64,
    ) -> Intent<'_> {
        let intent =
            Intent { row: self.take_row(store, me), record: self.records.row(me.id() - 1), process: me };
        if intent.row.is_none() {
            // Relaxed: the next update publishes it, to `unannounced`.
            intent.record.unannounced.fetch_add(1, Relaxed);
            // Release: as in `Intent::change`. What the call writes next has Release too.
            self.header.first().unannounced.fetch_add(1, Release);
        }
        intent.change(purpose, subject);
        intent
    }

    /// Announces work that others must keep away from, or gives `None` if no row is to be had. Of
    /// this caller and one that writes a word and then calls `fence` and `find`, one sees the other.
    pub fn publish<P: Platform>(
        &self,
        store: &Store<P>,
        me: Process,
        purpose: Purpose,
        subject: u64,
    ) -> Option<Intent<'_>> {
        let row = Some(self.take_row(store, me)?);
        let intent = Intent { row, record: self.records.row(me.id() - 1), process: me };
        intent.change(purpose, subject);
        // Pairs with the fence before `find`.
        fence(SeqCst);
        Some(intent)
    }

    /// The process and subject of each call with `purpose`.
    pub fn find(&self, purpose: Purpose) -> impl Iterator<Item = (Process, u64)> {
        let wanted = self.rows().filter(move |(_, state)| state.has(purpose));
        // Acquire: pairs with the Release stores of the subject.
        wanted.filter_map(|(row, state)| Some((state.process()?, row.subject.load(Acquire))))
    }

    /// A number that changes whenever a call with `purpose` comes, goes or takes a step; 0 for none.
    pub fn fingerprint(&self, purpose: Purpose) -> u64 {
        self.rows()
            .filter(|(_, state)| state.has(purpose))
            .fold(0, |sum, (_, state)| sum.wrapping_add(state.0))
    }

    /// The process of each intent.
    pub fn processes(&self) -> impl Iterator<Item = Process> {
        self.rows().filter_map(|(_, state)| state.process())
    }

    /// A number that rises whenever any intent begins, changes or ends.
    pub fn version(&self) -> u64 {
        self.rows().fold(0, |sum, (_, state)| sum.wrapping_add(state.0))
    }

    /// A number that also rises with each call that has no row, or `None` while one may be changing the tree.
    #[inline]
    pub fn index_version(&self) -> Option<u64> {
        self.rows().try_fold(self.unannounced()?, |sum, (_, state)| {
            (!state.has(Purpose::INDEX)).then(|| sum.wrapping_add(state.0))
        })
    }

    /// How many calls have had no row, or `None` while one of them is in flight.
    #[inline]
    fn unannounced(&self) -> Option<u64> {
        let header = self.header.first();
        // Acquire: pairs with the Release in `begin`, which follows the process's joining and its count.
        let calls = header.unannounced.load(Acquire);
        let mut records = (0..if calls == 0 { 0 } else { header.processes.load(Relaxed) }).take(1 << 15);
        // Acquire: pairs with the Release in `end` and in `forget`.
        records.all(|index| self.records.row(index).unannounced.load(Acquire) == 0).then_some(calls)
    }

    /// The first stretch of `units` that no call names. If there is none, it is empty and at their end.
    pub fn first_unnamed(&self, mut units: Range<u32>) -> Range<u32> {
        let named = || self.find(Purpose::UNITS).map(|(_, subject)| units_of(subject));
        while let Some(held) = named().find(|held| !units.is_empty() && held.contains(&units.start)) {
            units.start = held.end.min(units.end);
        }
        units.start
            ..named().map(|held| held.start).filter(|&start| start > units.start).fold(units.end, u32::min)
    }

    /// Whether a call may have any of `units` in hand.
    pub fn may_hold(&self, units: &Range<u32>) -> bool {
        let overlaps = |held: Range<u32>| held.start < units.end && units.start < held.end;
        self.find(Purpose::UNITS).any(|(_, subject)| overlaps(units_of(subject)))
            || self.unannounced().is_none()
    }

    /// Ends the intents of a process that is dead. The caller keeps its id from being used again.
    pub fn forget(&self, dead: Process) {
        self.vacate_rows(dead, || true);
        // Release: stands in for the dead calls' `end`.
        self.records.row(dead.id() - 1).unannounced.store(0, Release);
    }

    /// Vacates each row of `dead` for which `is_still_dead` holds after the row was read.
    pub fn vacate_rows(&self, dead: Process, is_still_dead: impl Fn() -> bool) {
        for (row, state) in self.rows().filter(|(_, state)| state.process() == Some(dead) && is_still_dead())
        {
            // Release: stands in for the dead call's `end`.
            let _ = row.state.compare_exchange(state.0, state.with(0, Purpose(0)), Release, Relaxed);
        }
    }
}
