//! Which large blocks of `malloc` reuse the pages of earlier ones.
//!
//! A block above 1 MiB normally has pages straight from the kernel, and gives them back when it is
//! freed. A program that keeps replacing such buffers then spends most of its time in page faults. So
//! once it has freed enough of them, those up to 32 MiB come from the core, which merges free memory
//! and keeps its pages. The core is trimmed when the program needs far less of them than it did.
//!
//! The counts are Relaxed: they only choose between ways that are both correct.

use std::ops::RangeInclusive;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use shm_alloc::Heap;

/// The largest block that the core keeps in a thread's cache, and always serves.
pub const LARGEST_CACHED: usize = 1 << 20;

/// Longer blocks are seldom written all over, and gain more from growing without a copy.
const SIZES: RangeInclusive<usize> = LARGEST_CACHED + 1..=32 << 20;

/// Room for two of the longest: what a program frees before it counts as replacing buffers, and what
/// may always stay for the next ones.
const ALLOWANCE: usize = 2 * *SIZES.end();

/// The bytes of such blocks that have been freed outside the core, up to about `ALLOWANCE`.
static FREED: AtomicUsize = AtomicUsize::new(0);
/// The bytes of the core's live blocks above `LARGEST_CACHED`.
static LIVE: AtomicUsize = AtomicUsize::new(0);
/// The most that `LIVE` has been since the last trim.
static PEAK: AtomicUsize = AtomicUsize::new(0);

/// Whether a new block of `size` bytes is to come from the core.
pub fn is_wanted(size: usize) -> bool {
    SIZES.contains(&size) && FREED.load(Relaxed) >= ALLOWANCE
}

/// Counts a block that is freed outside the core.
pub fn note_freed_elsewhere(size: usize) {
    if SIZES.contains(&size) && FREED.load(Relaxed) < ALLOWANCE {
        FREED.fetch_add(size, Relaxed);
    }
}

/// Counts a block of the core whose usable size has changed. A size of 0 is no block.
pub fn note_change(core: &Heap, from: usize, to: usize) {
    let [from, to] = [from, to].map(|size| if size > LARGEST_CACHED { size } else { 0 });
    if from == to {
        return;
    }
    let change = to.wrapping_sub(from);
    let live = LIVE.fetch_add(change, Relaxed).wrapping_add(change);
    let peak = PEAK.fetch_max(live, Relaxed);
    if peak.saturating_sub(live) > live.max(ALLOWANCE)
        && PEAK.compare_exchange(peak, live, Relaxed, Relaxed).is_ok()
    {
        // If it fails, the pages merely stay for later blocks.
        let _ = core.trim();
    }
}
