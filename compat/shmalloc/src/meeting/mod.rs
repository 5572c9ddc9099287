//! The barrier. PEs say what they came for, and the last to arrive compares the calls.
//!
//! Allocating nothing and freeing null have no barrier, so a PE that *skips* a meeting in this way
//! may turn up with its next call while the others still make the one that it skipped. When calls
//! differ, therefore, only the PEs with the fewest skips fail. The others meet again, and the
//! program stays in step.
//!
//! Slots and the verdict are Relaxed. A slot is written before its PE's AcqRel arrival and read
//! after the last one; the verdict is written before the others are woken and read before their next
//! arrival.

mod call;
mod room;
mod wait;

use std::io;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use shm_alloc_job::{BOARD_BYTES, Cause, Ending, Job, MAX_PES, Stage};

use crate::failure::quit;
use crate::file::JobFile;
pub use call::Call;
pub use room::{ActiveSet, Outcome};
use room::{ROOMS, Room};
pub use wait::{GRACE, Sleepers};

/// Where the table ends in the file.
pub const TABLE_END: usize = BOARD_BYTES + size_of::<Table>().next_multiple_of(BOARD_BYTES);

/// The PEs made different calls.
pub struct Mismatch;

/// Four counts of the PEs at the current meeting, in one word.
#[derive(Clone, Copy)]
struct Arrivals(u64);

impl Arrivals {
    const ALL: u32 = 0;
    /// Those with anything to compare.
    const SPECIAL: u32 = 16;
    const LEAVING: u32 = 32;
    /// Those leaving who have skipped nothing, and so will answer no other call.
    const GONE: u32 = 48;

    fn of(call: Call, skips: u64) -> Self {
        let leaving = call == Call::Leave;
        Self(
            1 << Self::ALL
                | u64::from(call != Call::Barrier) << Self::SPECIAL
                | u64::from(leaving) << Self::LEAVING
                | u64::from(leaving && skips == 0) << Self::GONE,
        )
    }

    fn count(self, field: u32) -> usize {
        usize::from((self.0 >> field) as u16)
    }
}

#[repr(C, align(128))]
struct Slot {
    call: [AtomicU64; 3],
    offer: AtomicU64,
    skips: AtomicU64,
    /// SeqCst: who sees it set sees all that the PE has done.
    has_left: AtomicBool,
}

impl Slot {
    fn call(&self) -> [u64; 3] {
        self.call.each_ref().map(|word| word.load(Relaxed))
    }
}

#[repr(C, align(128))]
struct Verdict {
    differ: AtomicBool,
    /// The fewest skips of any PE.
    skips: AtomicU64,
    /// The highest offer.
    offer: AtomicU64,
}

#[repr(C)]
struct Table {
    arrivals: AtomicU64,
    /// An epoch above a 16-bit count of the PEs that have waited for a variable in vain during it.
    /// A new epoch starts when a PE starts or stops waiting, or leaves. SeqCst, to order the
    /// program's puts before it.
    stalls: AtomicU64,
    verdict: Verdict,
    rest: wait::Rest,
    rooms: [Room; ROOMS],
    slots: [Slot; MAX_PES],
}

/// One PE's place among the others.
pub struct Meeting {
    pub job: Job,
    pub me: usize,
    table: &'static Table,
    is_crowded: bool,
    /// Relaxed: set before the program's threads make any call.
    has_threads: AtomicBool,
    /// Waits since spinning last paid. Relaxed: a private hint.
    misses: AtomicU32,
    /// Relaxed: the program orders its own collective calls.
    skips: AtomicU64,
}

impl Meeting {
    pub fn new(job: Job, me: usize, file: &JobFile) -> io::Result<Self> {
        file.extend(TABLE_END)?;
        file.reserve(
            BOARD_BYTES..BOARD_BYTES + size_of::<Table>() - (MAX_PES - job.pes()) * size_of::<Slot>(),
        )?;
        // SAFETY: a lasting, aligned mapping of atomics that start as zeros.
        let table = unsafe { &*file.map(BOARD_BYTES..TABLE_END, None)?.cast::<Table>() };
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let (is_crowded, has_threads) = (job.pes() > cores, AtomicBool::new(false));
        Ok(Self {
            job,
            me,
            table,
            is_crowded,
            has_threads,
            misses: AtomicU32::new(0),
            skips: AtomicU64::new(0),
        })
    }

