//! Latencies of single steps.

/// Buckets per doubling, as a power of two: a percentile is exact to 1/64.
const PRECISION: u32 = 6;

/// A fine clock in units of its own. Earlier instructions finish before it is read.
#[inline(always)]
pub fn ticks() -> u64 {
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
        static START: std::sync::LazyLock<std::time::Instant> =
            std::sync::LazyLock::new(std::time::Instant::now);
        START.elapsed().as_nanos() as u64
    }
}

pub const BUCKETS: usize = 64 << PRECISION;

#[inline(always)]
pub fn bucket(ticks: u64) -> usize {
    let shift = (ticks | 1 << PRECISION).ilog2() - PRECISION;
    ((u64::from(shift) << PRECISION) + (ticks >> shift)) as usize
}

/// The number of ticks that `share` of the counted steps stayed within.
pub fn percentile(counts: &[u64], share: f64) -> f64 {
    let wanted = counts.iter().sum::<u64>() as f64 * share;
    let mut seen = 0;
    let reached = |count: &u64| {
        seen += count;
        seen as f64 >= wanted
    };
    let bucket = counts.iter().position(reached).unwrap_or(0);
    let shift = (bucket >> PRECISION).saturating_sub(1);
    ((bucket - (shift << PRECISION)) << shift) as f64
}
