//! Waiting for a variable, and noticing that no PE is left to write it.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::{Arrivals, Meeting};
use crate::failure::quit;
use crate::machine;

/// How long all must wait in vain. A signal reaches the PEs one by one, so the first may have left
/// before the handlers of the others write their variables.
const GRACE: Duration = Duration::from_secs(1);

impl Meeting {
    pub(super) fn new_epoch(&self) {
        let _ = self.table.stalls.fetch_update(SeqCst, SeqCst, |stalls| Some((stalls | 0xffff) + 1));
    }

    /// Waits until another PE makes `done` true. If some PE has left and all the rest wait like
    /// this, nobody ever will, and that ends the job.
    pub fn wait_until(&self, done: impl Fn() -> bool) {
        const YIELDS: u32 = 200;
        const LONGEST_NAP: Duration = Duration::from_millis(1);
        for attempt in 0..self.spins + YIELDS {
            if done() {
                return;
            }
            if attempt < self.spins { std::hint::spin_loop() } else { std::thread::yield_now() }
        }
        self.new_epoch();
        let (mut nap, mut counted, mut since) = (Duration::from_micros(10), None, Instant::now());
        loop {
            let stalls = self.table.stalls.load(SeqCst);
            if done() {
                return self.new_epoch();
            } else if self.job.ending().is_some() {
                quit();
            }
            let leaving = Arrivals(self.table.arrivals.load(SeqCst)).count(Arrivals::LEAVING);
            // Another thread of this PE could still write.
            if leaving > 0 && counted != Some(stalls >> 16) && !machine::has_other_threads() {
                if self.table.stalls.compare_exchange(stalls, stalls + 1, SeqCst, SeqCst).is_ok() {
                    (counted, since) = (Some(stalls >> 16), Instant::now());
                }
            } else if leaving > 0
                && usize::from(stalls as u16) + leaving == self.job.pes()
                && since.elapsed() > GRACE
                && self.table.stalls.load(SeqCst) == stalls
            {
                self.blame_leaver(u64::MAX);
            }
            std::thread::sleep(nap);
            nap = LONGEST_NAP.min(nap * 2);
        }
    }
}
