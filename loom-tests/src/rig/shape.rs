//! The constants of `src/shape.rs`, so small that a few operations reach every edge.

/// A unit is 64 bytes: a span of four blocks of 16, or two of 32.
pub const UNIT_ORDER: u32 = 6;
pub const PAGE_ORDER: u32 = 5;
/// Each of the two small orders has tables of its own.
pub const COARSE_ORDER: u32 = 5;
/// Four slots per node: 16 units make two levels, 32 make three.
pub const FAN_ORDER: u32 = 2;
/// A span of the smallest blocks has two bitmap words.
pub const WORD_ORDER: u32 = 1;
pub const SHARDS: u32 = 2;
pub const FRONTIER_STEP: u32 = 4;
pub const PIECE_ORDER: u32 = 2;
pub const TABLE_ALIGN: u64 = 64;
pub const ROOTS_BYTES: u64 = 64;
pub const MIN_CAPACITY: u64 = 2 << UNIT_ORDER;

pub fn process_count(_units: u32) -> u32 {
    4
}

pub fn cache_count(_units: u32) -> u32 {
    3
}

pub const fn bin_slots(order: u32) -> u32 {
    match order {
        4 => 4,
        5..=7 => 2,
        _ => 0,
    }
}

pub fn own_spans(_units: u32) -> u32 {
    1
}

pub fn bin_bytes(capacity: u64) -> u64 {
    capacity
}

pub const BYPASS_CALLS: u32 = 1;
