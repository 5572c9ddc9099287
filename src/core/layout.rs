//! Where each table lies in the file. All of it follows from the geometry.
//!
//! ```text
//! header | processes | roots | seats | nodes, by level | unit descriptors |
//! coarse marks | coarse bitmaps | fine marks | fine bitmaps | owners | data
//! ```
//!
//! Every table is sparse: a page of it takes memory once `backing` has reserved it.

use std::ops::Range;

use super::geometry::{Geometry, MIN_ORDER};
use super::seat::SEAT_BYTES;
use crate::shape::{self, COARSE_ORDER, FAN_ORDER, ROOTS_BYTES, TABLE_ALIGN, UNIT_ORDER, WORD_ORDER};

/// Positions in the first page. Words that change at different rates have separate cache lines.
pub mod header {
    /// The packed [`Geometry`](super::Geometry). The 16 bytes before it are the signature.
    pub const GEOMETRY: u64 = 16;
    /// A hash of the geometry, written when the heap is complete.
    pub const SEAL: u64 = 24;
    /// The address at which the creator mapped the heap.
    pub const ADDRESS: u64 = 32;
    /// A hash of the identity of the file whose backing the tables describe.
    pub const FILE_ID: u64 = 40;
    /// Bytes of the data, from its first unit on, whose descriptors and nodes are backed.
    pub const FRONTIER: u64 = 64;
    /// Counts releases while it is odd, which means that a failed request is watching.
    pub const EPOCH: u64 = 128;
    /// The process that is auditing, or 0.
    pub const AUDITOR: u64 = 136;
    /// Deaths in mid-operation since the last complete audit.
    pub const SUSPECT: u64 = 144;
    /// Nonzero once the table of roots is backed.
    pub const ROOTS_BACKED: u64 = 152;
    /// The last liveness token handed out.
    pub const TOKEN: u64 = 192;
    /// Process records ever used.
    pub const PROCESSES: u64 = 200;
    /// Seats ever used.
    pub const SEATS: u64 = 208;
    /// Counts liveness probes, so that they go round the process table.
    pub const REAP_CURSOR: u64 = 216;
    /// Per small order, the span that callers without a seat draw from.
    pub const CURRENT: u64 = 256;
    /// Per large order, the stack of nodes with a free run of that order.
    pub const NODE_STACKS: u64 = 512;
    /// Per shard of 128 bytes and small order, the stack of spans with free blocks.
    pub const SPAN_STACKS: u64 = 1024;
    /// The size of the header. Its last byte stays zero.
    pub const BYTES: u64 = 4096;
}

/// A process record, a node and a unit descriptor each fill one cache line.
pub const LINE_ORDER: u32 = 6;
pub const LINE: u64 = 1 << LINE_ORDER;

/// Levels enough for the largest heap.
const MAX_LEVELS: usize = 8;

/// Large heaps start their data on a huge-page boundary.
const HUGE_PAGE: u64 = 2 << 20;

/// A table with the same number of bytes for every unit.
#[derive(Clone, Copy, Debug)]
pub struct Table {
    at: u64,
    stride: u64,
}

impl Table {
    #[inline(always)]
    pub fn row(self, index: u32) -> u64 {
        self.at + u64::from(index) * self.stride
    }

    pub fn rows(self, indices: Range<u32>) -> Range<u64> {
        self.row(indices.start)..self.row(indices.end)
    }
}

/// The marks and bitmaps of spans whose blocks are `2^order` bytes or larger.
#[derive(Clone, Copy, Debug)]
pub struct Grain {
    pub order: u32,
    pub marks: Table,
    pub bitmaps: Table,
}

#[derive(Clone, Debug)]
pub struct Layout {
    pub geometry: Geometry,
    /// The units that hold blocks.
    pub units: Range<u32>,
    /// The offset of the first of them.
    pub first: u64,
    /// The smallest block's size, less one.
    pub min_mask: u64,
    pub root_level: u32,
    pub process_count: u32,
    pub seat_count: u32,
    pub processes: Table,
    pub roots: u64,
    pub seats: Table,
    pub nodes: [Table; MAX_LEVELS],
    pub descriptors: Table,
    pub coarse: Grain,
    pub fine: Grain,
    pub owners: Table,
    /// The position of offset 0, and the size of the metadata.
    pub data: u64,
    /// The size of the file.
    pub len: u64,
}

impl Layout {
    pub fn new(geometry: Geometry) -> Self {
        let units = geometry.units();
        let root_level = (units.end - 1).ilog2() / FAN_ORDER;
        let process_count = shape::process_count(units.len() as u32);
        let seat_count = shape::seat_count(units.len() as u32);

        let mut next = header::BYTES;
        let mut table = |rows: u32, stride: u64| {
            let at = next.next_multiple_of(TABLE_ALIGN);
            next = at + u64::from(rows) * stride;
            Table { at, stride }
        };
        let processes = table(process_count, LINE);
        let roots = table(1, ROOTS_BYTES).at;
        let seats = table(seat_count, SEAT_BYTES);
        let nodes = std::array::from_fn(|level| {
            let level = level as u32;
            let rows = units.end.div_ceil(1 << (FAN_ORDER * (level + 1)));
            table(if level <= root_level { rows } else { 0 }, LINE)
        });
        let descriptors = table(units.end, LINE);
        let [coarse, fine] = [COARSE_ORDER, MIN_ORDER].map(|order| {
            let blocks = 1u64 << (UNIT_ORDER - order);
            Grain {
                order,
                marks: table(units.end, blocks),
                bitmaps: table(units.end, blocks.div_ceil(1 << WORD_ORDER) * 8),
            }
        });
        let owners = table(units.end, 2 << (UNIT_ORDER - MIN_ORDER));

        let align = if geometry.capacity >= 8 * HUGE_PAGE { HUGE_PAGE } else { TABLE_ALIGN };
        // One spare word: see `Region`.
        let data = (next + 8).next_multiple_of(align);
        Self {
            geometry,
            first: u64::from(units.start) << UNIT_ORDER,
            min_mask: (1 << geometry.min_order) - 1,
            len: data + (u64::from(units.end) << UNIT_ORDER),
            units,
            root_level,
            process_count,
            seat_count,
            processes,
            roots,
            seats,
            nodes,
            descriptors,
            coarse,
            fine,
            owners,
            data,
        }
    }

    /// The bytes that blocks can fill.
    pub fn usable(&self) -> u64 {
        (self.units.len() as u64) << UNIT_ORDER
    }

    /// The file positions of the data in `units`.
    pub fn data_of(&self, units: Range<u32>) -> Range<u64> {
        Table { at: self.data, stride: 1 << UNIT_ORDER }.rows(units)
    }

    /// The tables that serve spans of `order`.
    pub fn grain(&self, order: u32) -> &Grain {
        if order < COARSE_ORDER { &self.fine } else { &self.coarse }
    }
}
