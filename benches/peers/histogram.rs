//! Latencies of single steps.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use crate::memory;

/// Buckets per doubling, as a power of two: a percentile is exact to 1/64.
const PRECISION: u32 = 6;

/// A fine clock in units of its own. Earlier instructions finish before it is read.
#[inline(always)]
fn ticks() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has both instructions, and they touch no memory.
    unsafe {
        std::arch::x86_64::_mm_lfence();
        let ticks = std::arch::x86_64::_rdtsc();
        std::arch::x86_64::_mm_lfence();
        ticks
    }
    #[cfg(not(target_arch = "x86_64"))]
    {
        static START: std::sync::LazyLock<Instant> = std::sync::LazyLock::new(Instant::now);
        START.elapsed().as_nanos() as u64
    }
}

const BUCKETS: usize = 64 << PRECISION;

#[inline(always)]
fn bucket(ticks: u64) -> usize {
    let shift = (ticks | 1 << PRECISION).ilog2() - PRECISION;
    ((u64::from(shift) << PRECISION) + (ticks >> shift)) as usize
}

/// One worker's steps, counted by their duration.
pub struct Histogram([u64; BUCKETS]);

impl Histogram {
    pub fn new() -> Self {
        Self([0; BUCKETS])
    }

    #[inline(always)]
    pub fn time<T>(&mut self, step: impl FnOnce() -> T) -> T {
        let start = ticks();
        let result = step();
        self.0[bucket(ticks().saturating_sub(start))] += 1;
        result
    }
}

/// The sum of the workers' histograms. It is read only after they have been joined, so `Relaxed` is
/// enough.
pub struct Totals {
    counts: &'static [AtomicU64],
    /// One moment on both clocks, from which the length of a tick follows.
    origin: (Instant, u64),
}

impl Totals {
    pub fn new() -> Self {
        Self { counts: memory::zeroed(BUCKETS), origin: (Instant::now(), ticks()) }
    }

    pub fn add(&self, histogram: &Histogram) {
        for (total, &count) in self.counts.iter().zip(&histogram.0) {
            total.fetch_add(count, Relaxed);
        }
    }

    /// The nanoseconds that `share` of the steps stayed within.
    pub fn percentile(&self, share: f64) -> f64 {
        let tick = self.origin.0.elapsed().as_nanos() as f64 / (ticks() - self.origin.1) as f64;
        let mut counts = self.counts.iter().map(|count| count.load(Relaxed));
        let wanted = counts.clone().sum::<u64>() as f64 * share;
        let mut seen = 0;
        let reached = |count| {
            seen += count;
            seen as f64 >= wanted
        };
        let bucket = counts.position(reached).unwrap_or(0);
        let shift = (bucket >> PRECISION).saturating_sub(1);
        ((bucket - (shift << PRECISION)) << shift) as f64 * tick
    }
}
