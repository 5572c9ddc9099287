//! A lock-free stack of units, tagged against ABA.
//!
//! Each entry has a link word outside the memory that it describes, so a stale entry is harmless.
//! The link also says whether the entry is listed, which makes offering it twice harmless too.
//!
//! Whoever gives an entry something to find offers it *afterwards*; whoever pops one looks at it
//! *afterwards*. Each has a fence in between, so either the offer finds the entry unlisted and
//! pushes it, or the popper sees what was given.
//!
//! A caller that is killed in a push or a pop leaves its entry listed but on no stack. So heads and
//! links carry a *generation*, and a link counts only in its own. Beginning the next generation
//! unlists everything in one step, and an audit then offers all that has room again.

use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU32, AtomicU64, fence};

const ENTRY_BITS: u32 = 24;
const ENTRY: u32 = (1 << ENTRY_BITS) - 1;

/// A link holds its generation plus one in 8 bits, so that 0 is unlisted in all of them.
const GENERATIONS: u64 = 255;

/// The word that all stacks of a heap take their generation from, and the count of requests for an audit.
#[derive(Clone, Copy)]
pub struct Generation<'a>(pub &'a AtomicU64, pub &'a AtomicU64);

impl Generation<'_> {
    #[inline]
    fn current(self) -> u8 {
        // Acquire: pairs with `begin`. Read after a head or a link, it is no older than theirs.
        self.0.load(Acquire) as u8
    }

    /// The audit request that began the current generation.
    pub fn request(self) -> u64 {
        // Relaxed: only compared, to decide whether to audit.
        self.0.load(Relaxed) >> 8
    }

    /// Begins a generation, unless the current one began at `request` or later.
    pub fn begin(self, request: u64) {
        // Release: pairs with `current`.
        let _ = self.0.fetch_update(Release, Relaxed, |word| {
            (word >> 8 < request).then_some(request << 8 | (((word & 0xff) + 1) % GENERATIONS))
        });
    }

    /// Zeroes a link of an earlier generation, which would count again once their numbers wrap.
    pub fn scrub(self, link: &AtomicU32) {
        // Acquire: keeps the read of the generation after this one.
        let old = link.load(Acquire);
        if old != 0 && !is_listed(old, self.current()) {
            // Relaxed: both values mean unlisted.
            let _ = link.compare_exchange(old, 0, Relaxed, Relaxed);
        }
    }
}

#[inline]
fn is_listed(link: u32, generation: u8) -> bool {
    link >> ENTRY_BITS == u32::from(generation) + 1
}

/// The top of a stack: an entry, 0 for none, under the generation and a 32-bit tag. The tag changes
/// on every update, so a pop that slept while its entry left and came back fails its exchange.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Head(pub u64);

impl Head {
    #[inline]
    pub fn top(self) -> Option<u32> {
        Some(self.0 as u32 & ENTRY).filter(|&entry| entry != 0)
    }

    fn generation(self) -> u8 {
        (self.0 >> ENTRY_BITS) as u8
    }

    fn with(self, generation: u8, top: u32) -> u64 {
        (self.0 | u64::from(u32::MAX)).wrapping_add(1)
            | u64::from(generation) << ENTRY_BITS
            | u64::from(top & ENTRY)
    }
}

/// `links` finds the link of an entry, or `None` for an entry that cannot exist.
pub struct Stack<'a, L> {
    pub head: &'a AtomicU64,
    pub generation: Generation<'a>,
    pub links: L,
}

impl<'a, L: Fn(u32) -> Option<&'a AtomicU32>> Stack<'a, L> {
    #[inline]
    pub fn peek(&self) -> Head {
        // Acquire: pairs with `replace` in `offer`, which publishes the top's link.
        Head(self.head.load(Acquire))
    }

    fn replace(&self, head: Head, generation: u8, top: u32) -> bool {
        // Release: publishes the link to `peek`.
        self.head.compare_exchange(head.0, head.with(generation, top), Release, Relaxed).is_ok()
    }

    /// The head, after emptying the stack if it is of an earlier generation.
    pub fn renew(&self) -> Head {
        loop {
            let (head, generation) = (self.peek(), self.generation.current());
            if head.generation() == generation {
                return head;
            }
            self.replace(head, generation, 0);
        }
    }

    /// Pushes `entry` unless it is listed already.
    pub fn offer(&self, entry: u32) {
        let Some(link) = (self.links)(entry) else { return };
        // Pairs with the fence in `pop_at`, and with the one with which an audit begins.
        fence(SeqCst);
        let since = self.generation.request();
        loop {
            // Acquire: keeps the read of the generation after this one.
            let mut own = link.load(Acquire);
            let mut head = self.renew();
            let generation = head.generation();
            if is_listed(own, generation) {
                return;
            }
            while head.generation() == generation {
                let new = (u32::from(generation) + 1) << ENTRY_BITS | head.top().unwrap_or(0);
                // Release: whoever sees the link sees its generation.
                if link.compare_exchange(own, new, Release, Relaxed).is_err() {
                    break;
                }
                if self.replace(head, generation, entry) {
                    return;
                }
                if self.generation.request().wrapping_sub(since) >= GENERATIONS {
                    // The numbers may have wrapped, so the link may be an audit's. Only another can tell.
                    // Relaxed: the request passes nothing on.
                    self.generation.1.fetch_add(1, Relaxed);
                    return;
                }
                (own, head) = (new, self.peek());
            }
        }
    }

    /// Takes the top off and unlists it, if the stack is still at `head`.
    pub fn pop_at(&self, head: Head) -> Option<u32> {
        let (entry, generation) = (head.top()?, head.generation());
        // Relaxed: a link that changed since `peek` comes with a changed tag, or a later generation.
        let link = (self.links)(entry).map(|link| (link, link.load(Relaxed)));
        let Some((link, next)) = link.filter(|&(_, next)| is_listed(next, generation)) else {
            // An outdated chain, whose entries the audit offers again, or a damaged one.
            self.replace(head, generation, 0);
            return None;
        };
        self.replace(head, generation, next).then(|| {
            // Release: keeps this after the exchange of the head, for the entry's next pusher.
            let _ = link.compare_exchange(next, 0, Release, Relaxed);
            // Pairs with the fence in `offer`.
            fence(SeqCst);
            entry
        })
    }

    /// The entries under `head`, which need not end. They are the stack's if it stays at `head`.
    pub fn entries(&self, head: Head) -> impl Iterator<Item = u32> {
        std::iter::successors(head.top(), move |&entry| {
            // Acquire: keeps the caller's second look at the head after this one.
            let link = (self.links)(entry)?.load(Acquire);
            Some(link & ENTRY).filter(|&next| next != 0 && is_listed(link, head.generation()))
        })
    }

    /// Whether the stack holds only listed entries and ends within `most` of them, or changed meanwhile.
    pub fn is_sound(&self, most: usize) -> bool {
        let head = self.peek();
        // Acquire: as in `entries`.
        let listed =
            |entry| (self.links)(entry).is_some_and(|link| is_listed(link.load(Acquire), head.generation()));
        self.entries(head).enumerate().all(|(count, entry)| count < most && listed(entry))
            || self.peek() != head
            || self.generation.current() != head.generation()
    }
}
