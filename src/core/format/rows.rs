//! The rows of the tables. The tier that owns a table says what its words mean.

use std::num::NonZeroU16;

use super::class::CLASSES;
use super::table::Row;
use crate::shape::{HAZARDS, ITEMS, NARROW_CACHE_BYTES};
use crate::sync::{AtomicU8, AtomicU32, AtomicU64};

/// A process's row, a node and a unit descriptor each fill one cache line.
pub const LINE_ORDER: u32 = 6;
pub const LINE: u64 = 1 << LINE_ORDER;

/// A descriptor's links: eight for the lengths of one doubling, one for a single unit, one for a rank.
pub const RUN_LINKS: usize = 10;

/// Bytes that mean nothing yet, and stay zero.
pub type Unused<const BYTES: usize> = [AtomicU8; BYTES];

/// The index of a process's row, plus one. It has at most 15 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(NonZeroU16);

impl Process {
    #[inline]
    pub fn new(id: u16) -> Option<Self> {
        NonZeroU16::new(id).map(Self)
    }

    #[inline]
    pub fn id(self) -> u16 {
        self.0.get()
    }
}

/// An attached process.
#[repr(C)]
pub struct ProcessRow {
    /// Its liveness token, the stage of its life, and a count of the row's lives.
    pub state: AtomicU64,
    /// Its calls in flight outside a thread cache.
    pub calls: AtomicU64,
    /// Those of its calls that found no intent vacant.
    pub unannounced: AtomicU64,
    pub pid_namespace: AtomicU64,
    pub pid: AtomicU32,
    /// Nonzero if the table of owners may hold its id.
    pub has_owned: AtomicU32,
    /// What the process was called when it joined, padded with zeros.
    pub name: [AtomicU64; 2],
    /// Its `Life`, once it has begun to exit normally.
    pub exit: AtomicU64,
}

/// What one call is working on.
#[repr(C)]
pub struct IntentRow {
    /// Its process, its purpose and a tag.
    pub state: AtomicU64,
    pub subject: AtomicU64,
}

/// A node of the buddy tree.
#[repr(C)]
pub struct NodeRow {
    pub word: AtomicU64,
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
    /// The pages known to be backed, from the start of the span or large block that starts here.
    pub reserved: AtomicU32,
    pub header: AtomicU64,
    /// Its links in the stacks of free runs.
    pub links: [AtomicU32; RUN_LINKS],
    /// Whether trimming it could give anything back, and whether a purge has seen it free.
    pub age: AtomicU8,
}

/// The start of a thread cache. The rest of its row is slots of 8 bytes, which the bins share.
#[repr(C)]
pub struct CacheRow {
    pub state: AtomicU64,
    /// Whether its thread is inside.
    pub busy: AtomicU8,
    /// The mark of the blocks that it holds.
    pub colour: AtomicU8,
    /// Nonzero while the bins are being moved, and mean nothing.
    pub moving: AtomicU8,
    _unused: Unused<1>,
    /// The id of the process whose thread uses it, or 0.
    pub user: AtomicU32,
    /// How many more calls its thread makes without it.
    pub bypass_calls: AtomicU32,
    /// The low half of the header's count of shortages, as its thread last saw it.
    pub shortages: AtomicU32,
    /// Its number in the table, and the count of its slots. Opening it writes them.
    pub index: AtomicU32,
    pub slots: AtomicU32,
    /// The part of its allowance that is spoken for.
    pub committed: AtomicU64,
    /// By how many bytes its thread has lately drawn on the spans beyond what it has freed.
    pub drawn: AtomicU32,
    /// How much its bins have missed for lack of room since they were last halved.
    pub pressure: AtomicU32,
    /// The index of the hazard row that its thread tries first, plus one, or 0.
    pub hazard_row: AtomicU32,
    _after_hazard_row: Unused<4>,
    /// Per class, and one more in which the last bin ends.
    pub bins: [BinRow; CLASSES + 1],
    /// Per class, nonzero if the slow paths have used the bin lately.
    pub recent: [AtomicU8; CLASSES],
}

/// A bin's place among the slots of its cache. It ends where the next begins.
#[repr(C)]
pub struct BinRow {
    /// Its first slot.
    pub floor: AtomicU32,
    /// The slot after its newest block.
    pub top: AtomicU32,
}

/// The blocks that some callers are reading, and those that are changing hands or retired.
#[repr(C)]
pub struct HazardRow {
    pub hazards: [AtomicU64; HAZARDS],
    /// The process that has leased the rest of the row, and which items are in use.
    pub lease: AtomicU64,
    /// The stamp of its last exchange, and in bit 0 whether that has happened.
    pub exchange: AtomicU64,
    /// The file position of that exchange's word, its content while it is stamped or else 0, and its new value.
    pub word: AtomicU64,
    pub stamped: AtomicU64,
    pub value: AtomicU64,
    /// The file position of a word that is to learn whether the exchange happened, or 0.
    pub witness: AtomicU64,
    _unused: Unused<16>,
    pub items: [AtomicU64; ITEMS],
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
    IntentRow: 8;
    NodeRow: LINE;
    UnitRow: LINE;
    CacheRow: 8;
    HazardRow: LINE;
}

// The fast path finds a descriptor with a shift.
const _: () = assert!(UnitRow::BYTES == LINE && CacheRow::BYTES < NARROW_CACHE_BYTES);
