//! A lock-free stack of table indices, tagged against ABA.
//!
//! Each entry has a link word outside the memory that it describes, so a stale entry is harmless.
//! The link also says whether the entry is listed, which makes offering it twice harmless too.
//!
//! Whoever gives an entry something to find offers it *afterwards*; whoever pops one looks at it
//! *afterwards*. Both exchange the link with `AcqRel`, so either the offer finds the entry
//! unlisted and pushes it, or the popper sees what was given.

use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sync::{AtomicU32, AtomicU64};

const ENTRY_BITS: u32 = 25;
const ENTRY: u32 = (1 << ENTRY_BITS) - 1;
/// The entry is on a stack, or someone is putting it on or taking it off.
const LISTED: u32 = 1 << 31;
/// The audit suspects that this someone has died. Any other write to the link clears it.
const FLAGGED: u32 = 1 << 30;

/// The top of a stack: an entry, 0 for none, under a 39-bit tag. The tag changes on every update,
/// so a pop that slept while its entry left and came back fails its exchange.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Head(u64);

impl Head {
    pub fn top(self) -> Option<u32> {
        Some(self.0 as u32 & ENTRY).filter(|&entry| entry != 0)
    }

    fn with_top(self, entry: u32) -> u64 {
        (self.0 | u64::from(ENTRY)).wrapping_add(1) | u64::from(entry & ENTRY)
    }
}

/// `links` finds the link of an entry, or `None` for an entry that cannot exist.
pub struct Stack<'a, L> {
    pub head: &'a AtomicU64,
    pub links: L,
}

impl<'a, L: Fn(u32) -> Option<&'a AtomicU32>> Stack<'a, L> {
    pub fn peek(&self) -> Head {
        // Acquire: pairs with `replace` in `offer`, which publishes the top's link.
        Head(self.head.load(Acquire))
    }

    fn replace(&self, head: Head, top: u32) -> bool {
        // Release: publishes the link to `peek`. Acquire: takes over the chain in `clear`.
        self.head.compare_exchange(head.0, head.with_top(top), AcqRel, Relaxed).is_ok()
    }

    /// Pushes `entry` unless it is listed already.
    pub fn offer(&self, entry: u32) {
        let Some(link) = (self.links)(entry) else { return };
        if link.fetch_or(LISTED, AcqRel) & LISTED != 0 {
            return;
        }
        loop {
            let head = self.peek();
            // An exchange, not a store, to carry other offers' releases on to the popper.
            link.swap(LISTED | head.top().unwrap_or(0), AcqRel);
            if self.replace(head, entry) {
                return;
            }
        }
    }

    /// Takes the top off and unlists it, if the stack is still at `head`.
    pub fn pop_at(&self, head: Head) -> Option<u32> {
        let entry = head.top()?;
        let Some(link) = (self.links)(entry) else {
            // Damage. The entries below are still found by their state.
            self.replace(head, 0);
            return None;
        };
        // Relaxed: a link that changed since `peek` comes with a changed tag.
        self.replace(head, link.load(Relaxed)).then(|| {
            link.swap(0, AcqRel);
            entry
        })
    }

    pub fn pop(&self) -> Option<u32> {
        loop {
            let head = self.peek();
            head.top()?;
            if let Some(entry) = self.pop_at(head) {
                return Some(entry);
            }
        }
    }

    /// Unlists every entry that is on the stack now.
    pub fn clear(&self) {
        let mut entry = loop {
            let head = self.peek();
            let Some(top) = head.top() else { return };
            if self.replace(head, 0) {
                break top;
            }
        };
        // Each link is zeroed as it is followed, so even a damaged chain ends.
        while let Some(link) = (entry != 0).then(|| (self.links)(entry)).flatten() {
            entry = link.swap(0, AcqRel) & ENTRY;
        }
    }

    /// False only if the stack stood still while it was found broken, or longer than `most`.
    pub fn is_intact(&self, most: u32) -> bool {
        let head = self.peek();
        self.is_sound(head, most) || self.peek() != head
    }

    /// Whether the chain under `head` holds only listed entries and ends within `most` of them.
    /// Meaningful only if the stack is still at `head` afterwards.
    pub fn is_sound(&self, head: Head, most: u32) -> bool {
        let mut entry = head.top().unwrap_or(0);
        for _ in 0..=most {
            if entry == 0 {
                return true;
            }
            // Acquire: keeps the caller's second look at the head after this one.
            match (self.links)(entry).map(|link| link.load(Acquire)) {
                Some(link) if link & LISTED != 0 => entry = link & ENTRY,
                _ => return false,
            }
        }
        false
    }
}

/// Flags a listed entry, so that `unlist_flagged` can tell whether anyone touched it since.
pub fn flag(link: &AtomicU32) {
    // Relaxed: the grace period that follows orders this against every operation.
    let _ = link.fetch_update(Relaxed, Relaxed, |word| (word & LISTED != 0).then_some(word | FLAGGED));
}

/// Unlists an entry that is still flagged after its stack was cleared: its pusher or popper died.
pub fn unlist_flagged(link: &AtomicU32) {
    // AcqRel: as for a pop.
    let _ = link.fetch_update(AcqRel, Relaxed, |word| (word & FLAGGED != 0).then_some(0));
}
