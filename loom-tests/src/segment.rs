//! What the shipped code above the core imports from `src/segment`, without the system calls.

pub use crate::rig::platform::{LivenessLock, Mock as Segment};

/// The kernel's barriers are left out, so a wake orders only the threads that it wakes.
pub mod futex {
    use std::time::Duration;

    use crate::machine;
    use crate::sync::AtomicU32;
    use crate::sync::Ordering::Relaxed;

    /// No limit ever runs out, so a lost wake is a deadlock.
    pub fn wait(word: &AtomicU32, value: u32, _limit: Duration) -> bool {
        // An update reads the latest value, and loom runs no other thread between it and the sleep.
        if word.fetch_add(0, Relaxed) == value {
            machine::sleep_on(std::ptr::from_ref(word).addr());
        }
        false
    }

    pub fn yield_core() -> Duration {
        Duration::ZERO
    }

    pub fn wake_all(word: &AtomicU32) {
        // Tells loom that the order of this call and a `wait` matters.
        word.fetch_add(0, Relaxed);
        machine::wake(std::ptr::from_ref(word).addr());
    }
}
