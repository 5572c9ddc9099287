//! Taking cached blocks back from seats, without the help of their threads.
//!
//! A thief marks a seat `Asked` and issues a heavy fence. If the seat is then not busy, its thread
//! cannot enter without seeing the mark, and the thief may hold it. If it is busy, the thread
//! empties it on its next call. A thief holds one seat at a time, so a stopped one hides no more.

use std::num::NonZeroU32;

use super::bin::Bin;
use super::process::Process;
use super::seat::{Access, Claim, Seat};
use super::span::Home;
use super::{Caller, Core, Platform};
use crate::sync::Ordering::Acquire;

/// Seats per heavy fence: few enough to remember on a signal handler's stack.
const BATCH: usize = 128;

/// The threads that a heavy fence covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// Those of the calling process. It takes microseconds.
    Process,
    /// Those of every process. It takes milliseconds.
    Machine,
}

/// What is still cached after a round of stealing, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Leftover {
    None,
    /// Only what calls in flight hold.
    InUse,
    /// Also what a wider fence would bring.
    OutOfReach,
}

impl<P: Platform> Core<P> {
    /// Asks for every seat, and empties those within `reach` whose thread is not inside.
    pub(super) fn steal_all(&self, caller: Caller, reach: Reach) -> Leftover {
        self.counted(caller.process, || {
            if let Some(own) = caller.seat {
                self.seize(caller.process, own, self.load_claim(own));
            }
            // Asking all of them first lets running threads hand over during the first fence.
            let asked = self.seats().filter(|&seat| self.ask(seat).access() != Access::Empty).count();
            let batches = (0..self.seats_used() as usize).step_by(BATCH).filter(|_| asked > 0);
            batches
                .map(|first| self.steal_batch(caller.process, first, reach))
                .max()
                .unwrap_or(Leftover::None)
        })
    }

    /// Returns the seat's claim, which is then not `Open`.
    fn ask(&self, seat: Seat) -> Claim {
        loop {
            let claim = self.load_claim(seat);
            let asked = claim.with(Access::Asked, None);
            match claim.access() {
                Access::Open if self.swap_claim(seat, claim, asked) => return asked,
                Access::Open => {}
                _ => return claim,
            }
        }
    }

    fn tenant_of(&self, seat: Seat) -> Option<Process> {
        // Acquire: keeps this after the read of the claim, which any later tenant changes.
        self.process(self.tenant(seat).load(Acquire).into())
    }

    fn steal_batch(&self, thief: Process, first: usize, reach: Reach) -> Leftover {
        let seats = || self.seats().skip(first).take(BATCH);
        // The tags of the claims that the fence will follow.
        let mut tags = [None::<NonZeroU32>; BATCH];
        let (mut needed, mut leftover) = (None, Leftover::None);
        for (seat, tag) in seats().zip(&mut tags) {
            let claim = self.load_claim(seat);
            let Some(tenant) = self.tenant_of(seat).filter(|_| claim.access() != Access::Empty) else {
                continue;
            };
            if tenant != thief && self.reap(thief, tenant)
                || claim.access() != Access::Asked
                || self.is_busy(seat)
            {
                continue;
            }
            let distance = if tenant == thief { Reach::Process } else { Reach::Machine };
            if distance <= reach {
                (*tag, needed) = (Some(claim.short_tag()), needed.max(Some(distance)));
            } else {
                leftover = Leftover::OutOfReach;
            }
        }
        // Pairs with the light fence in `enter`.
        let fenced = needed.is_some_and(|reach| self.platform.heavy_fence(reach));
        for (seat, tag) in seats().zip(tags) {
            let claim = self.load_claim(seat);
            let seized = fenced && tag == Some(claim.short_tag()) && self.seize(thief, seat, claim);
            if !seized && claim.access() != Access::Empty {
                leftover = leftover.max(Leftover::InUse);
            }
        }
        leftover
    }

    /// Empties a seat that is still at `claim` and not busy. The caller is counted, and knows that
    /// the presence is current: it has fenced since it read `claim`, or the seat's thread is itself or dead.
    pub(super) fn seize(&self, thief: Process, seat: Seat, claim: Claim) -> bool {
        let held = claim.with(Access::Held, Some(thief));
        if !matches!(claim.access(), Access::Open | Access::Asked)
            || self.is_busy(seat)
            || !self.swap_claim(seat, claim, held)
        {
            return false;
        }
        // Nothing may go back into the bins.
        let home = Home { seat: None, ..self.home(Some(seat)) };
        for (order, bin) in self.bins(seat) {
            self.spill(home, bin, order, 0);
        }
        self.disown_currents(home);
        self.swap_claim(seat, held, held.with(Access::Empty, None))
    }

    /// Returns all but `keep` blocks of a bin to the tier below.
    pub(super) fn spill(&self, home: Home, bin: Bin, order: u32, keep: u32) {
        let len = bin.len();
        if len > keep {
            bin.set_len(keep);
            self.give(home, order, bin.blocks(keep..len));
        }
    }
}
