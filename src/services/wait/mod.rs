//! Waiting for a queue, a topic or a lock: by sleeping, through a descriptor, or in a future.

mod waiters;
mod wakeup;
mod watcher;

pub use waiters::{Effort, FOREVER, Waiters, timed};
pub use watcher::{Readiness, Watch};
