//! The first page of the file.

use std::mem::offset_of;

use super::rows::Unused;
use super::table::Row;
use crate::shape::SHARDS;
use crate::sync::{AtomicU32, AtomicU64};

/// The version of the file format that this library reads and writes.
pub const FORMAT_VERSION: u32 = 2;

/// The version that an opener upgrades.
pub const FIRST_VERSION: u32 = 1;

/// The version of a heap on its way from 1 to 2, which a library of version 1 refuses.
pub const UPGRADING: u32 = 1002;

/// The size of the header. Its last byte stays zero.
pub const BYTES: u64 = 4096;

// The positions of the words that are read or written before the file is mapped as a heap.
pub const GEOMETRY: u64 = offset_of!(Header, geometry) as u64;
pub const SEAL: u64 = offset_of!(Header, seal) as u64;
pub const ADDRESS: u64 = offset_of!(Header, address) as u64;
pub const TOKENS: u64 = offset_of!(Header, tokens) as u64;
pub const FILE_ID: u64 = offset_of!(Header, file_id) as u64;

/// Words that change at different rates have separate cache lines.
#[repr(C)]
pub struct Header {
    pub magic: AtomicU64,
    pub version: AtomicU32,
    /// Always zero.
    pub zeros: Unused<4>,
    /// The packed [`Geometry`](super::Geometry).
    pub geometry: AtomicU64,
    /// A hash of the geometry, written when the heap is complete.
    pub seal: AtomicU64,
    /// The address at which the creator mapped the heap.
    pub address: AtomicU64,
    /// A hash of the identity of the file whose backing the tables describe.
    pub file_id: AtomicU64,
    /// In supplied memory, the process that is upgrading the heap, or 0.
    pub upgrader: AtomicU64,
    _after_upgrader: Unused<8>,

    /// Bytes of the data, from its first unit on, whose descriptors and nodes are backed.
    pub frontier: AtomicU64,
    _after_frontier: Unused<56>,

    /// Counts the deaths in mid-call.
    pub audit_requests: AtomicU64,
    /// The count of requests up to which the spans and the stacks have been audited.
    pub spans_audited: AtomicU64,
    /// The same for the tree.
    pub tree_audited: AtomicU64,
    /// Nonzero once the table of roots is backed.
    pub roots_backed: AtomicU64,
    /// Bits 0-7 the generation of the stacks; above them, the audit request that began it.
    pub generation: AtomicU64,
    /// A bit for each colour of which a killed call may have lost a block.
    pub lost_colours: AtomicU64,
    /// Intents ever used.
    pub intents: AtomicU64,
    /// Counts the pieces that trimmers have taken.
    pub trims: AtomicU64,

    /// The last liveness token handed out.
    pub tokens: AtomicU64,
    /// Process records ever used.
    pub processes: AtomicU64,
    /// Thread caches ever used.
    pub caches: AtomicU64,
    /// Counts the calls that found no intent vacant.
    pub unannounced: AtomicU64,
    /// Hazard rows ever used.
    pub hazard_rows: AtomicU64,
    /// The offset of the block that says who made the tracked blocks, or 0.
    pub tracking: AtomicU64,
    _after_tracking: Unused<16>,

    /// Counts the requests that found memory short.
    pub shortages: AtomicU64,
    /// Counts liveness probes, so that they go round the process table.
    pub reap_cursor: AtomicU64,
    /// Counts the searches for idle caches, so that they go round their table.
    pub scavenge_cursor: AtomicU64,
    /// The time of the last such search, and of the last purge, in milliseconds.
    pub scavenged_at: AtomicU64,
    pub purged_at: AtomicU64,
    /// Counts the requests that were refused.
    pub refusals: AtomicU64,
    _after_refusals: Unused<16>,

    /// Per shard, about how many spans it has.
    pub shard_spans: [AtomicU32; 16],
    _after_shard_spans: Unused<128>,

    /// Per rank, the stack of free runs whose largest aligned block has that rank.
    pub rank_stacks: [AtomicU64; 32],
    /// Per class of length, the stack of free runs of that length.
    pub length_stacks: [AtomicU64; 192],
}

const _: () = assert!((size_of::<Header>() as u64) < BYTES && SHARDS <= 16);

// SAFETY: the declaration above holds only atomics, and fits by the assertion.
unsafe impl Row for Header {
    const BYTES: u64 = BYTES;
}

/// A nonzero hash in which every bit of `word` matters.
pub fn seal_of(word: u64) -> u64 {
    let mixed = (word ^ word >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9).max(1)
}
