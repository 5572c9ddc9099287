//! Disposing of the retired items that no hazard names.

use super::Sharing;
use super::hazard::{AWAITED, OFFSET};
use super::item::{Item, Thing};
use super::lease::{FLUSH_WANTED, IN_USE_SHIFT, Lease, indices, lessee};
use crate::core::cache::Caller;
use crate::core::platform::Platform;
use crate::sync::Ordering::{AcqRel, Acquire, SeqCst};
use crate::sync::fence;

impl<P: Platform> Sharing<'_, P> {
    /// Flushes every row that has items, or has its lessee do so. True if this freed anything.
    #[cold]
    pub fn flush_all(&self, caller: Caller) -> bool {
        let mut has_freed = false;
        for (index, row) in self.rows() {
            loop {
                // AcqRel: passes a hazard that the caller has cleared to the lessee's `end`.
                let ask = |word| lessee(word).map(|_| word | FLUSH_WANTED);
                match row.lease.fetch_update(AcqRel, Acquire, ask) {
                    Err(word) if word >> IN_USE_SHIFT != 0 => {
                        self.caches.processes().note_owner(caller.process)
                    }
                    _ => break,
                }
                if let Some(mut lease) = self.try_lease(caller, index) {
                    has_freed |= lease.flush(true);
                    lease.end();
                    break;
                }
            }
        }
        has_freed
    }
}

impl<P: Platform> Lease<'_, P> {
    /// Makes one pass over the items, and more while that helps an urgent one or, if `thorough`, any.
    /// True if it freed anything.
    #[inline(never)]
    pub(super) fn flush(&mut self, thorough: bool) -> bool {
        let (mut has_freed, mut again) = (false, true);
        while std::mem::take(&mut again) && self.in_use != 0 {
            let (present, protected, mut is_stuck) = (self.in_use, self.scan(), false);
            for index in indices(present) {
                let item = self.item(index);
                let is_protected = protected & 1 << index != 0;
                match item.thing() {
                    _ if item == Item::VACANT => self.set_item(index, item),
                    Thing::Block(_) if !is_protected => has_freed |= self.free_item(index),
                    Thing::Link(_) if !is_protected => {
                        let step = self.drop_link(index);
                        has_freed |= step == Step::Freed;
                        is_stuck |= step == Step::Stuck;
                        again |= step == Step::ScanAgain && (thorough || item.is_urgent());
                    }
                    // One link is enough to keep the value for its readers.
                    Thing::Link(_) => self.merge_link(index),
                    Thing::Block(_) => {}
                }
            }
            again |= is_stuck && self.in_use.count_ones() < present.count_ones();
        }
        self.is_due = false;
        has_freed
    }

    /// The items that a hazard names. The hazards on urgent ones are told to flush when they go.
    fn scan(&self) -> u32 {
        // Pairs with the exchange in `publish`: a reader that this misses finds the block gone.
        fence(SeqCst);
        let mut protected = 0;
        for (hazard, word) in self.sharing.hazards() {
            for index in
                indices(self.in_use).filter(|&index| self.item(index).thing().offset() == word & OFFSET)
            {
                let tell = |now: u64| (now & OFFSET == word & OFFSET).then_some(now | AWAITED);
                // AcqRel: a hazard that has gone meanwhile is followed as in `hazards`, and whoever
                // clears one that is told then finds this row leased or its item listed.
                if !self.item(index).is_urgent() || hazard.fetch_update(AcqRel, Acquire, tell).is_ok() {
                    protected |= 1 << index;
                }
            }
        }
        protected
    }

    /// Frees a block that nobody is reading. It is the caller's own for a moment, in case of a kill.
    pub(super) fn free_item(&mut self, index: u32) -> bool {
        let live = self.sharing.caches.spans().locate(self.item(index).thing().offset());
        self.adopt_item(index);
        live.map(|live| self.sharing.caches.discard(self.caller, live)).is_ok()
    }
}

/// What became of a link that no hazard named.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    /// It is gone, and the value has others.
    Dropped,
    /// It was the last, and the value goes after one more scan.
    ScanAgain,
    Freed,
    /// The row is too full to go on.
    Stuck,
}
