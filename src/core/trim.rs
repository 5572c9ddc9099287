//! Returning free pages to the system while others allocate.
//!
//! The trimmer claims one piece of free memory at a time, like any caller, so nobody can be handed
//! a page that is about to lose its backing.

use super::Core;
use super::cache::Caller;
use super::format::Unit;
use super::platform::{Platform, Reach};
use super::tree::{Depth, Rank};
use crate::shape::PIECE_ORDER;

impl<P: Platform> Core<P> {
    /// Takes back the caches and releases every free unit. `progress` gets the units done and in all.
    pub fn trim_all(&self, caller: Caller, progress: impl FnMut(u64, u64)) {
        self.reaper().steal_all(caller, Reach::Machine);
        self.reaper().reap_holders(caller.process);
        self.trim(caller, Depth::All, progress);
    }

    pub(super) fn trim(&self, caller: Caller, depth: Depth, mut progress: impl FnMut(u64, u64)) {
        self.caches.coalesce(caller);
        let reached = self.backing().below_frontier();
        let mut unit = Unit(reached.start);
        while unit.0 < reached.end {
            let next = self.processes().counted(caller.process, || {
                match self.spans().tree().claim_at(unit, Rank(PIECE_ORDER)) {
                    Ok(rank) => {
                        let end = unit.0 + (1 << rank.0);
                        let released = self.backing().release_pages(unit.0..end.min(reached.end), depth);
                        self.spans().tree().release(unit, rank);
                        released.then_some(Unit(end))
                    }
                    Err(next) => Some(next),
                }
            });
            let Some(next) = next else { return };
            unit = next;
            progress((unit.0.min(reached.end) - reached.start).into(), reached.len() as u64);
        }
    }
}
