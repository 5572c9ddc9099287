//! The bytes that a pool has left: exact, lock-free, and spread over one counter per CPU.
//!
//! A caller takes from its CPU's shard and gives back to it, so busy CPUs share no cache line. If
//! that shard is short, it collects from all of them. Credit never moves between shards except as
//! part of a request, and a request never holds more than it needs. So requests that fit together
//! all succeed, however they interleave and whoever is stopped.
//!
//! The counters guard no other memory. They are SeqCst so that two equal readings of all the shards
//! are the state at one moment.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

const MOST_SHARDS: usize = 64;

/// A shard's low bits are its bytes. The rest count gifts, so that a shard which was emptied and
/// refilled does not look untouched.
const BYTES: u64 = GIFT - 1;
const GIFT: u64 = 1 << 35;
const _: () = assert!(crate::area::MAX_SIZE as u64 <= BYTES);

/// Two cache lines, because processors fetch them in pairs.
#[repr(align(128))]
struct Shard(AtomicU64);

impl Shard {
    /// Takes what `amount` chooses, given the bytes that are there.
    #[inline(always)]
    fn take(&self, amount: impl Fn(u64) -> u64) -> u64 {
        let less = |word: u64| Some(word - amount(word & BYTES)).filter(|&less| less != word);
        self.0.fetch_update(SeqCst, SeqCst, less).map_or(0, |word| amount(word & BYTES))
    }
}

#[repr(C)]
pub struct Quota {
    /// The number of shards in use, a power of two, less one. Fixed before anything is shared.
    mask: usize,
    shards: [Shard; MOST_SHARDS],
}

impl Quota {
    pub fn new(bytes: u64) -> Self {
        // SAFETY: a query without pointers.
        let cpus = unsafe { libc::sysconf(libc::_SC_NPROCESSORS_CONF) }.clamp(1, MOST_SHARDS as _) as usize;
        let shards = [const { Shard(AtomicU64::new(0)) }; MOST_SHARDS];
        let quota = Self { mask: cpus.next_power_of_two() - 1, shards };
        quota.reset(bytes);
        quota
    }

    fn shards(&self) -> &[Shard] {
        &self.shards[..=self.mask % MOST_SHARDS]
    }

    #[inline(always)]
    fn home(&self) -> &Shard {
        // SAFETY: a query without pointers. Any answer will do, even a failure's.
        &self.shards[(unsafe { libc::sched_getcpu() } as usize & self.mask) % MOST_SHARDS]
    }

    /// Starts again with `bytes`, while nobody else uses the quota.
    pub fn reset(&self, bytes: u64) {
        let count = self.shards().len() as u64;
        for (index, shard) in (0..).zip(self.shards()) {
            shard.0.store((bytes + index) / count, SeqCst);
        }
    }

    /// One pass over the shards: their bytes, and their gifts.
    fn scan(&self) -> (u64, u64) {
        let words = self.shards().iter().map(|shard| shard.0.load(SeqCst));
        words.fold((0, 0), |(bytes, gifts), word| (bytes + (word & BYTES), gifts + word / GIFT))
    }

    /// The bytes left: exact while nobody allocates or frees.
    pub fn available(&self) -> u64 {
        self.scan().0
    }

    /// False only if, at some moment during the call, fewer than `bytes` were left.
    fn may_have(&self, bytes: u64) -> bool {
        let mut seen = self.scan();
        while seen.0 < bytes {
            // Between gifts the shards only fall, so they hold no more than was seen.
            let gifts = seen.1;
            seen = self.scan();
            if seen.1 == gifts {
                return false;
            }
        }
        true
    }

    /// Takes `bytes`, which is not 0, or nothing.
    #[inline(always)]
    pub fn take(&self, bytes: u64) -> bool {
        self.home().take(|there| if there >= bytes { bytes } else { 0 }) != 0 || self.collect(bytes)
    }

    #[inline(never)]
    fn collect(&self, bytes: u64) -> bool {
        // Looking first keeps a hopeless request from hiding bytes from one that fits.
        while self.may_have(bytes) {
            let mut held = 0;
            for shard in self.shards() {
                held += shard.take(|there| there.min(bytes - held));
                if held == bytes {
                    return true;
                }
            }
            // Of two that came up short, the last to give back sees all that there is.
            self.give(held);
        }
        false
    }

    #[inline(always)]
    pub fn give(&self, bytes: u64) {
        self.home().0.fetch_add(GIFT + bytes, SeqCst);
    }
}
