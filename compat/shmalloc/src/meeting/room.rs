//! The barrier of an active set.
//!
//! Each set has a *room* in a hash table, for good. Where threads may make calls side by side, each `sync` array
//! of a set has its own. All accesses are SeqCst: the last to arrive sees what the others wrote, and they see what
//! it wrote.

use std::ffi::c_int;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::{Meeting, Sleepers};

pub const ROOMS: usize = 1 << 15;

// The fields of a room's state. `Sleepers` has the lowest bit.
const VERDICT: u64 = 2;
/// It flips with each meeting. No other can end before all have seen that, since it needs them all.
const ROUND: u64 = 4;
const ARRIVALS: u32 = 32;
/// The sum of a hash of each member's terms.
const TERMS: u32 = 45;

#[repr(C, align(64))]
pub struct Room {
    /// A hash of what the room is for, or 0.
    key: AtomicU64,
    state: AtomicU64,
}

/// Some PEs that lie a power of two apart.
#[derive(Clone, Copy)]
pub struct ActiveSet {
    start: usize,
    log_stride: u32,
    size: usize,
}

impl ActiveSet {
    /// `None` unless it has a PE, and all lie within a job of `pes`.
    #[inline]
    pub fn new(start: c_int, log_stride: c_int, size: c_int, pes: usize) -> Option<Self> {
        let log_stride = u32::try_from(log_stride).ok().filter(|&log| log < 32)?;
        let set = Self { start: start.try_into().ok()?, log_stride, size: size.try_into().ok()? };
        (set.pe(set.size.checked_sub(1)?) < pes).then_some(set)
    }

    pub fn size(self) -> usize {
        self.size
    }

    pub fn pe(self, rank: usize) -> usize {
        self.start + (rank << self.log_stride)
    }

    pub fn rank_of(self, pe: usize) -> Option<usize> {
        Some(pe.checked_sub(self.start)? >> self.log_stride)
            .filter(|&rank| rank < self.size && self.pe(rank) == pe)
    }
}

pub enum Outcome {
    /// With what the last to arrive has found.
    Met(bool),
    Mismatch,
    NoRoom,
}

fn mix(hash: u64, word: usize) -> u64 {
    let product = (hash ^ word as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ product >> 29
}

impl Meeting {
    /// From now on, threads may make collective calls side by side. All PEs must say so, or none.
    pub fn allow_threads(&self) {
        self.has_threads.store(true, Relaxed);
    }

    fn room(&self, set: ActiveSet, sync: usize) -> Option<&Room> {
        let lane = if self.has_threads.load(Relaxed) { sync } else { 0 };
        let key = mix(mix(0, set.start << 32 | set.size << 8 | set.log_stride as usize), lane).max(1);
        let mut rooms = (0..ROOMS).map(|probe| &self.table.rooms[((key >> 40) as usize + probe) % ROOMS]);
        rooms.find(|room| match room.key.load(SeqCst) {
            0 => room.key.compare_exchange(0, key, SeqCst, SeqCst).unwrap_or_else(|found| found ^ key) == 0,
            found => found == key,
        })
    }

    /// Waits for the set. If all have come with the same `sync` and `terms`, the last runs `last` before any goes on.
    pub fn gather(
        &self,
        set: ActiveSet,
        sync: usize,
        terms: &[usize],
        last: impl FnOnce() -> bool,
    ) -> Outcome {
        if set.size == 1 {
            return Outcome::Met(last());
        }
        let Some(Room { state, .. }) = self.room(set, sync) else { return Outcome::NoRoom };
        let hash = terms.iter().fold(mix(1, sync), |hash, &term| mix(hash, term));
        let mine = hash >> TERMS << TERMS | 1 << ARRIVALS;
        let before = state.fetch_add(mine, SeqCst);
        if (before >> ARRIVALS) as usize % (1 << (TERMS - ARRIVALS)) + 1 < set.size {
            let gone = || (0..set.size).map(|rank| set.pe(rank)).find(|&pe| self.has_left(pe));
            let after = self.wait_on(Sleepers(state), 0, |now| (now ^ before) & ROUND != 0, gone);
            return Outcome::Met(after & VERDICT != 0);
        }
        if before >> ARRIVALS != mine.wrapping_mul(set.size as u64 - 1) >> ARRIVALS {
            return Outcome::Mismatch;
        }
        let verdict = last();
        Sleepers(state).wake(state.swap((!before & ROUND) | (u64::from(verdict) * VERDICT), SeqCst), 0);
        Outcome::Met(verdict)
    }
}
