//! The constants that size the core. They are part of the file format.
//!
//! The models compile the core against a copy of this module with tiny values, so that a few
//! operations reach every edge.

/// A unit, 64 KiB, is the leaf of the buddy tree and the size of a span. It is the largest page
/// size in use on Linux, so a unit can always be returned to the system on its own.
pub const UNIT_ORDER: u32 = 16;

/// Backing is recorded in steps of 4 KiB, whatever the machine's page size.
pub const PAGE_ORDER: u32 = 12;

/// Blocks of 64 bytes and up keep their marks in the coarse table, which costs 1/64 of the heap.
pub const COARSE_ORDER: u32 = 6;

/// A tree node has 8 slots, which leaves 46 bits of its word for the tag.
pub const FAN_ORDER: u32 = 3;

/// A bitmap word covers 64 blocks.
pub const WORD_ORDER: u32 = 6;

/// Stacks of partly free spans per order. Threads are spread over them by cache.
pub const SHARDS: u32 = 16;

/// The frontier advances by 64 units, one page of descriptors.
pub const FRONTIER_STEP: u32 = 64;

/// Trimming holds at most 2^5 units at a time, which is one page of the densest side table.
pub const PIECE_ORDER: u32 = 5;

/// Tables start on a multiple of the largest page size, so none shares a page with another.
pub const TABLE_ALIGN: u64 = 1 << 16;

/// Bytes set aside for the named roots.
pub const ROOTS_BYTES: u64 = 5 << 16;

/// The smallest heap.
pub const MIN_CAPACITY: u64 = 1 << 20;

/// Records in the process table of a heap of `units` units.
pub fn process_count(units: u32) -> u32 {
    units.clamp(2048, 16384)
}

/// Thread caches in a heap of `units` units: one per 512 KiB keeps their table near 2% of the address range.
pub fn cache_count(units: u32) -> u32 {
    (units / 8).clamp(16, 4096)
}

/// Room in a cache's bin. Each is several times the drift of a steady workload, so that a warmed
/// thread seldom leaves its bins.
pub const fn bin_slots(order: u32) -> u32 {
    match order {
        4..=10 => 128,
        11 => 64,
        12..=15 => 32,
        // Empty spans wait here too.
        16 => 128,
        17..=20 => 16,
        _ => 0,
    }
}

/// Spans that a thread makes for itself before it looks for room in those of other threads. Sharing
/// a span means sharing the cache lines of its marks.
pub fn own_spans(units: u32) -> u32 {
    (units / 64).min(128)
}

/// Calls that a thread makes without its cache after any request has found memory short. They cost
/// it about a tenth of a millisecond in all.
pub const BYPASS_CALLS: u32 = 1024;

/// The most that one bin may hold in a heap of `capacity` bytes.
pub fn bin_bytes(capacity: u64) -> u64 {
    (capacity / 128).min(8 << 20)
}
