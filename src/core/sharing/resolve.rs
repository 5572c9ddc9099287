//! Ending the leases, hazards and holds of a process that is gone.
//!
//! What an item of a dead lessee comes to depends only on words that stay as they are until its owned
//! blocks are swept, and that comes afterwards. So all who clean up decide alike, and one
//! compare-and-swap on the item makes the decision count once.

use super::Sharing;
use super::hazard::process_of;
use super::item::{Item, Role};
use super::lease::{ALL_ITEMS, IN_USE_SHIFT, lessee};
use super::shared::Control;
use crate::core::cache::Caller;
use crate::core::format::{HazardRow, Process};
use crate::core::platform::Platform;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};

impl<P: Platform> Sharing<'_, P> {
    /// Returns the rows that `gone` has leased. The caller keeps that id from being used again.
    ///
    /// AcqRel and Acquire, here and below: each step stands in for the one that the dead call would have made.
    pub fn end_leases(&self, gone: Process) {
        for (_, row) in self.rows().filter(|(_, row)| lessee(row.lease.load(Acquire)) == Some(gone)) {
            self.resolve_items(row, gone);
            let end = |word| (lessee(word) == Some(gone)).then_some(u64::from(ALL_ITEMS) << IN_USE_SHIFT);
            let _ = row.lease.fetch_update(AcqRel, Acquire, end);
        }
    }

    /// Ends the leases of `gone`, and clears its hazards. It precedes the sweep of its owned blocks.
    pub fn resolve(&self, gone: Process) {
        self.end_leases(gone);
        // Only now, since they may have kept the word of an exchange allocated.
        for (hazard, _) in self.hazards() {
            let _ =
                hazard.fetch_update(AcqRel, Acquire, |word| (process_of(word) == Some(gone)).then_some(0));
        }
    }

    /// Whether `gone` has a hazard, or there is any shared value that it could hold.
    pub fn may_hold(&self, gone: Process) -> bool {
        let spans = self.caches.spans();
        // Relaxed: nobody sets a hazard of one who is gone.
        self.hazards().any(|(hazard, _)| process_of(hazard.load(Relaxed)) == Some(gone))
            || spans.all().flat_map(|span| spans.live_in(span)).any(|live| self.owners.is_shared(live))
    }

    fn resolve_items(&self, row: &HazardRow, gone: Process) {
        let has_happened = self.has_happened(row);
        for word in &row.items {
            let item = Item(word.load(Acquire));
            if item.process() != Some(gone) {
                continue;
            }
            let is_owned = || {
                let live = self.caches.spans().locate(item.thing().offset());
                live.is_ok_and(|live| self.owners.owner(live) == Some(gone))
            };
            let stays = match item.role() {
                Role::Taking => has_happened,
                Role::Giving if has_happened => false,
                _ => !is_owned(),
            };
            let new = if stays { Item::retired(item.thing(), true) } else { Item::VACANT };
            let _ = word.compare_exchange(item.0, new.0, AcqRel, Acquire);
        }
    }

    /// Ends the holds of `gone` on a value that the caller has come across. False if that failed.
    pub fn release_holds(&self, me: Process, gone: Process, control: Control) -> bool {
        let caller = Caller { process: me, cache: None };
        let Ok(hazard) = self.protect(caller, control.0) else { return false };
        let mut ended = Ok(self.is_shared(control));
        while ended == Ok(true) {
            ended = self.end_holds(caller, gone, control, true);
        }
        self.unprotect(caller, hazard);
        ended.is_ok()
    }
}
