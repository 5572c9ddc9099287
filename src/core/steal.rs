//! Taking cached blocks back from seats, without the help of their threads.
//!
//! A thief marks a seat `Asked` and issues a heavy fence. If the seat is then not busy, its thread
//! cannot enter without seeing the mark, and the thief may hold it. If it is busy, the thread
//! empties it on its next call. A thief holds one seat at a time, so a stopped one hides no more.

use super::bin::Bin;
use super::process::Process;
use super::seat::{Access, Claim, Seat};
use super::span::Home;
use super::{Caller, Core, Platform};
use crate::sync::Ordering::{Acquire, Relaxed};

/// Seats per heavy fence: few enough to remember on a signal handler's stack.
const BATCH: usize = 16;

impl<P: Platform> Core<P> {
    /// Empties every seat whose thread is not in it. Returns whether all seats are empty.
    pub(super) fn steal_all(&self, caller: Caller) -> bool {
        self.counted(caller.process, || {
            if let Some(own) = caller.seat {
                self.seize(caller.process, own, self.load_claim(own));
            }
            let mut asked = self.seats().filter_map(|seat| Some((seat, self.ask(seat)?))).peekable();
            let mut all_empty = true;
            while asked.peek().is_some() {
                all_empty &= self.steal_batch(caller.process, std::array::from_fn(|_| asked.next()));
            }
            all_empty
        })
    }

    /// Asks for a seat. Returns its claim, or `None` if it is empty.
    fn ask(&self, seat: Seat) -> Option<Claim> {
        loop {
            let claim = self.load_claim(seat);
            let asked = claim.with(Access::Asked, None);
            match claim.access() {
                Access::Empty => return None,
                Access::Open if self.swap_claim(seat, claim, asked) => return Some(asked),
                Access::Open => {}
                Access::Asked | Access::Held => return Some(claim),
            }
        }
    }

    fn steal_batch(&self, thief: Process, batch: [Option<(Seat, Claim)>; BATCH]) -> bool {
        // Pairs with the light fence in `enter`.
        let fenced = self.platform.heavy_fence();
        let mut all_empty = true;
        for (seat, claim) in batch.into_iter().flatten() {
            if !(fenced && self.seize(thief, seat, claim)) {
                // A seat stays busy for good if its thread died in it.
                if let Some(tenant) = self.process(self.tenant(seat).load(Acquire).into()) {
                    self.reap(thief, tenant);
                }
                all_empty &= self.load_claim(seat).access() == Access::Empty;
            }
        }
        all_empty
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
            self.give(home, order, (keep..len).map(move |index| bin.slot(index).load(Relaxed)));
        }
    }
}
