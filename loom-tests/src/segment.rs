//! What the shipped code above the core imports from `src/segment`, without the system calls.

pub use crate::rig::platform::{LivenessLock, Mock as Segment};

#[path = "../../src/segment/thread_table.rs"]
#[allow(dead_code)]
pub mod thread_table;

pub mod threads {
    use std::cell::RefCell;
    use std::collections::BTreeMap;

    use crate::machine::racer;

    thread_local! {
        static KEYS: RefCell<BTreeMap<Option<usize>, u64>> = const { RefCell::new(BTreeMap::new()) };
    }

    /// Gives the calling thread a thread pointer.
    pub fn set_thread_key(key: u64) {
        KEYS.with_borrow_mut(|keys| keys.insert(racer(), key));
    }

    pub fn thread_key() -> u64 {
        KEYS.with_borrow(|keys| keys[&racer()])
    }
}

/// The kernel's barriers are left out, so a wake orders only the threads that it wakes.
pub mod futex {
    use std::time::Duration;

    use crate::machine;
    use crate::sync::AtomicU32;
    use crate::sync::Ordering::Relaxed;

    /// No limit ever runs out, so a lost wake is a deadlock.
    pub fn wait(word: &AtomicU32, value: u32, _limit: Duration) {
        // An update reads the latest value, and loom runs no other thread between it and the sleep.
        if word.fetch_add(0, Relaxed) == value {
            machine::sleep_on(std::ptr::from_ref(word).addr());
        }
    }

    pub fn wake_all(word: &AtomicU32) {
        // Tells loom that the order of this call and a `wait` matters.
        word.fetch_add(0, Relaxed);
        machine::wake(std::ptr::from_ref(word).addr());
    }
}
