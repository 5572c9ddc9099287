//! What inspection reports.

use crate::core::processes::Name;
use crate::offset::Offset;

/// A live block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Block {
    /// Where it starts.
    pub offset: Offset,
    /// The room that it takes: a power of two, unless a [tight fit](crate::Fit::Tight) made it.
    pub size: u64,
    /// The pid of its owner, as the owner saw it, or `None` for a plain block.
    pub owner: Option<u32>,
}

/// A stretch of offsets: a span of small blocks, one large block, or free memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Area {
    /// Where it starts.
    pub offset: Offset,
    /// Its length in bytes.
    pub len: u64,
    /// The size of its blocks, or 0 if none is live.
    pub block_size: u64,
    /// How many of them are live.
    pub live_blocks: u64,
    /// The bytes that the heap has reserved for it. A free area with none was never used, or has
    /// been returned to the system.
    pub resident_bytes: u64,
}

/// The blocks of one size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OrderStats {
    /// In [`Stats::orders`], a power of two.
    pub block_size: u64,
    /// Blocks that callers hold.
    pub live_blocks: u64,
    /// Free blocks of this size that cannot merge into a larger one. In [`Stats::sizes`], only those that lie in
    /// spans, beside the live ones.
    pub free_blocks: u64,
}

/// A process that has the heap open for writing, or died and has not been cleaned up after.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProcessStats {
    /// Its pid in its own namespace.
    pub pid: u32,
    /// False if the kernel says that it is gone.
    pub alive: bool,
    /// The blocks that it owns.
    pub owned_blocks: u64,
    /// Their size.
    pub owned_bytes: u64,
    /// Whether it is gone by way of `exit` or the end of `main`, and not by a signal or `_exit`.
    pub exited: bool,
    pub(super) name: Name,
}

impl ProcessStats {
    /// What the kernel called it when it opened the heap: up to 15 bytes, which need not be UTF-8.
    pub fn name(&self) -> &[u8] {
        self.name.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

/// A summary of a heap. A block counts with all the room that it takes, and
/// `live_bytes + free_bytes + lost_bytes` is all the room there is for blocks.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The size asked for at creation.
    pub capacity: u64,
    /// Blocks that callers hold.
    pub live_blocks: u64,
    /// Their size.
    pub live_bytes: u64,
    /// Bytes that requests can reach, those in caches included.
    pub free_bytes: u64,
    /// Bytes that killed processes had in hand. Recovery brings them back.
    pub lost_bytes: u64,
    /// The memory or disk space that the heap takes, metadata included.
    pub resident_bytes: u64,
    /// The largest request that live blocks leave room for, under this opener's fit.
    pub largest_free_block: u64,
    /// The longest stretch with no live block, which is the largest request for a tight fit to place.
    pub longest_free_run: u64,
    /// One entry per power of two, smallest first. A live block of another size counts with the next.
    pub orders: Vec<OrderStats>,
    /// One entry per size of which a block is live, smallest first. Its free blocks are those in the
    /// same spans.
    pub sizes: Vec<OrderStats>,
    /// Attached processes, and dead ones that await recovery.
    pub processes: Vec<ProcessStats>,
    /// Shared values. Their blocks count as live.
    pub shared_values: u64,
    /// Blocks and references to shared values that have been let go, and wait for a reader to finish
    /// or for a batch. They count as live until then, or until `recover` or `trim`.
    pub retired_blocks: u64,
}

impl Stats {
    /// The number of living processes that are attached.
    pub fn attached(&self) -> usize {
        self.processes.iter().filter(|process| process.alive).count()
    }
}
