//! Counting and checking. It reads every tier and changes nothing.

mod census;
mod check;
mod report;

use crate::core::cache::Caches;
use crate::core::owners::Owners;
use crate::core::platform::Platform;
use crate::core::processes::Processes;
use crate::core::recovery::Reaper;
use crate::core::sharing::Sharing;
use crate::core::sizes::Sizes;
use crate::core::spans::Spans;
use crate::core::store::Store;
use crate::core::tree::{Backing, Tree};

pub use check::Damage;
pub use report::{Area, Block, OrderStats, ProcessStats, Stats};

/// A read-only view of all the tiers.
pub struct Inspector<'a, P> {
    store: &'a Store<P>,
    backing: &'a Backing<P>,
    tree: &'a Tree<P>,
    spans: &'a Spans<P>,
    processes: &'a Processes,
    caches: &'a Caches<P>,
    owners: Owners<'a, P>,
    sharing: Sharing<'a, P>,
    reaper: Reaper<'a, P>,
    sizes: &'a Sizes,
}

impl<'a, P: Platform> Inspector<'a, P> {
    pub fn new(caches: &'a Caches<P>, sharing: Sharing<'a, P>, sizes: &'a Sizes) -> Self {
        let spans = caches.spans();
        Self {
            store: spans.store(),
            backing: spans.backing(),
            tree: spans.tree(),
            spans,
            processes: caches.processes(),
            caches,
            owners: sharing.owners(),
            sharing,
            reaper: Reaper::new(caches, sharing),
            sizes,
        }
    }
}

impl<P> Clone for Inspector<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P> Copy for Inspector<'_, P> {}
