//! The bytes that a pool has left: exact, lock-free, and spread over one shard per CPU.
//!
//! A caller takes from its CPU's shard and gives back to it, so busy CPUs share no cache line. If
//! that shard is short, it collects from the others. Bytes never move between shards except as part
//! of a request, and a request never holds more than it needs. So requests that fit together all
//! succeed, however they interleave and whoever is stopped.
//!
//! The counters guard no other memory. They are SeqCst so that two passes over the shards can bound
//! the state at one moment.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::per_cpu::{PerCpu, STRIDE};

const MOST_SHARDS: usize = 64;

/// It holds `given_here + given - taken` bytes. All three only grow, and may wrap.
///
/// It fills two cache lines, because processors fetch them in pairs.
#[derive(Default)]
#[repr(C, align(128))]
struct Shard {
    /// Written only through `PerCpu`.
    given_here: AtomicU64,
    given: AtomicU64,
    taken: AtomicU64,
    /// The shard that last made up for this one. Relaxed: a hint.
    lender: AtomicUsize,
}

const _: () = assert!(size_of::<Shard>() == STRIDE);

impl Shard {
    #[inline(always)]
    fn gifts(&self) -> u64 {
        self.given_here.load(SeqCst).wrapping_add(self.given.load(SeqCst))
    }

    /// Takes what `amount` chooses, given the bytes that are there.
    #[inline(always)]
    fn take(&self, amount: impl Fn(u64) -> u64) -> u64 {
        let mut chosen = 0;
        let _ = self.taken.fetch_update(SeqCst, SeqCst, |taken| {
            chosen = amount(self.gifts().wrapping_sub(taken));
            (chosen != 0).then_some(taken.wrapping_add(chosen))
        });
        chosen
    }

    #[inline(always)]
    fn take_whole(&self, bytes: u64) -> bool {
        self.take(|there| if there >= bytes { bytes } else { 0 }) != 0
    }
}

pub struct Quota {
    shards: [Shard; MOST_SHARDS],
    /// The number of shards in use, a power of two.
    count: usize,
    /// The same in every forked child.
    per_cpu: Option<PerCpu>,
}

impl Quota {
    pub fn new(bytes: u64) -> Self {
        // SAFETY: a query without pointers.
        let cpus = unsafe { libc::sysconf(libc::_SC_NPROCESSORS_CONF) }.clamp(1, MOST_SHARDS as _) as usize;
        let shards = std::array::from_fn(|_| Shard::default());
        let quota = Self { shards, count: cpus.next_power_of_two(), per_cpu: PerCpu::new() };
        quota.reset(bytes);
        quota
    }

    #[inline(always)]
    fn shards(&self) -> &[Shard] {
        &self.shards[..self.count.min(MOST_SHARDS)]
    }

    #[inline(always)]
    fn shard(&self, number: usize) -> &Shard {
        &self.shards[(number & (self.count - 1)) % MOST_SHARDS]
    }

    #[inline(always)]
    fn home(&self) -> &Shard {
        // SAFETY: a query without pointers. Any answer will do, even a failure's.
        self.shard(unsafe { libc::sched_getcpu() } as usize)
    }

    /// Starts again with `bytes`, while nobody else uses the quota.
    pub fn reset(&self, bytes: u64) {
        for (index, shard) in (0..).zip(self.shards()) {
            let share = (bytes + index) / self.count as u64;
            shard.taken.store(shard.gifts().wrapping_sub(share), SeqCst);
        }
    }

    fn total(&self, counter: impl Fn(&Shard) -> u64) -> u64 {
        self.shards().iter().map(counter).fold(0, u64::wrapping_add)
    }

    fn total_taken(&self) -> u64 {
        self.total(|shard| shard.taken.load(SeqCst))
    }

    /// The bytes left: exact while nobody allocates or frees.
    pub fn available(&self) -> u64 {
        let taken = self.total_taken();
        self.total(Shard::gifts).wrapping_sub(taken)
    }

    /// Whether `bytes` were left, at some moment during the call.
    ///
    /// For the moment between two passes, the earlier pass reads too little and the later one too
    /// much. It takes another round only if others allocated or freed meanwhile.
    fn has(&self, bytes: u64) -> bool {
        let mut taken = self.total_taken();
        loop {
            let gifts = self.total(Shard::gifts);
            let is_enough = |taken| gifts.wrapping_sub(taken).cast_signed() >= bytes.cast_signed();
            if !is_enough(taken) {
                return false;
            }
            taken = self.total_taken();
            if is_enough(taken) {
                return true;
            }
        }
    }

    /// Takes `bytes`, which is not 0, or nothing.
    #[inline(always)]
    pub fn take(&self, bytes: u64) -> bool {
        let home = self.home();
        home.take_whole(bytes) || self.collect(home, bytes)
    }

    #[inline(never)]
    fn collect(&self, home: &Shard, bytes: u64) -> bool {
        if self.shard(home.lender.load(Relaxed)).take_whole(bytes) {
            return true;
        }
        // Looking first keeps a hopeless request from hiding bytes from one that fits.
        while self.has(bytes) {
            let mut held = 0;
            for (number, shard) in self.shards().iter().enumerate() {
                held += shard.take(|there| there.min(bytes - held));
                if held == bytes {
                    home.lender.store(number, Relaxed);
                    return true;
                }
            }
            // Of two that came up short, the last to give back sees all that there is.
            home.given.fetch_add(held, SeqCst);
        }
        false
    }

    #[inline(always)]
    pub fn give(&self, bytes: u64) {
        let shards = self.shards();
        // SAFETY: each shard starts with `given_here`, which nothing else writes.
        let add = |per_cpu: PerCpu| unsafe { per_cpu.add(shards.as_ptr().cast(), shards.len(), bytes) };
        if !self.per_cpu.is_some_and(add) {
            self.home().given.fetch_add(bytes, SeqCst);
        }
    }
}
