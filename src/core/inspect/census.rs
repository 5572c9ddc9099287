//! Counting what a heap holds. It only reads, so the other paths keep no counters for it.
//!
//! On a quiet heap the figures are exact. On a busy one each area is seen at a different moment.

use super::Inspector;
use crate::core::error::Error;
use crate::core::format::{UNIT_PAGES, Unit, blocks_per_unit};
use crate::core::platform::Platform;
use crate::core::processes::Process;
use crate::core::spans::Live;
use crate::core::tree::{FAN, Phase, Rank, rank_of};
use crate::offset::Offset;
use crate::shape::{PAGE_ORDER, UNIT_ORDER};

/// A live block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Block {
    /// Where it starts.
    pub offset: Offset,
    /// The room that it takes, a power of two.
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
    /// A power of two.
    pub block_size: u64,
    /// Blocks that callers hold.
    pub live_blocks: u64,
    /// Free blocks of this size that cannot merge into a larger one.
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
}

/// A summary of a heap. Block sizes count as rounded up to a power of two, and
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
    /// The largest request that live blocks leave room for.
    pub largest_free_block: u64,
    /// One entry per block size, smallest first.
    pub orders: Vec<OrderStats>,
    /// Attached processes, and dead ones that await recovery.
    pub processes: Vec<ProcessStats>,
}

impl Stats {
    /// The number of living processes that are attached.
    pub fn attached(&self) -> usize {
        self.processes.iter().filter(|process| process.alive).count()
    }
}

