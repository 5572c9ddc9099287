//! The first page of the file.

use std::mem::offset_of;

use super::rows::{CurrentSpans, SMALL_ORDERS, Unused};
use super::table::Row;
use crate::shape::SHARDS;
use crate::sync::{AtomicU32, AtomicU64};

/// The version of the file format that this library reads and writes.
pub const FORMAT_VERSION: u32 = 1;

/// The size of the header. Its last byte stays zero.
pub const BYTES: u64 = 4096;

// The positions of the words that are read or written before the file is mapped as a heap.
pub const GEOMETRY: u64 = offset_of!(Header, geometry) as u64;
pub const SEAL: u64 = offset_of!(Header, seal) as u64;
pub const ADDRESS: u64 = offset_of!(Header, address) as u64;
pub const FILE_ID: u64 = offset_of!(Header, file_id) as u64;

/// Words that change at different rates have separate cache lines.
#[repr(C)]
pub struct Header {
    pub magic: AtomicU64,
    pub version: AtomicU32,
    _after_version: Unused<4>,
    /// The packed [`Geometry`](super::Geometry).
    pub geometry: AtomicU64,
    /// A hash of the geometry, written when the heap is complete.
    pub seal: AtomicU64,
    /// The address at which the creator mapped the heap.
    pub address: AtomicU64,
    /// A hash of the identity of the file whose backing the tables describe.
    pub file_id: AtomicU64,
    _after_file_id: Unused<16>,

    /// Bytes of the data, from its first unit on, whose descriptors and nodes are backed.
    pub frontier: AtomicU64,
    _after_frontier: Unused<56>,

    /// Counts releases while it is odd, which means that a failed request is watching.
    pub epoch: AtomicU64,
    /// The process that is auditing, or 0.
    pub auditor: AtomicU64,
    /// Deaths in mid-operation since the last complete audit.
    pub audit_requests: AtomicU64,
    /// Nonzero once the table of roots is backed.
    pub roots_backed: AtomicU64,
    _after_roots_backed: Unused<32>,

    /// The last liveness token handed out.
    pub tokens: AtomicU64,
    /// Process records ever used.
    pub processes: AtomicU64,
    /// Thread caches ever used.
    pub caches: AtomicU64,
    /// Counts liveness probes, so that they go round the process table.
    pub reap_cursor: AtomicU64,
    _after_reap_cursor: Unused<32>,

    /// The spans that callers without a thread cache draw from.
    pub current_spans: CurrentSpans,
    _after_current_spans: Unused<208>,

    /// Per large order, the stack of nodes with a free run of that order.
    pub node_stacks: [AtomicU64; 64],
    pub span_stacks: [SpanStacks; SHARDS as usize],
}

/// One shard of the stacks of spans with free blocks. It fills two cache lines.
#[repr(C)]
pub struct SpanStacks {
    /// One per small order.
    pub heads: [AtomicU64; SMALL_ORDERS],
    _unused: Unused<32>,
}

const _: () = assert!((size_of::<Header>() as u64) < BYTES);

// SAFETY: the declaration above holds only atomics, and fits by the assertion.
unsafe impl Row for Header {
    const BYTES: u64 = BYTES;
}

/// A nonzero hash in which every bit of `word` matters.
pub fn seal_of(word: u64) -> u64 {
    let mixed = (word ^ word >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9).max(1)
}
