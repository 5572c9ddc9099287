//! The file format, declared once: every position follows from the `#[repr(C)]` types here and from
//! the [`Layout`] of their tables. `docs/format.md` describes the same bytes, and a test compares the two.

mod geometry;
pub mod header;
mod layout;
mod rows;
pub mod stack;
mod table;
mod unit;

pub use geometry::{Geometry, MAX_CAPACITY, MIN_ORDER, Placement};
pub use header::Header;
pub use layout::{Extent, Layout, MAX_LEVELS};
pub use rows::{CacheRow, CurrentSpans, LINE, LINE_ORDER, NodeRow, ORDERS, ProcessRow, UnitRow, floor_of};
pub use stack::Stack;
pub use table::{Row, Table, clamped};
pub use unit::{UNIT_PAGES, Unit, block_index, blocks_per_unit};
