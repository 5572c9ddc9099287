//! A seat: one thread's cache of free blocks, kept in the heap so that others can take it back.
//!
//! ```text
//! 0 busy   8 claim   16 process   24 an empty bin   64 current spans   128 bins
//! ```
//!
//! A bin is a count followed by that many offsets. The thread uses its bins with plain loads and
//! stores, between raising and lowering `busy`, and only while the claim is `Open`. `steal` is the
//! other side of that handshake. A signal handler that finds `busy` raised does without the seat.

use super::geometry::MIN_ORDER;
use super::layout::{Class, header};
use super::process::Process;
use super::span::Home;
use super::{Caller, Core, Platform};
use crate::shape::{SHARDS, bin_slots};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{AtomicU8, AtomicU32, AtomicU64, light_fence};

const BUSY: u64 = 0;
const CLAIM: u64 = 8;
const PROCESS: u64 = 16;
/// The bin of every order that is not cached. Its count stays 0.
pub const BIN_NONE: u64 = 24;
const CURRENTS: u64 = 64;
const BINS: u64 = 128;
pub const SEAT_BYTES: u64 = bin_at(64).next_multiple_of(4096);

/// The position of a bin within a seat.
pub const fn bin_at(order: u32) -> u64 {
    let (mut at, mut below) = (BINS, MIN_ORDER);
    while below < order {
        if bin_slots(below) > 0 {
            at += 8 * (bin_slots(below) as u64 + 1);
        }
        below += 1;
    }
    at
}

/// The position of a seat in the region. Only the core makes one, so it is always in bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat(u64);

impl Seat {
    /// Never 0.
    pub fn to_bits(self) -> u64 {
        self.0
    }

    /// # Safety
    /// `bits` came from `to_bits` on a seat of the core that this one is used with.
    #[inline(always)]
    pub unsafe fn from_bits(bits: u64) -> Self {
        Self(bits)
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

    pub fn is_well_formed(self) -> bool {
        self.0 as u8 == self.access() as u8 && (self.access() == Access::Held) == (self.holder() != 0)
    }

    pub fn with(self, access: Access, holder: Option<Process>) -> Self {
        let holder = holder.map_or(0, Process::id);
        Self((self.0 | 0xff_ffff).wrapping_add(1) | u64::from(holder) << 8 | access as u64)
    }
}

/// One order's blocks in a seat that the caller is in, or holds.
///
/// Its words are Relaxed: they pass between threads with `busy` and the claim.
#[derive(Clone, Copy)]
pub struct Bin<'a, P> {
    core: &'a Core<P>,
    at: u64,
    pub limit: u32,
}

impl<P: Platform> Bin<'_, P> {
    /// Word 0 is the count; the offsets are words 1 to the count.
    #[inline(always)]
    fn word(&self, index: u32) -> &AtomicU64 {
        debug_assert!(index <= self.limit);
        // SAFETY: a seat is in bounds and aligned, its bin has `limit + 1` words, and the methods
        // below pass no larger index.
        unsafe { self.core.region.u64_unchecked(self.at + 8 * u64::from(index)) }
    }

    #[inline(always)]
    fn count(&self) -> u64 {
        self.word(0).load(Relaxed)
    }

    pub fn len(&self) -> u32 {
        self.count().min(self.limit.into()) as u32
    }

    pub fn is_overfull(&self) -> bool {
        self.count() > self.limit.into()
    }

    #[inline(always)]
    pub fn set_len(&self, len: u32) {
        // Release: whatever a kill interrupts, the count covers only blocks that are cached.
        self.word(0).store(len.into(), Release);
    }

    pub fn get(&self, index: u32) -> u64 {
        self.word((index + 1).min(self.limit)).load(Relaxed)
    }

    /// Writes an offset that a later `set_len` will cover.
    #[inline(always)]
    pub fn set(&self, index: u32, offset: u64) {
        if index < self.limit {
            self.word(index + 1).store(offset, Relaxed);
        }
    }

    #[inline(always)]
    pub fn pop(&self) -> Option<u64> {
        let rest = self.count().wrapping_sub(1);
        (rest < u64::from(self.limit)).then(|| {
            let offset = self.word(rest as u32 + 1).load(Relaxed);
            self.set_len(rest as u32);
            offset
        })
    }

    /// If there is room, runs `release` and then adds the block.
    #[inline(always)]
    pub fn push(&self, offset: u64, release: impl FnOnce()) -> bool {
        let count = self.count();
        let fits = count < u64::from(self.limit);
        if fits {
            release();
            self.word(count as u32 + 1).store(offset, Relaxed);
            self.set_len(count as u32 + 1);
        }
        fits
    }
}

