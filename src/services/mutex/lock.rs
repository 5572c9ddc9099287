//! A lock word that names its holder's attachment, so that any process can tell if that has ended.

use std::time::Duration;

use crate::core::{Core, Error, Life, Platform, Process};
use crate::services::wait::{Effort, Waiters};
use crate::sync::AtomicU64;
use crate::sync::Ordering::{Acquire, Relaxed, SeqCst};

/// The state of a free lock whose last holder did not finish.
const ABANDONED: u64 = 1 << Life::BITS;

/// Zeros are a free lock.
#[repr(C)]
pub struct Lock {
    /// 0, `ABANDONED`, or the holder's `Life`.
    state: AtomicU64,
    waiters: Waiters,
}

impl Lock {
    /// Returns whether the last holder did not finish.
    #[inline]
    pub fn lock<P: Platform>(&self, core: &Core<P>, me: Process, timeout: Duration) -> Result<bool, Error> {
        core.platform().position(&self.state).ok_or(Error::Foreign)?;
        let (processes, mine) = (core.processes(), core.processes().life(me));
        self.waiters.persist(timeout, |effort| {
            let is_free = |state: u64| match state {
                0 | ABANDONED => true,
                _ => {
                    effort == Effort::Thorough
                        && state != mine.0
                        && processes.has_ended(core.platform(), Life(state))
                }
            };
            // Acquire: pairs with `unlock`, and on failure follows the holder's record. The kernel's word
            // that a holder is dead follows all that it wrote.
            let old = self.state.fetch_update(Acquire, Acquire, |state| is_free(state).then_some(mine.0));
            old.map(|old| old != 0).map_err(|_| Error::Locked)
        })
    }

    /// Unless `is_finished`, the next taker is told as it is of a death.
    #[inline]
    pub fn unlock<P: Platform>(&self, core: &Core<P>, me: Process, is_finished: bool) -> Result<(), Error> {
        let (mine, free) = (core.processes().life(me).0, if is_finished { 0 } else { ABANDONED });
        // SeqCst: passes on what the holder wrote, and precedes `notify`.
        self.state.compare_exchange(mine, free, SeqCst, Relaxed).map_err(|_| Error::NotHeld)?;
        self.waiters.notify();
        Ok(())
    }
}
