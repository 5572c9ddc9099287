//! The rows of the tables. The tier that owns a table says what its words mean.

use std::mem::offset_of;

use super::geometry::MIN_ORDER;
use super::table::Row;
use crate::shape::{FAN_ORDER, UNIT_ORDER, bin_slots};
use crate::sync::{AtomicU8, AtomicU32, AtomicU64};

/// A process's row, a node and a unit descriptor each fill one cache line.
pub const LINE_ORDER: u32 = 6;
pub const LINE: u64 = 1 << LINE_ORDER;

/// Orders 0 to 64: every value that a size can round up to.
pub const ORDERS: usize = 65;

/// Room for the orders of small blocks, 4 to 15.
pub const SMALL_ORDERS: usize = 12;
const _: () = assert!((UNIT_ORDER - MIN_ORDER) as usize <= SMALL_ORDERS);

/// Bytes that mean nothing yet, and stay zero.
pub type Unused<const BYTES: usize> = [AtomicU8; BYTES];

/// Per small order, the unit of the span that a caller draws from.
pub type CurrentSpans = [AtomicU32; SMALL_ORDERS];

/// An attached process.
#[repr(C)]
pub struct ProcessRow {
    /// Its liveness token, or 0 for a vacant row.
    pub token: AtomicU64,
    /// Its operations in flight.
    pub calls: AtomicU64,
    /// Who is cleaning up after it, or 0.
    pub reaper: AtomicU64,
    pub pid_namespace: AtomicU64,
    pub pid: AtomicU32,
    /// Nonzero if it has ever written its id into the table of owners.
    pub has_owned: AtomicU32,
}

/// A node of the buddy tree.
#[repr(C)]
pub struct NodeRow {
    pub word: AtomicU64,
    /// Its stack links, one per width of free run.
    pub links: [AtomicU32; FAN_ORDER as usize],
}

/// The descriptor of a unit.
#[repr(C)]
pub struct UnitRow {
    /// The mark of the large block that starts here.
    pub mark: AtomicU8,
    /// The side tables that are backed.
    pub sides: AtomicU8,
    /// The pages that are backed, from the unit's start.
    pub backed: AtomicU8,
    /// The pages that may be nonzero.
    pub dirty: AtomicU8,
    /// The usable pages of the large block that starts here.
    pub extent: AtomicU32,
    pub header: AtomicU64,
    /// Its stack links, one per small order.
    pub links: [AtomicU32; SMALL_ORDERS],
}

/// A thread cache.
#[repr(C)]
pub struct CacheRow {
    /// Per order, the index among the row's words of the bin's newest block.
    pub tops: [AtomicU64; ORDERS],
    /// Whether its thread is inside.
    pub busy: AtomicU8,
    _unused: Unused<3>,
    /// The id of the process whose thread uses it, or 0.
    pub user: AtomicU32,
    pub state: AtomicU64,
    pub current_spans: CurrentSpans,
    /// The spans that its threads have made, less those that they merged again.
    pub spans_made: AtomicU32,
    /// How many more calls its thread makes without it, after a shortage.
    pub bypass_calls: AtomicU32,
    /// The bins, one after another.
    pub slots: [AtomicU64; slots_below(64) as usize],
}

const fn slots_below(order: u32) -> u64 {
    let (mut slots, mut below) = (0, MIN_ORDER);
    while below < order {
        slots += bin_slots(below) as u64;
        below += 1;
    }
    slots
}

/// The top of an empty bin of `order`: the index of the word before its slots.
pub const fn floor_of(order: u32) -> u64 {
    offset_of!(CacheRow, slots) as u64 / 8 - 1 + slots_below(order)
}

macro_rules! rows {
    ($($row:ty: $multiple:expr;)*) => {$(
        // SAFETY: the declaration above holds only atomics, and the size is rounded up.
        unsafe impl Row for $row {
            const BYTES: u64 = (size_of::<Self>() as u64).next_multiple_of($multiple);
        }
    )*};
}

rows! {
    ProcessRow: LINE;
    NodeRow: LINE;
    UnitRow: LINE;
    CacheRow: 4096;
}

// The fast path finds a descriptor with a shift.
const _: () = assert!(UnitRow::BYTES == LINE);
