//! Bringing back what dead processes cached, owned or had in hand.
//!
//! Nothing here is exclusive and nothing waits. Any number of processes may clean up after the same
//! death at once, and each can finish alone, so one that is stopped halfway holds up nobody.

mod audit;
mod reap;

use crate::core::cache::Caches;
use crate::core::intents::Intents;
use crate::core::platform::Platform;
use crate::core::processes::Processes;
use crate::core::sharing::Sharing;
use crate::core::spans::Spans;
use crate::core::store::Store;

pub use reap::{Recovery, Wait};

/// Cleans up after the dead. It keeps no state of its own, so one is made for each use.
pub struct Reaper<'a, P> {
    store: &'a Store<P>,
    intents: &'a Intents,
    spans: &'a Spans<P>,
    processes: &'a Processes,
    caches: &'a Caches<P>,
    sharing: Sharing<'a, P>,
}

impl<'a, P: Platform> Reaper<'a, P> {
    #[inline]
    pub fn new(caches: &'a Caches<P>, sharing: Sharing<'a, P>) -> Self {
        let spans = caches.spans();
        let (store, intents) = (spans.store(), spans.tree().intents());
        Self { store, intents, spans, processes: caches.processes(), caches, sharing }
    }
}

impl<P> Clone for Reaper<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P> Copy for Reaper<'_, P> {}