impl<P: Platform> Core<P> {
    #[inline(always)]
    pub(super) fn busy(&self, seat: Seat) -> &AtomicU8 {
        // SAFETY: a seat is in bounds.
        unsafe { self.region.u8_unchecked(seat.0 + BUSY) }
    }

    #[inline(always)]
    pub(super) fn load_claim(&self, seat: Seat) -> Claim {
        // SAFETY: a seat is in bounds and aligned.
        let claim = unsafe { self.region.u64_unchecked(seat.0 + CLAIM) };
        // Acquire: pairs with `swap_claim`, which passes the bins between thread and thief.
        Claim(claim.load(Acquire))
    }

    pub(super) fn swap_claim(&self, seat: Seat, old: Claim, new: Claim) -> bool {
        // AcqRel: see `load_claim`.
        self.region.u64(seat.0 + CLAIM).compare_exchange(old.0, new.0, AcqRel, Acquire).is_ok()
    }

    /// The id of the process whose thread has the seat, or 0.
    pub(super) fn tenant(&self, seat: Seat) -> &AtomicU32 {
        self.region.u32(seat.0 + PROCESS)
    }

    #[inline(always)]
    pub(super) fn bin(&self, seat: Seat, class: &Class) -> Bin<'_, P> {
        Bin { core: self, at: seat.0 + class.bin, limit: class.limit }
    }

    /// The cached orders and their bins.
    pub(super) fn bins(&self, seat: Seat) -> impl Iterator<Item = (u32, Bin<'_, P>)> {
        (MIN_ORDER..64)
            .take_while(|&order| bin_slots(order) > 0)
            .map(move |order| (order, self.bin(seat, self.class(order))))
    }

    pub(super) fn home(&self, seat: Option<Seat>) -> Home {
        seat.map_or(Home::COMMON, |seat| Home {
            currents: seat.0 + CURRENTS,
            shard: (seat.0 / SEAT_BYTES) as u32 % SHARDS,
        })
    }

    pub(super) fn seats_used(&self) -> u32 {
        // Acquire: pairs with the Release in `take_seat`, after the seat is backed.
        self.word(header::SEATS).load(Acquire).min(self.layout.seat_count.into()) as u32
    }

    pub(super) fn seats(&self) -> impl Iterator<Item = Seat> {
        (0..self.seats_used()).map(|index| Seat(self.layout.seats.row(index)))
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
                // The fast path trusts its bins, so it starts with none that a damaged file filled.
                self.bins(seat).for_each(|(_, bin)| bin.set_len(0));
                return Some(seat);
            }
            if used == self.layout.seat_count {
                return None;
            }
            self.reserve(self.layout.seats.rows(used..used + 1)).ok()?;
            self.word(header::SEATS).fetch_max(u64::from(used) + 1, Release);
        }
    }

    /// Runs `work` in the calling thread's seat, if the seat is open and the thread not in it.
    #[inline(always)]
    pub(super) fn in_seat<T>(&self, seat: Seat, work: impl FnOnce() -> Option<T>) -> Option<T> {
        let busy = self.busy(seat);
        // Relaxed: only this thread and its signal handlers write it, and a handler restores it.
        if busy.load(Relaxed) != 0 {
            return None;
        }
        busy.store(1, Relaxed);
        // Pairs with the heavy fence in `steal_batch`: either the thief sees `busy`, or this
        // thread sees the thief's request.
        light_fence();
        let result = if self.load_claim(seat).0 as u8 == Access::Open as u8 { work() } else { None };
        // Release: passes the bins to a thief that sees 0.
        busy.store(0, Release);
        result
    }

    /// Runs `work` as a visible operation: in the caller's seat if possible, else counted.
    pub(super) fn operate<T>(&self, caller: Caller, work: impl Fn(Option<Seat>) -> T) -> T {
        let seated = caller.seat.and_then(|seat| {
            if self.load_claim(seat).access() != Access::Open {
                self.reopen(caller.process, seat);
            }
            self.in_seat(seat, || Some(work(Some(seat))))
        });
        seated.unwrap_or_else(|| self.counted(caller.process, || work(None)))
    }

    /// Hands over the bins if they were asked for, and opens the seat unless an audit forbids it.
    #[cold]
    fn reopen(&self, process: Process, seat: Seat) {
        self.counted(process, || {
            self.seize(process, seat, self.load_claim(seat));
            let claim = self.load_claim(seat);
            // Relaxed: the auditor's first grace period orders its flag against this count.
            if claim.access() == Access::Empty && self.word(header::AUDITOR).load(Relaxed) == 0 {
                self.swap_claim(seat, claim, claim.with(Access::Open, None));
            }
        });
    }
}
