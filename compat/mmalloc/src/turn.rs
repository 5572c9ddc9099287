//! The lock for attaching, growing, detaching and looking for an address, which occupies it for a moment.
//!
//! It names the process that holds it. So a child that was forked during another thread's turn
//! takes it over, and `fork` never waits. The registry is whole at every step of a turn. Signals are
//! blocked meanwhile, since a handler may allocate, and so need the turn to grow a region.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use shm_alloc_compat::signals::SignalsBlocked;

/// A process id, or 0.
static HOLDER: AtomicU32 = AtomicU32::new(0);

pub struct Turn {
    _signals: SignalsBlocked,
}

impl Turn {
    pub fn take() -> Self {
        let (me, _signals) = (std::process::id(), SignalsBlocked::now());
        // Acquire: pairs with the store in `drop`.
        while HOLDER.fetch_update(Acquire, Relaxed, |holder| (holder != me).then_some(me)).is_err() {
            std::thread::sleep(Duration::from_micros(100));
        }
        Self { _signals }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        // Release: passes the registry to the next `take`.
        HOLDER.store(0, Release);
    }
}
