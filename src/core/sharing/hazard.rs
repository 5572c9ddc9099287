//! Hazards: each names one block that a process is reading, and keeps it from being disposed of.
//!
//! A reader publishes a hazard and then checks that the block is still in the structure. Whoever took
//! it out fences and then scans the hazards, so one of them sees the other.

use super::Sharing;
use crate::core::cache::Caller;
use crate::core::error::Error;
use crate::core::format::Process;
use crate::core::platform::Platform;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, prefetch_pair};

// A hazard's word is 0, or has the offset in bits 0-39, the process in bits 40-55, and three flags.
pub(super) const OFFSET: u64 = (1 << PROCESS_SHIFT) - 1;
pub(super) const PROCESS_SHIFT: u32 = 40;
/// The block is retired and should go soon, so whoever clears the hazard flushes.
pub(super) const AWAITED: u64 = 1 << 56;

/// Why a hazard stays although no call or handle has it. It is found again by its block.
#[derive(Clone, Copy)]
#[repr(u64)]
pub enum Parked {
    Hold = 1 << 57,
    Guard = 1 << 58,
}

pub(super) fn process_of(word: u64) -> Option<Process> {
    Process::new((word >> PROCESS_SHIFT) as u16)
}

fn naming(me: Process, offset: u64) -> u64 {
    u64::from(me.id()) << PROCESS_SHIFT | offset & OFFSET
}

/// A published hazard. It has no destructor, since a kill runs none: its process must `unprotect` it.
#[must_use]
pub struct Hazard<'a>(&'a AtomicU64);

impl<'a, P: Platform> Sharing<'a, P> {
    #[inline(always)]
    fn publish(&self, row: u32, word: u64) -> Option<Hazard<'a>> {
        // SeqCst: pairs with the fence in `scan`, through the caller's next `read`.
        let take = |hazard: &&AtomicU64| {
            hazard.load(Relaxed) == 0 && hazard.compare_exchange(0, word, SeqCst, Relaxed).is_ok()
        };
        self.row(row).hazards.iter().find(take).map(Hazard)
    }

    /// Names the block at `offset`. It is safe once the caller has then seen it in a structure.
    #[inline(always)]
    pub fn protect(&self, caller: Caller, offset: u64) -> Result<Hazard<'a>, Error> {
        // It arrives while the hazard is published.
        prefetch_pair(self.word(offset));
        self.first_row(caller, |row| self.publish(row, naming(caller.process, offset)))
    }

    /// Calls `read`, which loads with SeqCst, and protects the block that `block_of` finds in the
    /// result, unless that is 0.
    #[inline(always)]
    pub fn read_protected(
        &self,
        caller: Caller,
        read: impl Fn() -> u64,
        block_of: impl Fn(u64) -> u64,
    ) -> Result<(u64, Option<Hazard<'a>>), Error> {
        let mut value = read();
        while block_of(value) != 0 {
            let hazard = self.protect(caller, block_of(value))?;
            let again = read();
            if block_of(again) == block_of(value) {
                return Ok((again, Some(hazard)));
            }
            self.unprotect(caller, hazard);
            value = again;
        }
        Ok((value, None))
    }

    /// The caller is of the process that published it, and has no lease.
    #[inline(always)]
    pub fn unprotect(&self, caller: Caller, hazard: Hazard<'_>) {
        // AcqRel: pairs with `scan`. The reads of the block precede its freeing, and a flush follows the asking.
        if hazard.0.swap(0, AcqRel) & AWAITED != 0 {
            self.flush_all(caller);
        }
    }

    /// Whether a hazard may stay for long: it is in the caller's own row, and not the last there.
    /// So those that stay never crowd out those of calls.
    #[inline(always)]
    pub fn may_keep(&self, caller: Caller, hazard: &Hazard<'_>) -> bool {
        let own = self.home(caller).map_or(&[][..], |home| &self.row(home).hazards);
        own.split_last()
            .is_some_and(|(_, first)| first.as_ptr_range().contains(&std::ptr::from_ref(hazard.0)))
    }

    /// Leaves a hazard to the process, for `unpark`.
    #[inline]
    pub fn park(&self, hazard: Hazard<'_>, why: Parked) {
        // Release: pairs with `unpark`.
        hazard.0.fetch_or(why as u64, Release);
    }

    /// Whether the caller's process has parked a hold on `offset`.
    pub fn has_parked(&self, caller: Caller, offset: u64) -> bool {
        let parked = naming(caller.process, offset) | Parked::Hold as u64;
        // Relaxed: the caller's own hold is ordered before this call.
        let has_it =
            |row: u32| self.row(row).hazards.iter().any(|hazard| hazard.load(Relaxed) & !AWAITED == parked);
        self.home(caller).is_ok_and(has_it) || (0..self.used()).any(has_it)
    }

    /// Takes back a parked hazard on `offset` from the caller's own row or, if `anywhere`, from any.
    #[inline]
    pub fn unpark(&self, caller: Caller, offset: u64, why: Parked, anywhere: bool) -> Option<Hazard<'a>> {
        let parked = naming(caller.process, offset) | why as u64;
        // Acquire: follows the thread that parked it.
        let take = |hazard: &&AtomicU64| {
            hazard
                .fetch_update(Acquire, Relaxed, |word| {
                    (word & !AWAITED == parked).then_some(word & !(why as u64))
                })
                .is_ok()
        };
        let rows =
            if anywhere { 0..self.used() } else { self.home(caller).map_or(0..0, |home| home..home + 1) };
        rows.flat_map(|row| &self.row(row).hazards).find(take).map(Hazard)
    }

    /// Each hazard that is published, and its word.
    pub(super) fn hazards(&self) -> impl Iterator<Item = (&'a AtomicU64, u64)> + use<'a, P> {
        // Acquire: pairs with `unprotect`.
        let all = self.rows().flat_map(|(_, row)| &row.hazards).map(|hazard| (hazard, hazard.load(Acquire)));
        all.filter(|&(_, word)| word != 0)
    }
}
