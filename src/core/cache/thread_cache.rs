//! One thread's cache: who may use it, and the thread's half of the handshake with those who take it.

use crate::core::format::{CacheRow, Process};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{Place, light_fence, opaque};

/// The two values of the busy flag. `OUTSIDE` equals `Open` and `INSIDE` equals no access, so that
/// one comparison tests both the flag and the state.
const OUTSIDE: u8 = Access::Open as u8;
const INSIDE: u8 = 0xff;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// It is empty, and no thread's.
    Vacant = 0,
    /// The thread may use its bins.
    Open = 1,
    /// Someone wants the bins. Whoever sees that the thread is not in them may take them.
    Asked = 2,
    /// The holder is emptying it, or readying it for use.
    Held = 3,
    /// It is empty, and the thread must open it before it uses it.
    Closed = 4,
    /// As `Asked`, but only if the thread is idle: its next call opens the cache as it is.
    Probed = 5,
}

/// Bits 0-7 the access, 8-23 the holder, then a tag that every update advances.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State(u64);

impl State {
    #[inline]
    pub fn access(self) -> Access {
        match self.0 as u8 {
            0 => Access::Vacant,
            1 => Access::Open,
            3 => Access::Held,
            4 => Access::Closed,
            5 => Access::Probed,
            _ => Access::Asked,
        }
    }

    pub fn is_empty(self) -> bool {
        matches!(self.access(), Access::Vacant | Access::Closed)
    }

    pub fn holder(self) -> Option<Process> {
        Process::new((self.0 >> 8) as u16)
    }

    /// Enough of the tag to recognise this state again. It is never 0.
    pub fn short_tag(self) -> u32 {
        ((self.0 >> 24) as u32).max(1)
    }

    pub fn is_well_formed(self) -> bool {
        self.0 as u8 == self.access() as u8 && (self.access() == Access::Held) == self.holder().is_some()
    }

    fn with(self, access: Access, holder: Option<Process>) -> Self {
        Self(
            (self.0 | 0xff_ffff).wrapping_add(1)
                | u64::from(holder.map_or(0, Process::id)) << 8
                | access as u64,
        )
    }
}

/// Only the core makes one, so it is always in bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ThreadCache(Place);

impl ThreadCache {
    #[inline(always)]
    pub fn place(self) -> Place {
        self.0
    }

    /// # Safety
    /// `place` is that of a row of the table of caches, in the core that it is used with. If it is
    /// used to allocate or free, this process acquired it and only the calling thread does so.
    #[inline(always)]
    pub unsafe fn from_place(place: Place) -> Self {
        Self(place)
    }

    #[inline(always)]
    pub(super) fn row<'a>(self) -> &'a CacheRow {
        // SAFETY: a cache is in bounds and aligned, and is used only while its core lives.
        unsafe { self.0.get(0) }
    }

    #[inline(always)]
    pub fn state(self) -> State {
        // Acquire: pairs with `change`, which passes the bins between the thread and those who take them.
        State(self.row().state.load(Acquire))
    }

    /// The new state, or `None` if it has changed since `old`.
    pub(super) fn change(self, old: State, access: Access, holder: Option<Process>) -> Option<State> {
        let new = old.with(access, holder);
        // AcqRel: see `state`.
        self.row().state.compare_exchange(old.0, new.0, AcqRel, Relaxed).is_ok().then_some(new)
    }

    /// The id of the process whose thread uses it, or 0. Only a holder changes it.
    pub fn user(self) -> u32 {
        // Acquire: keeps a later look at the state after this one.
        self.row().user.load(Acquire)
    }

    /// The hazard row that its thread tries first. Relaxed: only that thread uses it, and any row will do.
    #[inline(always)]
    pub fn hazard_row(self) -> Option<u32> {
        self.row().hazard_row.load(Relaxed).checked_sub(1)
    }

    pub fn set_hazard_row(self, index: u32) {
        self.row().hazard_row.store(index + 1, Relaxed);
    }

    /// Whether its thread is inside.
    pub fn is_busy(self) -> bool {
        // Acquire: pairs with the Release in `exit`.
        self.row().busy.load(Acquire) == INSIDE
    }

    /// Enters the calling thread's cache, if it is open and the thread not in it already.
    #[inline(always)]
    pub(super) fn enter(self) -> bool {
        // Relaxed: only this thread and its signal handlers write it, and a handler restores it.
        let before = self.row().busy.load(Relaxed);
        self.row().busy.store(INSIDE, Relaxed);
        // Pairs with the heavy fence in `reclaim_batch`: either its caller sees this thread inside,
        // or this thread sees the request.
        light_fence();
        if self.state().0 as u8 == before {
            return true;
        }
        // Opaque, or the compiler moves this test onto the common path.
        if opaque(before.into()) != INSIDE.into() {
            self.exit();
        }
        false
    }

    /// Runs `work` in the calling thread's cache, if it can be entered.
    #[inline(always)]
    pub(super) fn inside<T>(self, work: impl FnOnce() -> Option<T>) -> Option<T> {
        if !self.enter() {
            return None;
        }
        let result = work();
        self.exit();
        result
    }

    /// Leaves the cache, or does so for a thread that died inside.
    #[inline(always)]
    pub(super) fn exit(self) {
        // Release: passes the bins on, through `is_busy`.
        self.row().busy.store(OUTSIDE, Release);
    }
}
