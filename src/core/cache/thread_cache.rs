//! One thread cache, and the handshake between its thread and whoever reclaims its blocks.

use std::num::NonZeroU32;

use crate::core::format::CacheRow;
use crate::core::processes::Process;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{Place, light_fence, opaque};

/// The two values of a busy flag. `OUTSIDE` equals `Open` and `INSIDE` equals no access, so that one
/// comparison tests both the busy flag and the state.
const OUTSIDE: u8 = Access::Open as u8;
const INSIDE: u8 = 0xff;

/// Only the core makes a cache, so it is always in bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ThreadCache(Place);

impl ThreadCache {
    #[inline(always)]
    pub fn place(self) -> Place {
        self.0
    }

    /// # Safety
    /// `place` is a row of the table of caches, in the core that it is used with and while that lives.
    /// Only the thread that acquired a cache passes it to the fast paths or names it as a caller.
    #[inline(always)]
    pub unsafe fn from_place(place: Place) -> Self {
        Self(place)
    }

    #[inline(always)]
    pub(super) fn row(&self) -> &CacheRow {
        // SAFETY: a mapped row, by the contract of `from_place`.
        unsafe { self.0.get(0) }
    }

    /// The id of the process whose thread uses the cache, or 0.
    pub fn user_id(self) -> u32 {
        // Acquire: keeps this after a read of the state, which any later user changes.
        self.row().user.load(Acquire)
    }

    /// Whether the cache's thread is inside.
    pub fn is_busy(self) -> bool {
        // Acquire: pairs with the Release in `exit`.
        self.row().busy.load(Acquire) == INSIDE
    }

    #[inline(always)]
    pub fn load_state(self) -> CacheState {
        // Acquire: pairs with `swap_state`, which passes the bins between thread and reclaimer.
        CacheState(self.row().state.load(Acquire))
    }

    pub(super) fn swap_state(self, old: CacheState, new: CacheState) -> bool {
        // AcqRel: see `load_state`.
        self.row().state.compare_exchange(old.0, new.0, AcqRel, Acquire).is_ok()
    }

    /// Enters the calling thread's cache, if it is open and the thread not in it already.
    #[inline(always)]
    pub(super) fn enter(self) -> bool {
        // Relaxed: only this thread and its signal handlers write it, and a handler restores it.
        let before = self.row().busy.load(Relaxed);
        self.row().busy.store(INSIDE, Relaxed);
        // Pairs with the heavy fence in `steal_batch`: either the reclaimer sees this thread inside,
        // or this thread sees the reclaimer's request.
        light_fence();
        if self.load_state().0 as u8 == before {
            return true;
        }
        // Opaque, or the compiler moves this test onto the common path.
        if opaque(before.into()) != INSIDE.into() {
            self.exit();
        }
        false
    }

    /// Leaves a cache, or does so for a thread that died inside.
    #[inline(always)]
    pub(super) fn exit(self) {
        // Release: passes the bins to a reclaimer, through `is_busy`.
        self.row().busy.store(OUTSIDE, Release);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// The bins are empty, and the thread must open the cache before it uses them.
    Empty = 0,
    /// The thread may use its bins.
    Open = 1,
    /// Someone wants the bins. Whoever sees that the thread is not in them may take them.
    Asked = 2,
    /// The holder is emptying the bins.
    Held = 3,
}

/// Bits 0-7 the access, 8-23 the holder, then a tag that every update advances.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheState(pub u64);

impl CacheState {
    pub fn access(self) -> Access {
        match self.0 as u8 {
            0 => Access::Empty,
            1 => Access::Open,
            3 => Access::Held,
            _ => Access::Asked,
        }
    }

    /// The id of the process that holds the cache, or 0.
    pub fn holder(self) -> u16 {
        (self.0 >> 8) as u16
    }

    /// Enough of the tag to recognise this state again.
    pub fn short_tag(self) -> NonZeroU32 {
        NonZeroU32::new((self.0 >> 24) as u32).unwrap_or(NonZeroU32::MAX)
    }

    pub fn is_well_formed(self) -> bool {
        self.0 as u8 == self.access() as u8 && (self.access() == Access::Held) == (self.holder() != 0)
    }

    pub fn with(self, access: Access, holder: Option<Process>) -> Self {
        let holder = holder.map_or(0, Process::id);
        Self((self.0 | 0xff_ffff).wrapping_add(1) | u64::from(holder) << 8 | access as u64)
    }
}
