//! Where each table lies in the file. All of it follows from the geometry.
//!
//! ```text
//! header | processes | roots | caches | nodes, by level | unit descriptors |
//! coarse marks | coarse bitmaps | fine marks | fine bitmaps | owners | data
//! ```
//!
//! Every table is sparse: a page of it takes memory once `backing` has reserved it.

use std::ops::Range;

use super::geometry::{Geometry, MIN_ORDER};
use super::header;
use super::rows::{CacheRow, NodeRow, ProcessRow, UnitRow};
use super::table::Row;
use crate::shape::{self, COARSE_ORDER, FAN_ORDER, ROOTS_BYTES, TABLE_ALIGN, UNIT_ORDER, WORD_ORDER};

/// Levels enough for the largest heap.
pub const MAX_LEVELS: usize = 8;

/// Large heaps start their data on a huge-page boundary.
const HUGE_PAGE: u64 = 2 << 20;

/// Where a table lies in the file.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    at: u64,
    stride: u64,
    count: u32,
}

impl Extent {
    #[inline(always)]
    pub fn row(self, index: u32) -> u64 {
        self.at + u64::from(index) * self.stride
    }

    pub fn bytes(self) -> Range<u64> {
        self.rows(0..self.count)
    }

    pub fn row_bytes(self) -> u64 {
        self.stride
    }

    pub fn rows(self, indices: Range<u32>) -> Range<u64> {
        self.row(indices.start)..self.row(indices.end)
    }
}

/// The marks and bitmaps of spans whose blocks are `2^order` bytes or larger.
#[derive(Clone, Copy, Debug)]
pub struct SpanTables {
    pub order: u32,
    pub marks: Extent,
    pub bitmaps: Extent,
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
    pub cache_count: u32,
    pub processes: Extent,
    pub roots: u64,
    pub caches: Extent,
    pub nodes: [Extent; MAX_LEVELS],
    pub descriptors: Extent,
    pub coarse: SpanTables,
    pub fine: SpanTables,
    pub owners: Extent,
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
        let cache_count = shape::cache_count(units.len() as u32);

        let mut next = header::BYTES;
        let mut table = |rows: u32, stride: u64| {
            let at = next.next_multiple_of(TABLE_ALIGN);
            next = at + u64::from(rows) * stride;
            Extent { at, stride, count: rows }
        };
        let processes = table(process_count, ProcessRow::BYTES);
        let roots = table(1, ROOTS_BYTES).at;
        let caches = table(cache_count, CacheRow::BYTES);
        let nodes = std::array::from_fn(|level| {
            let level = level as u32;
            let rows = units.end.div_ceil(1 << (FAN_ORDER * (level + 1)));
            table(if level <= root_level { rows } else { 0 }, NodeRow::BYTES)
        });
        let descriptors = table(units.end, UnitRow::BYTES);
        let [coarse, fine] = [COARSE_ORDER, MIN_ORDER].map(|order| {
            let blocks = 1u64 << (UNIT_ORDER - order);
            SpanTables {
                order,
                marks: table(units.end, blocks),
                bitmaps: table(units.end, blocks.div_ceil(1 << WORD_ORDER) * 8),
            }
        });
        let owners = table(units.end, 2 << (UNIT_ORDER - MIN_ORDER));

        let align = if geometry.capacity >= 8 * HUGE_PAGE { HUGE_PAGE } else { TABLE_ALIGN };
        // The format leaves one word spare.
        let data = (next + 8).next_multiple_of(align);
        Self {
            geometry,
            first: u64::from(units.start) << UNIT_ORDER,
            min_mask: (1 << geometry.min_order) - 1,
            len: data + (u64::from(units.end) << UNIT_ORDER),
            units,
            root_level,
            process_count,
            cache_count,
            processes,
            roots,
            caches,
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
        Extent { at: self.data, stride: 1 << UNIT_ORDER, count: self.units.end }.rows(units)
    }

    /// The tables that serve spans of `order`.
    pub fn span_tables(&self, order: u32) -> &SpanTables {
        if order < COARSE_ORDER { &self.fine } else { &self.coarse }
    }
}
