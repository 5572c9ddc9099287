//! The word on which callers sleep.
//!
//! Its low bit says that somebody may be asleep. Notifying adds one, which clears that bit and makes
//! the word differ from what any sleeper expects. Sleepers are not counted, so one that is killed
//! costs a single needless wake.

use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicU32, fence};

const WAITING: u32 = 1;

/// Its writes are Relaxed, since they publish nothing.
pub struct Wakeup<'a>(pub &'a AtomicU32);

impl Wakeup<'_> {
    /// Returns the value to sleep on, should one more look at the structure be in vain.
    pub fn prepare_wait(&self) -> u32 {
        let value = self.0.fetch_or(WAITING, Relaxed) | WAITING;
        // Pairs with the load in `notify`: that look sees the change, or its author sees the bit.
        fence(SeqCst);
        value
    }

    /// Follows a SeqCst exchange in the structure. Returns whether the caller must wake the sleepers.
    #[inline]
    pub fn notify(&self) -> bool {
        // SeqCst keeps the load after that exchange, and pairs with the fence in `prepare_wait`.
        let value = self.0.load(SeqCst);
        // If the exchange fails, somebody else has notified since.
        value & WAITING != 0
            && self.0.compare_exchange(value, value.wrapping_add(1), Relaxed, Relaxed).is_ok()
    }
}
