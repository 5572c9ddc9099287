//! The shipped structures that are built on blocks, at the paths by which they import each other.

use crate::core::sharing::{Encoding, Stamps};
use crate::sync::AtomicU64;

#[path = "../../src/services/queue"]
pub mod queue {
    // The rig's `Region::new` is safe.
    #[allow(unused_unsafe, dead_code)]
    pub mod channel;
    #[allow(dead_code)]
    pub mod ring;
}

#[path = "../../src/services/wait"]
pub mod wait {
    #[allow(dead_code)]
    mod waiters;
    pub mod wakeup;

    pub use waiters::{Effort, FOREVER, Waiters};
}

#[path = "../../src/services/map"]
#[allow(dead_code)]
pub mod map {
    pub mod entry;
    mod eviction;
    pub mod table;
    mod tally;
    mod trie;
}

#[path = "../../src/services/topic/broadcast.rs"]
#[allow(dead_code)]
pub mod broadcast;
#[path = "../../src/services/mutex/lock.rs"]
pub mod lock;

/// For a structure that is modelled without a heap, so that no exchange leaves a stamp.
pub struct NoStamps;

impl Stamps for NoStamps {
    fn peek(&self, _word: &AtomicU64, _encoding: Encoding) -> u64 {
        panic!("a value was taken for a stamp")
    }

    fn finish(&self, _word: &AtomicU64, _encoding: Encoding) {}
}
