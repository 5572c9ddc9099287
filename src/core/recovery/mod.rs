//! Bringing back what dead processes cached, owned or had in hand.

mod audit;
mod owners;
mod reap;

use crate::core::cache::Caches;
use crate::core::platform::Platform;
use crate::core::processes::Processes;
use crate::core::spans::Spans;
use crate::core::store::Store;
use crate::core::tree::{Backing, Tree};
use crate::sync::Ordering::{Acquire, Release};

pub use owners::{OwnerTable, Owners};
pub use reap::Recovery;

/// Cleans up after the dead. It keeps no state of its own, so one is made for each use.
pub struct Reaper<'a, P> {
    store: &'a Store<P>,
    backing: &'a Backing<P>,
    tree: &'a Tree<P>,
    spans: &'a Spans<P>,
    processes: &'a Processes,
    caches: &'a Caches<P>,
    owners: Owners<'a, P>,
}

impl<'a, P: Platform> Reaper<'a, P> {
    pub fn new(caches: &'a Caches<P>, owners: Owners<'a, P>) -> Self {
        let spans = caches.spans();
        Self {
            store: spans.store(),
            backing: spans.backing(),
            tree: spans.tree(),
            spans,
            processes: caches.processes(),
            caches,
            owners,
        }
    }

    /// Whether a process has died in mid-operation since the last complete audit.
    pub fn needs_audit(&self) -> bool {
        // Acquire: pairs with the Release in `request_audit`.
        self.store.header().audit_requests.load(Acquire) != 0
    }

    /// Asks for an audit.
    pub fn request_audit(&self) {
        // Release: pairs with the Acquire loads of the auditor.
        self.store.header().audit_requests.fetch_add(1, Release);
        self.store.note_release();
    }
}

impl<P> Clone for Reaper<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P> Copy for Reaper<'_, P> {}
