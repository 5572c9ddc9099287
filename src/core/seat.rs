//! A seat: one thread's cache of free blocks, kept in the heap so that others can take it back.
//!
//! ```text
//! 0 tops   520 presence   524 process   528 claim   536 current spans   584 spans made
//! 588 calls to stay shut   592 bins
//! ```
//!
//! The thread uses its bins with plain loads and stores, while its presence says *inside*, and
//! only while the claim is `Open`. `steal` is the other side of that handshake. A signal handler
//! that finds the thread inside does without the seat.

use std::num::NonZeroU32;

use super::bin::{Bin, floor_of};
use super::geometry::MIN_ORDER;
use super::layout::header;
use super::process::Process;
use super::span::Home;
use super::{Caller, Core, Platform};
use crate::shape::{SHARDS, SHUT_CALLS, bin_slots};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{AtomicU8, AtomicU32, Place, light_fence, opaque};

const PRESENCE: u64 = 520;
const PROCESS: u64 = 524;
const CLAIM: u64 = 528;
const CURRENTS: u64 = 536;
const SPANS: u64 = 584;
const SHUT: u64 = 588;

/// The two values of a presence. `OUTSIDE` equals `Open` and `INSIDE` equals no access, so that one
/// comparison tests both the presence and the claim.
const OUTSIDE: u8 = Access::Open as u8;
const INSIDE: u8 = 0xff;

pub const SEAT_BYTES: u64 = (8 * (floor_of(64) + 1)).next_multiple_of(4096);

/// Only the core makes a seat, so it is always in bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat(Place);

impl Seat {
    #[inline(always)]
    pub fn place(self) -> Place {
        self.0
    }