    /// Notes a collective call that needed no meeting.
    pub fn skip(&self) {
        self.skips.fetch_add(1, Relaxed);
    }

    /// Waits for all PEs, and says whether they made the same call.
    pub fn agree(&self, call: Call) -> Result<(), Mismatch> {
        self.meet(call, 0).unwrap_or_else(|| quit()).map(drop)
    }

    /// Inside an agreed call: waits for all PEs, and returns the highest of their offers.
    pub fn highest(&self, offer: usize) -> usize {
        self.meet(Call::Step, offer as u64).and_then(Result::ok).unwrap_or_else(|| quit()) as usize
    }

    /// Inside an agreed call: waits for all PEs, and says whether all succeeded.
    pub fn all(&self, succeeded: bool) -> bool {
        self.highest(usize::from(!succeeded)) == 0
    }

    /// Waits until all PEs leave. If they want anything else, that ends the job.
    pub fn leave(&self) {
        self.table.slots[self.me].has_left.store(true, SeqCst);
        self.new_epoch();
        if let Some(Ok(_)) = self.meet(Call::Leave, 0) {
            self.job.advance(self.me, Stage::Finished);
        }
    }

    /// `None` if the job has been ended.
    fn meet(&self, call: Call, offer: u64) -> Option<Result<u64, Mismatch>> {
        let Table { arrivals, verdict, slots, .. } = self.table;
        loop {
            let (slot, skips, rings) = (&slots[self.me], self.skips.load(Relaxed), self.job.rings());
            slot.call.iter().zip(call.words()).for_each(|(word, value)| word.store(value, Relaxed));
            slot.offer.store(offer, Relaxed);
            slot.skips.store(skips, Relaxed);
            let mine = Arrivals::of(call, skips);
            let present = Arrivals(arrivals.fetch_add(mine.0, AcqRel) + mine.0);
            let all = present.count(Arrivals::ALL);
            if present.count(Arrivals::GONE) > 0 && present.count(Arrivals::LEAVING) < all {
                self.blame_leaver(0);
                return None;
            }
            if all == self.job.pes() {
                self.judge(present)?;
                arrivals.store(0, Relaxed);
                self.job.ring();
            } else if !(self.linger(|| self.job.rings() != rings) || self.job.wait(rings)) {
                return None;
            }
            let ahead = skips.saturating_sub(verdict.skips.load(Relaxed));
            if !verdict.differ.load(Relaxed) {
                self.skips.store(if call == Call::Barrier { 0 } else { ahead }, Relaxed);
                return Some(Ok(verdict.offer.load(Relaxed)));
            }
            self.skips.store(ahead.saturating_sub(1), Relaxed);
            if ahead == 0 {
                return Some(Err(Mismatch));
            }
        }
    }

    fn slots(&self) -> impl Iterator<Item = &Slot> {
        self.table.slots[..self.job.pes()].iter()
    }

    /// Writes the verdict, or ends the job.
    fn judge(&self, present: Arrivals) -> Option<()> {
        let verdict = &self.table.verdict;
        if present.count(Arrivals::SPECIAL) == 0 {
            // From one plain barrier to the next, the verdict stays in everybody's cache.
            if verdict.differ.load(Relaxed) {
                verdict.differ.store(false, Relaxed);
            }
            return Some(());
        }
        let mine = self.table.slots[self.me].call();
        let differ = self.slots().any(|slot| slot.call() != mine);
        let skips = self.slots().map(|slot| slot.skips.load(Relaxed)).min()?;
        verdict.differ.store(differ, Relaxed);
        verdict.skips.store(skips, Relaxed);
        verdict.offer.store(self.slots().map(|slot| slot.offer.load(Relaxed)).max()?, Relaxed);
        (!(differ && self.blame_leaver(skips))).then_some(())
    }

    /// Ends the job in the name of a PE that is leaving with at most `skips`, if there is one.
    fn blame_leaver(&self, skips: u64) -> bool {
        let leaves = |slot: &Slot| slot.call() == Call::Leave.words() && slot.skips.load(Relaxed) <= skips;
        self.slots().position(leaves).map(|pe| self.job.end(Ending { pe, cause: Cause::Left })).is_some()
    }
}
