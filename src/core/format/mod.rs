//! The file format, declared once: every position follows from the `#[repr(C)]` types here and from
//! the [`Layout`] of their tables. `docs/format.md` describes the same bytes, and a test compares the two.

mod class;
mod geometry;
pub mod header;
mod layout;
mod rows;
mod stack;
mod table;
mod unit;

pub use class::{CACHED_SIZE, CLASSES, Class, FAST_SIZE, SPAN_STEPS, STEPS, step_of};
pub use geometry::{Fit, Geometry, MAX_CAPACITY, MIN_ORDER, Placement};
pub use header::Header;
pub use layout::{Extent, Layout, MAX_LEVELS};
pub use rows::{
    BinRow, CacheRow, HazardRow, IntentRow, LINE, LINE_ORDER, NodeRow, Process, ProcessRow, RUN_LINKS,
    UnitRow,
};
pub use stack::{Generation, Head, Stack};
pub use table::{Row, Table, clamped};
pub use unit::{UNIT_PAGES, Unit, pages_for};