impl<P: Platform> Inspector<'_, P> {
    fn describe(&self, live: Live) -> Block {
        let owner = live.owned.then(|| {
            self.owners
                .owner(live)
                .and_then(|process| self.processes.identity(process))
                .map_or(0, |identity| identity.pid)
        });
        Block { offset: Offset::new(live.offset), size: 1 << live.order, owner }
    }

    /// The live blocks in address order.
    pub fn blocks(self) -> impl Iterator<Item = Block> {
        let reading = self.store.platform().begin_reading();
        self.spans.all_live().map(move |live| {
            let _kept = &reading;
            self.describe(live)
        })
    }

    /// The live block that contains `offset`.
    pub fn block_at(&self, offset: u64) -> Result<Block, Error> {
        let live = self.spans.marks().small_block(offset).or_else(|| self.spans.block_around(offset));
        live.map(|live| self.describe(live)).ok_or(Error::NotAllocated)
    }

    fn area_at(&self, unit: Unit) -> Area {
        let reached = self.backing.below_frontier();
        let (mut units, mut block_size, mut live_blocks) = (1, 0, 0);
        if !reached.contains(&unit.0) {
            units = self.store.layout().units.end - unit.0;
        } else if let Some(order) =
            Some(self.spans.load_header(unit).order()).filter(|&order| self.spans.can_start(unit, order))
        {
            live_blocks = self.spans.live_in(unit, order).count() as u64;
            if live_blocks > 0 {
                (units, block_size) = (1 << rank_of(order).0, 1 << order);
            }
        }
        let pages = (unit.0..(unit.0 + units).min(reached.end))
            .map(|index| u64::from(UNIT_PAGES.min(self.backing.record(Unit(index)).backed)));
        let resident_bytes = pages.sum::<u64>() << PAGE_ORDER;
        Area {
            offset: Offset::new(unit.offset()),
            len: u64::from(units) << UNIT_ORDER,
            block_size,
            live_blocks,
            resident_bytes,
        }
    }

    /// Areas that cover all the room for blocks, in address order.
    pub fn areas(self) -> impl Iterator<Item = Area> {
        let reading = self.store.platform().begin_reading();
        let at = move |offset: u64| {
            self.store.layout().units.contains(&Unit::of(offset).0).then(|| self.area_at(Unit::of(offset)))
        };
        let mut areas =
            std::iter::successors(
                at(self.store.layout().first),
                move |area| at(area.offset.get() + area.len),
            )
            .peekable();
        std::iter::from_fn(move || {
            let _kept = &reading;
            let mut area = areas.next()?;
            let kind = |area: &Area| (area.live_blocks, area.resident_bytes == 0);
            while let Some(next) = areas.next_if(|next| area.live_blocks == 0 && kind(next) == kind(&area)) {
                area.len += next.len;
                area.resident_bytes += next.resident_bytes;
            }
            Some(area)
        })
    }

    /// The free bytes that the tree, the spans and the caches account for.
    fn accounted_free(&self) -> u64 {
        let in_tree = self.tree.nodes_from(0).map(|node| {
            let word = self.tree.load_node(node);
            let between = (0..FAN).filter(|&slot| {
                node.level > 0
                    && word.split() & 1 << slot != 0
                    && self.tree.has_node(node.child(slot))
                    && self.tree.load_node(node.child(slot)).phase() != Phase::Open
            });
            (u64::from(word.free().count_ones()) + between.count() as u64)
                << (UNIT_ORDER + Rank::of(node.level, 0).0)
        });
        let in_spans = self
            .spans
            .occupied()
            .filter(|(_, header)| header.is_span())
            .map(|(_, header)| u64::from(header.count()) << header.order());
        let in_caches = self
            .caches
            .all()
            .flat_map(|cache| self.caches.bin_lengths(cache))
            .map(|(order, len, _)| u64::from(len) << order);
        in_tree.chain(in_spans).chain(in_caches).fold(0, u64::saturating_add)
    }

    fn unaccounted(&self, live_bytes: u64) -> u64 {
        self.store.layout().usable().saturating_sub(live_bytes).saturating_sub(self.accounted_free())
    }

    /// Blocks in transit look lost. So a shortfall counts only if a death explains it, or if it
    /// stays the same with nobody seen at work.
    fn lost_bytes(&self, live_bytes: u64) -> u64 {
        let lost = self.unaccounted(live_bytes);
        let at_work = || {
            let counted = self.processes.records().filter(|&process| self.processes.in_flight(process));
            let busy = self.caches.all().filter(|&cache| cache.is_busy());
            counted.chain(busy.filter_map(|cache| self.caches.user_of(cache)))
        };
        let steady = || {
            at_work().next().is_none()
                && self.spans.all_live().map(|live| 1u64 << live.order).sum::<u64>() == live_bytes
                && self.unaccounted(live_bytes) == lost
        };
        let real = lost > 0
            && (self.reaper.needs_audit()
                || at_work().any(|process| self.processes.is_dead(self.store.platform(), process))
                || (0..3).all(|_| steady()));
        if real { lost } else { 0 }
    }

    /// `resident_bytes` covers the data only.
    pub fn stats(&self) -> Stats {
        let _reading = self.store.platform().begin_reading();
        let geometry = &self.store.layout().geometry;
        let mut orders: Vec<OrderStats> = (geometry.min_order..=geometry.max_order)
            .map(|order| OrderStats { block_size: 1 << order, live_blocks: 0, free_blocks: 0 })
            .collect();
        let index = |order: u32| (order - geometry.min_order) as usize;
        // Cuts a free stretch into the largest aligned blocks.
        let add_free = |orders: &mut [OrderStats], mut start: u64, end: u64| {
            while start < end {
                let order = start.trailing_zeros().min((end - start).ilog2());
                let block = order.min(geometry.max_order);
                if block >= geometry.min_order {
                    orders[index(block)].free_blocks += 1 << (order - block);
                }
                start += 1 << order;
            }
        };
        let (mut resident_bytes, mut free_from) = (0, self.store.layout().first);
        for area in self.areas() {
            resident_bytes += area.resident_bytes;
            if area.live_blocks > 0 {
                add_free(&mut orders, free_from, area.offset.get());
                free_from = area.offset.get() + area.len;
                let order = area.block_size.ilog2();
                orders[index(order)].live_blocks += area.live_blocks;
                orders[index(order)].free_blocks += u64::from(blocks_per_unit(order)) - area.live_blocks;
            }
        }
        add_free(&mut orders, free_from, self.store.layout().first + self.store.layout().usable());

        let live_bytes = orders.iter().map(|order| order.live_blocks * order.block_size).sum();
        let lost_bytes = self.lost_bytes(live_bytes);
        Stats {
            capacity: geometry.capacity,
            live_blocks: orders.iter().map(|order| order.live_blocks).sum(),
            live_bytes,
            free_bytes: self.store.layout().usable() - live_bytes - lost_bytes,
            lost_bytes,
            resident_bytes,
            largest_free_block: orders
                .iter()
                .rfind(|order| order.free_blocks > 0)
                .map_or(0, |order| order.block_size),
            orders,
            processes: self.process_stats(),
        }
    }

    fn process_stats(&self) -> Vec<ProcessStats> {
        let describe = |process: Process| {
            let identity = self.processes.identity(process)?;
            let alive = self.store.platform().is_alive(identity);
            Some(ProcessStats { pid: identity.pid, alive, owned_blocks: 0, owned_bytes: 0 })
        };
        let mut records: Vec<Option<ProcessStats>> = self.processes.records().map(describe).collect();
        if self.processes.records().any(|process| self.processes.has_owned(process)) {
            for live in self.spans.all_live() {
                let record =
                    self.owners.owner(live).and_then(|owner| records.get_mut(usize::from(owner.id()) - 1));
                if let Some(Some(record)) = record {
                    record.owned_blocks += 1;
                    record.owned_bytes += 1 << live.order;
                }
            }
        }
        records.into_iter().flatten().collect()
    }
}
