//! The constants that size the core. Those that place or encode anything are part of the file format,
//! and the rest are policy.
//!
//! The models compile the core against a copy of this module with tiny values, so that a few
//! operations reach every edge.

/// A unit, 64 KiB, is the leaf of the buddy tree and the shortest span. It is the largest page
/// size in use on Linux, so a unit can always be returned to the system on its own.
pub const UNIT_ORDER: u32 = 16;

/// Backing is recorded in steps of 4 KiB, whatever the machine's page size.
pub const PAGE_ORDER: u32 = 12;

/// Blocks of 64 bytes and up keep their marks in the coarse table, which costs 1/64 of the heap.
pub const COARSE_ORDER: u32 = 6;

/// A tree node has 8 slots, which leaves 46 bits of its word for the tag.
pub const FAN_ORDER: u32 = 3;

/// The largest heap is 2^40 bytes.
pub const MAX_ORDER: u32 = 40;

/// A tight fit has 2^3 size classes per doubling, which waste 6% on average and 11% at worst.
pub const STEP_ORDER: u32 = 3;

/// Stacks of spans with free blocks, per size class. Threads are spread over them by cache.
pub const SHARDS: u32 = 16;

/// The frontier advances by 64 units, one page of descriptors.
pub const FRONTIER_STEP: u32 = 64;

/// A span's pages are reserved 4 at a time, as its blocks are first handed out.
pub const SPAN_STEP_PAGES: u32 = 4;

/// The links of one size class are reserved for 1,024 units at a time, which is one page.
pub const LINK_GROUP: u32 = 1024;

/// Bytes per unit in the table of links, and in the one that says which links are reserved.
pub const LINK_BYTES: u64 = 512;
pub const LINK_RECORD_BYTES: u64 = 128;

/// Trimming holds at most 2^5 units at a time, so a stopped trimmer keeps 2 MiB out of reach.
pub const PIECE_ORDER: u32 = 5;

/// Tables start on a multiple of the largest page size, so none shares a page with another.
pub const TABLE_ALIGN: u64 = 1 << 16;

/// Bytes set aside for the named roots.
pub const ROOTS_BYTES: u64 = 5 << 16;

/// The smallest heap.
pub const MIN_CAPACITY: u64 = 1 << 20;

/// Calls that can announce what they work on at one time. Further ones are only counted.
pub const INTENTS: u32 = 1024;

/// The most thread caches, whose allowances fill the rest of the first 64 KiB.
pub const MAX_CACHES: u32 = 7168;

/// The rows of the thread caches. The first ones are wide; a crowd of further threads gets narrow ones.
pub const WIDE_CACHE_BYTES: u64 = 16 << 10;
pub const NARROW_CACHE_BYTES: u64 = 4 << 10;

/// The most hazard rows are 2^12. Each has a cache line of hazards, and three of items.
pub const HAZARD_ROW_ORDER: u32 = 12;
pub const HAZARDS: usize = 8;
pub const ITEMS: usize = 24;

/// The holder words in each further block of them, which then has 256 bytes.
pub const FURTHER_HOLDERS: u64 = 31;

/// The subscribers in each block of a topic's, which then has 512 bytes.
pub const SUBSCRIBERS_PER_BLOCK: u64 = 7;

/// The bits of a hash that a map's root and each branch below it use, and the most entries in a bucket.
pub const ROOT_BITS: u32 = 8;
pub const BRANCH_BITS: u32 = 4;
pub const BUCKET_ENTRIES: usize = 7;

/// A map has a tally for each hazard row, in blocks of 2^4.
pub const TALLY_ORDER: u32 = 4;

/// Records in the process table of a heap of `units` units.
pub fn process_count(units: u32) -> u32 {
    units.clamp(2048, 16384)
}

/// The size of the table of thread caches: about 2% of the address range.
pub fn cache_table_bytes(units: u32) -> u64 {
    u64::from((units / 8).clamp(16, 4096)) * (12 << 10)
}

// The rest is policy, which processes that share a heap need not agree on.

/// How many size classes per doubling a tight fit uses, as a power of two. Each class in use takes
/// a span, so a small heap has room for few.
pub fn step_order(units: u32) -> u32 {
    match units {
        ..63 => 0,
        63..255 => 1,
        255..511 => 2,
        _ => STEP_ORDER,
    }
}

/// The longest span that a tight fit makes.
pub fn longest_span(units: u32) -> u32 {
    units.div_ceil(32)
}

/// Spans that a shard makes for itself before it looks for room in those of others. Sharing a span
/// means sharing the cache lines of its marks.
pub fn own_spans(units: u32) -> u32 {
    (units / 128).min(128)
}

/// The most that all thread caches together may hold.
pub fn cache_budget(capacity: u64) -> u64 {
    capacity / 8
}

/// The most that one thread cache may hold.
pub fn cache_limit(capacity: u64) -> u64 {
    (capacity / 32).min(32 << 20)
}

/// The slots that a bin starts with, and the most blocks that it moves at a time.
pub const FIRST_SLOTS: u32 = 8;
pub const BATCH_BLOCKS: u32 = 256;

/// Calls that a thread makes without its cache after any request has found memory short. They cost
/// it about a tenth of a millisecond in all.
pub const BYPASS_CALLS: u32 = 1024;

/// After a process has made the heap grow by this much, it looks for cached memory to use first.
pub const SCAVENGE_BYTES: u64 = 1 << 20;

/// A cache counts as idle once its thread has made no call for this many milliseconds.
pub const IDLE_MS: u64 = 20;

/// The items for which a leased row has room. The others make a batch, which shares one scan.
pub const ITEMS_PER_LEASE: u32 = 8;

/// A retired block of this size or more does not wait for a batch.
pub const URGENT_BYTES: u64 = 4 << 10;

/// The tries that a wait makes before it sleeps: spinning, and then giving up its core.
pub const SPIN_TRIES: u32 = 64;
pub const YIELDS: u32 = 8;
