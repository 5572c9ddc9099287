//! Where each table lies in the file. All of it follows from the geometry.
//!
//! ```text
//! header, span stacks, intents, allowances | processes | roots | caches | nodes, by level |
//! unit descriptors | coarse marks | link records, hazard rows | fine marks | span links | owners | data
//! ```
//!
//! Every table is sparse: a page of it takes memory once `backing` has reserved it.

use std::ops::Range;

use super::class::SPAN_STEPS;
use super::geometry::{Geometry, MIN_ORDER};
use super::header;
use super::rows::{HazardRow, IntentRow, NodeRow, ProcessRow, UnitRow};
use super::table::Row;
use crate::shape::{
    self, COARSE_ORDER, FAN_ORDER, HAZARD_ROW_ORDER, INTENTS, LINK_BYTES, LINK_GROUP, LINK_RECORD_BYTES,
    MAX_CACHES, NARROW_CACHE_BYTES, ROOTS_BYTES, SHARDS, TABLE_ALIGN, UNIT_ORDER, WIDE_CACHE_BYTES,
};

const _: () = assert!(4 * SPAN_STEPS as u64 <= LINK_BYTES && SPAN_STEPS <= 128 && LINK_RECORD_BYTES >= 16);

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

    pub fn count(self) -> u32 {
        self.count
    }

    pub fn rows(self, indices: Range<u32>) -> Range<u64> {
        self.row(indices.start)..self.row(indices.end)
    }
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
    pub span_stacks: Extent,
    pub intents: Extent,
    pub allowances: Extent,
    pub processes: Extent,
    pub roots: u64,
    pub wide_caches: Extent,
    pub narrow_caches: Extent,
    pub nodes: [Extent; MAX_LEVELS],
    pub descriptors: Extent,
    pub coarse_marks: Extent,
    pub link_records: Extent,
    pub hazard_rows: Extent,
    pub fine_marks: Extent,
    pub span_links: Extent,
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
        let after = |end: u64, count: u32, stride: u64| Extent { at: end, stride, count };
        let span_stacks = after(header::BYTES, SPAN_STEPS * SHARDS, 8);
        let intents = after(span_stacks.bytes().end, INTENTS, IntentRow::BYTES);
        let allowances = after(intents.bytes().end, MAX_CACHES, 4);

        let mut next = allowances.bytes().end;
        let mut table = |rows: u32, stride: u64| {
            let at = next.next_multiple_of(TABLE_ALIGN);
            next = at + u64::from(rows) * stride;
            Extent { at, stride, count: rows }
        };
        let processes = table(shape::process_count(units.len() as u32), ProcessRow::BYTES);
        let roots = table(1, ROOTS_BYTES).at;
        let caches = table(1, shape::cache_table_bytes(units.len() as u32));
        let wide_caches = after(caches.at, (caches.stride / 3 / WIDE_CACHE_BYTES) as u32, WIDE_CACHE_BYTES);
        let narrow = ((caches.bytes().end - wide_caches.bytes().end) / NARROW_CACHE_BYTES) as u32;
        let narrow_caches =
            after(wide_caches.bytes().end, narrow.min(MAX_CACHES - wide_caches.count), NARROW_CACHE_BYTES);
        let nodes = std::array::from_fn(|level| {
            let level = level as u32;
            let rows = units.end.div_ceil(1 << (FAN_ORDER * (level + 1)));
            table(if level <= root_level { rows } else { 0 }, NodeRow::BYTES)
        });
        let descriptors = table(units.end, UnitRow::BYTES);
        let coarse_marks = table(units.end, 1 << (UNIT_ORDER - COARSE_ORDER));
        let link_records = table(units.end, LINK_RECORD_BYTES);
        let fine_marks = table(units.end, 1 << (UNIT_ORDER - MIN_ORDER));
        // The link records need one row of their table for each group, and leave the rest.
        let spare = link_records.row(units.end.div_ceil(LINK_GROUP))..fine_marks.at;
        let rows = ((spare.end - spare.start) / HazardRow::BYTES).min(1 << HAZARD_ROW_ORDER);
        let hazard_rows = after(spare.start, rows as u32, HazardRow::BYTES);
        let span_links = table(units.end, LINK_BYTES);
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
            span_stacks,
            intents,
            allowances,
            processes,
            roots,
            wide_caches,
            narrow_caches,
            nodes,
            descriptors,
            coarse_marks,
            link_records,
            hazard_rows,
            fine_marks,
            span_links,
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

    pub fn cache_count(&self) -> u32 {
        self.wide_caches.count + self.narrow_caches.count
    }

    /// The file position of the thread cache at `index`, or for `cache_count` the end of the last.
    pub fn cache_row(&self, index: u32) -> u64 {
        match index.checked_sub(self.wide_caches.count) {
            None => self.wide_caches.row(index),
            Some(narrow) => self.narrow_caches.row(narrow),
        }
    }

    /// The inverse of `cache_row`.
    #[inline]
    pub fn cache_index(&self, position: u64) -> u32 {
        match position.checked_sub(self.narrow_caches.at) {
            None => ((position - self.wide_caches.at) / WIDE_CACHE_BYTES) as u32,
            Some(narrow) => self.wide_caches.count + (narrow / NARROW_CACHE_BYTES) as u32,
        }
    }
}
