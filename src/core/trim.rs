//! Returning free pages to the system while others allocate.
//!
//! The trimmer claims one piece of free memory at a time, like any caller, so nobody can be handed
//! a page that is about to lose its backing.

use std::ops::Range;

use super::backing::Side;
use super::node::Rank;
use super::steal::Reach;
use super::unit::Unit;
use super::{Caller, Core, Platform};
use crate::shape::PIECE_ORDER;
use crate::sync::Ordering::{Relaxed, Release};

/// Which free pieces to release.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Those that the descriptors show as backed.
    Recorded,
    /// All below the frontier, which includes what prefaulting backed without a record.
    All,
}

impl<P: Platform> Core<P> {
    /// Takes back the caches and releases every free unit. `progress` gets the units done and in all.
    pub fn trim_all(&self, caller: Caller, progress: impl FnMut(u64, u64)) {
        self.steal_all(caller, Reach::Machine);
        self.reap_holders(caller.process);
        self.trim(caller, Depth::All, progress);
    }

    pub(super) fn trim(&self, caller: Caller, depth: Depth, mut progress: impl FnMut(u64, u64)) {
        self.tidy(caller);
        let reached = self.reached();
        let mut unit = Unit(reached.start);
        while unit.0 < reached.end {
            let next = self.counted(caller.process, || match self.claim_at(unit, Rank(PIECE_ORDER)) {
                Ok(rank) => {
                    let end = unit.0 + (1 << rank.0);
                    let released = self.release_pages(unit.0..end.min(reached.end), depth);
                    self.release(unit, rank);
                    released.then_some(Unit(end))
                }
                Err(next) => Some(next),
            });
            let Some(next) = next else { return };
            unit = next;
            progress((unit.0.min(reached.end) - reached.start).into(), reached.len() as u64);
        }
    }

    /// False if nothing can be released in this heap.
    ///
    /// The descriptors are Relaxed: the claim and release of the piece order them.
    fn release_pages(&self, piece: Range<u32>, depth: Depth) -> bool {
        let units = || piece.clone().map(Unit);
        let recorded = |unit: Unit| self.backed(unit).load(Relaxed) | self.tables(unit).load(Relaxed) != 0;
        if depth == Depth::Recorded && !units().any(recorded) {
            return true;
        }
        if !self.platform.may_release() {
            return false;
        }
        // The records go first and `dirty` last, so a kill leaves them too cautious, never too bold.
        let mut tables = [0; 1 << PIECE_ORDER];
        for (unit, old) in units().zip(&mut tables) {
            *old = self.tables(unit).load(Relaxed);
            // Release: ordered before the system calls below.
            self.backed(unit).store(0, Release);
            self.tables(unit).store(0, Release);
        }
        if self.platform.has_readers() {
            // One of them may be in these tables, and reading a hole on a full tmpfs raises SIGBUS.
            units().zip(tables).for_each(|(unit, old)| self.tables(unit).store(old, Release));
        } else {
            for table in Side::ALL.into_iter().flat_map(|side| self.side_tables(side)) {
                self.platform.release(table.rows(piece.clone()));
            }
        }
        let zeroed = self.platform.release(self.layout.data_of(piece.clone()));
        if zeroed {
            units().for_each(|unit| self.dirty(unit).store(0, Relaxed));
        }
        zeroed
    }
}