    /// # Safety
    /// `place` is that of a seat that the calling thread took, in the core that it is used with.
    #[inline(always)]
    pub unsafe fn from_place(place: Place) -> Self {
        Self(place)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// The bins are empty, and the thread must open the seat before it uses them.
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
pub struct Claim(pub u64);

impl Claim {
    pub fn access(self) -> Access {
        match self.0 as u8 {
            0 => Access::Empty,
            1 => Access::Open,
            3 => Access::Held,
            _ => Access::Asked,
        }
    }

    /// The id of the process that holds the seat, or 0.
    pub fn holder(self) -> u16 {
        (self.0 >> 8) as u16
    }

    /// Enough of the tag to recognise this claim again.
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

impl<P: Platform> Core<P> {
    #[inline(always)]
    fn presence(&self, seat: Seat) -> &AtomicU8 {
        // SAFETY: a seat is in bounds.
        unsafe { seat.0.u8(PRESENCE) }
    }

    /// Whether the seat's thread is inside.
    pub(super) fn is_busy(&self, seat: Seat) -> bool {
        // Acquire: pairs with the Release in `exit`.
        self.presence(seat).load(Acquire) == INSIDE
    }

    #[inline(always)]
    pub(super) fn load_claim(&self, seat: Seat) -> Claim {
        // SAFETY: a seat is in bounds and aligned.
        // Acquire: pairs with `swap_claim`, which passes the bins between thread and thief.
        Claim(unsafe { seat.0.u64(CLAIM) }.load(Acquire))
    }

    pub(super) fn swap_claim(&self, seat: Seat, old: Claim, new: Claim) -> bool {
        // SAFETY: a seat is in bounds and aligned.
        // AcqRel: see `load_claim`.
        unsafe { seat.0.u64(CLAIM) }.compare_exchange(old.0, new.0, AcqRel, Acquire).is_ok()
    }

    /// The id of the process whose thread has the seat, or 0.
    pub(super) fn tenant(&self, seat: Seat) -> &AtomicU32 {
        // SAFETY: a seat is in bounds and aligned.
        unsafe { seat.0.u32(PROCESS) }
    }

    /// The orders that a seat has room for, and their bins.
    pub(super) fn bins(&self, seat: Seat) -> impl Iterator<Item = (u32, Bin)> {
        (MIN_ORDER..64)
            .take_while(|&order| bin_slots(order) > 0)
            .map(move |order| (order, self.bin(seat, order)))
    }

    /// The spans that the seat's threads have made, less those that they merged again. Relaxed:
    /// only the seat's thread uses it.
    pub(super) fn spans_made(&self, seat: Seat) -> &AtomicU32 {
        // SAFETY: a seat is in bounds and aligned.
        unsafe { seat.0.u32(SPANS) }
    }

    /// How many more calls the seat's thread makes before it opens the seat again. Relaxed: a hint.
    fn shut_for(&self, seat: Seat) -> &AtomicU32 {
        // SAFETY: a seat is in bounds and aligned.
        unsafe { seat.0.u32(SHUT) }
    }

    /// Keeps each seat, once it is empty, shut for a while. As long as memory stays short, the
    /// seats then stay empty, and a failing request needs no heavy fence.
    pub(super) fn keep_seats_shut(&self) {
        for calls in
            self.seats().map(|seat| self.shut_for(seat)).filter(|calls| calls.load(Relaxed) != SHUT_CALLS)
        {
            calls.store(SHUT_CALLS, Relaxed);
        }
    }

    /// The home of a caller that is in `seat`.
    pub(super) fn home(&self, seat: Option<Seat>) -> Home {
        let Some(at) = seat.map(|seat| self.region.position(seat.0)) else { return Home::COMMON };
        Home { currents: at + CURRENTS, shard: (at / SEAT_BYTES) as u32 % SHARDS, seat }
    }

    pub(super) fn seats_used(&self) -> u32 {
        // Acquire: pairs with the Release in `take_seat`, after the seat is backed.
        self.word(header::SEATS).load(Acquire).min(self.layout.seat_count.into()) as u32
    }

    pub(super) fn seats(&self) -> impl Iterator<Item = Seat> {
        (0..self.seats_used()).map(|index| Seat(self.region.place(self.layout.seats.row(index))))
    }

    /// A seat for one thread of `process`, kept until the process leaves. `None` if there is no
    /// seat or no memory for one; the thread then works on the shared stacks.
    pub fn take_seat(&self, process: Process) -> Option<Seat> {
        loop {
            let used = self.seats_used();
            let vacant = self.seats().find(|&seat| {
                // Acquire: pairs with the Release in `clear_seats`, which leaves it empty.
                self.tenant(seat).load(Relaxed) == 0
                    && self.tenant(seat).compare_exchange(0, process.id().into(), Acquire, Relaxed).is_ok()
            });
            if let Some(seat) = vacant {
                // `Bin::pop` trusts the tops from here on.
                self.bins(seat).for_each(|(_, bin)| bin.set_len(0));
                self.shut_for(seat).store(0, Relaxed);
                self.exit(seat);
                return Some(seat);
            }
            if used == self.layout.seat_count {
                return None;
            }
            self.reserve(self.layout.seats.rows(used..used + 1)).ok()?;
            self.word(header::SEATS).fetch_max(u64::from(used) + 1, Release);
        }
    }

    /// Enters the calling thread's seat, if it is open and the thread not in it already.
    #[inline(always)]
    pub(super) fn enter(&self, seat: Seat) -> bool {
        // Relaxed: only this thread and its signal handlers write it, and a handler restores it.
        let before = self.presence(seat).load(Relaxed);
        self.presence(seat).store(INSIDE, Relaxed);
        // Pairs with the heavy fence in `steal_batch`: either the thief sees this thread inside,
        // or this thread sees the thief's request.
        light_fence();
        if self.load_claim(seat).0 as u8 == before {
            return true;
        }
        // Opaque, or the compiler moves this test onto the common path.
        if opaque(before.into()) != INSIDE.into() {
            self.exit(seat);
        }
        false
    }

    /// Leaves a seat, or does so for a thread that died inside.
    #[inline(always)]
    pub(super) fn exit(&self, seat: Seat) {
        // Release: passes the bins to a thief, through `is_busy`.
        self.presence(seat).store(OUTSIDE, Release);
    }

    /// Runs `work` as a visible operation: in the caller's seat if possible, else counted.
    pub(super) fn operate<T>(&self, caller: Caller, work: impl FnOnce(Option<Seat>) -> T) -> T {
        let entered = caller.seat.filter(|&seat| {
            if self.load_claim(seat).access() != Access::Open {
                self.reopen(caller.process, seat);
            }
            self.enter(seat)
        });
        let Some(seat) = entered else { return self.counted(caller.process, || work(None)) };
        let result = work(Some(seat));
        self.exit(seat);
        result
    }

    /// Hands over the bins if they were asked for, and opens the seat unless a shortage or an audit
    /// keeps it shut.
    #[cold]
    fn reopen(&self, process: Process, seat: Seat) {
        let calls = self.shut_for(seat).load(Relaxed).min(SHUT_CALLS);
        if calls != 0 {
            self.shut_for(seat).store(calls - 1, Relaxed);
            if self.load_claim(seat).access() == Access::Empty {
                return;
            }
        }
        self.counted(process, || {
            self.seize(process, seat, self.load_claim(seat));
            let claim = self.load_claim(seat);
            // Relaxed: the auditor's first grace period orders its flag against this count.
            if calls == 0 && claim.access() == Access::Empty && self.word(header::AUDITOR).load(Relaxed) == 0
            {
                self.swap_claim(seat, claim, claim.with(Access::Open, None));
            }
        });
    }
}
