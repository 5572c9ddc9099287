//! The constants of `src/shape.rs`, so small that a few operations reach every edge.
//!
//! | Size | Under a tight fit | Under the default fit |
//! |---|---|---|
//! | 16, 32 | a span of one unit, with four or two blocks | the same |
//! | 48, 96 | a span of three units, with four or two blocks | 64, 128 |
//! | 64, 128, 192, 256 | a run of one to four units that starts anywhere | an aligned block |
//! | more | a long run | an aligned block |

use crate::core::format::{CacheRow, Row};

/// A unit is 64 bytes, and has two pages.
pub const UNIT_ORDER: u32 = 6;
pub const PAGE_ORDER: u32 = 5;
/// Only blocks of 16 bytes have their marks in the fine table.
pub const COARSE_ORDER: u32 = 5;
/// Four slots per node: 16 units make two levels, 32 make three.
pub const FAN_ORDER: u32 = 2;
/// The largest heap has 64 units.
pub const MAX_ORDER: u32 = 12;
pub const STEP_ORDER: u32 = 1;
pub const SHARDS: u32 = 2;
pub const FRONTIER_STEP: u32 = 4;
pub const SPAN_STEP_PAGES: u32 = 1;
pub const LINK_GROUP: u32 = 8;
pub const LINK_BYTES: u64 = 24;
pub const LINK_RECORD_BYTES: u64 = 16;
pub const PIECE_ORDER: u32 = 2;
pub const TABLE_ALIGN: u64 = 64;
pub const ROOTS_BYTES: u64 = 64;
pub const MIN_CAPACITY: u64 = 2 << UNIT_ORDER;
pub const INTENTS: u32 = 12;
pub const MAX_CACHES: u32 = 4;

/// The first cache has twelve slots, and the other three have six.
pub const WIDE_CACHE_BYTES: u64 = CacheRow::BYTES + 12 * 8;
pub const NARROW_CACHE_BYTES: u64 = CacheRow::BYTES + 6 * 8;

pub fn process_count(units: u32) -> u32 {
    if units <= 16 { 4 } else { 6 }
}

pub fn cache_table_bytes(_units: u32) -> u64 {
    4 * WIDE_CACHE_BYTES
}

pub fn step_order(_units: u32) -> u32 {
    STEP_ORDER
}

pub fn longest_span(units: u32) -> u32 {
    units.min(3)
}

pub fn own_spans(_units: u32) -> u32 {
    1
}

/// Each cache has two units for certain, and all compete for eight more.
pub fn cache_budget(_capacity: u64) -> u64 {
    16 << UNIT_ORDER
}

/// A bin with a fast path has a quarter of this: eight blocks of 16 bytes.
pub fn cache_limit(_capacity: u64) -> u64 {
    8 << UNIT_ORDER
}

/// A bin starts with one slot, and doubles each time that it runs full or empty.
pub const FIRST_SLOTS: u32 = 1;
pub const BATCH_BLOCKS: u32 = 4;
pub const BYPASS_CALLS: u32 = 1;
pub const SCAVENGE_BYTES: u64 = 16 << UNIT_ORDER;
/// The clock stands still unless a test moves it, so no cache is scavenged by chance.
pub const IDLE_MS: u64 = 1;

pub const HAZARD_ROW_ORDER: u32 = 2;
pub const HAZARDS: usize = 2;
pub const ITEMS: usize = 8;
pub const ITEMS_PER_LEASE: u32 = 7;
pub const FURTHER_HOLDERS: u64 = 1;
pub const URGENT_BYTES: u64 = 64;
pub const SPIN_TRIES: u32 = 1;
pub const SUBSCRIBERS_PER_BLOCK: u64 = 1;
pub const ROOT_BITS: u32 = 1;
pub const BRANCH_BITS: u32 = 1;
pub const BUCKET_ENTRIES: usize = 2;
pub const TALLY_ORDER: u32 = 1;
pub const YIELDS: u32 = 1;
