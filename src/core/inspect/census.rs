//! Counting what a heap holds. It only reads, so the other paths keep no counters for it.
//!
//! On a quiet heap the figures are exact. On a busy one each area is seen at a different moment.

use std::collections::BTreeMap;

use super::Inspector;
use super::report::{Area, Block, OrderStats, ProcessStats, Stats};
use crate::core::error::Error;
use crate::core::format::{Class, Fit, Process, UNIT_PAGES, Unit};
use crate::core::owners::Keeper;
use crate::core::platform::Platform;
use crate::core::sharing::Named;
use crate::core::spans::{FREE, Live, is_owned};
use crate::offset::Offset;
use crate::shape::{PAGE_ORDER, UNIT_ORDER};
use crate::sync::Ordering::Acquire;

impl<P: Platform> Inspector<'_, P> {
    fn describe(&self, live: Live) -> Block {
        let identity = || self.processes.identity(self.owners.owner(live)?);
        let owner = (live.owned && !self.owners.is_shared(live))
            .then(|| identity().map_or(0, |identity| identity.pid));
        Block { offset: Offset::new(live.offset), size: live.size, owner }
    }

    fn all_live(self) -> impl Iterator<Item = Live> {
        self.spans.all().flat_map(move |span| self.spans.live_in(span))
    }

    /// The control blocks of the shared values.
    pub fn controls(self) -> impl Iterator<Item = Live> {
        let live = (self.sharing.used() > 0).then(|| self.all_live()).into_iter().flatten();
        live.filter(move |&live| self.owners.keeper(live) == Some(Keeper::Control))
    }

    /// The live blocks in address order.
    pub fn blocks(self) -> impl Iterator<Item = Block> {
        let reading = self.store.platform().begin_reading();
        self.all_live().map(move |live| {
            let _kept = &reading;
            self.describe(live)
        })
    }

    /// The live block that contains `offset`.
    #[inline]
    pub fn block_at(&self, offset: u64) -> Result<Block, Error> {
        self.spans.block_around(offset).map(|live| self.describe(live)).ok_or(Error::NotAllocated)
    }

    fn area_at(&self, unit: Unit) -> Area {
        let reached = self.backing.below_frontier();
        let (mut units, mut block_size, mut live_blocks) = (1, 0, 0);
        if !reached.contains(&unit.0) {
            units = self.store.layout().units.end - unit.0;
        } else if let Some(span) = self.spans.span_at(unit.0) {
            live_blocks = self.spans.live_in(span).count() as u64;
            if live_blocks > 0 {
                (units, block_size) = (span.header.units(), span.block_size());
            }
        }
        let pages = (unit.0..(unit.0 + units).min(reached.end))
            .map(|index| u64::from(UNIT_PAGES.min(self.backing.record(Unit(index)).backed)));
        Area {
            offset: Offset::new(unit.offset()),
            len: u64::from(units) << UNIT_ORDER,
            block_size,
            live_blocks,
            resident_bytes: pages.sum::<u64>() << PAGE_ORDER,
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

    /// The bytes that are taken in the tree but in no span or block, or have a colour but are in no bin.
    fn unaccounted(&self) -> u64 {
        let covered = |unit| Some(self.spans.span_around(unit)?.units().end);
        let units = self
            .tree
            .uncovered(self.store.layout().units.clone(), covered)
            .map(|slot| slot.units.len() as u64);
        let coloured = self.spans.all().map(|span| {
            // Acquire: only counted.
            let marks = span.blocks().map(|offset| self.spans.marks().of(offset, span.class()).load(Acquire));
            marks.filter(|&mark| mark != FREE && is_owned(mark).is_none()).count() as u64 * span.block_size()
        });
        let bins = self.caches.all().filter(|cache| !cache.is_moving()).flat_map(|cache| cache.bins());
        let cached = bins.map(|bin| u64::from(bin.len()) * bin.class.size()).fold(0, u64::saturating_add);
        (units.sum::<u64>() << UNIT_ORDER) + coloured.sum::<u64>().saturating_sub(cached)
    }

    /// Blocks in transit look lost. So a shortfall counts only if a death explains it, or if it
    /// stays the same with nobody seen at work.
    fn lost_bytes(&self) -> u64 {
        let lost = self.unaccounted();
        let at_work = || {
            let counted = self.processes.all().filter(|&process| self.processes.in_flight(process));
            let busy = self.caches.all().filter(|cache| cache.handle.is_busy());
            counted.chain(busy.filter_map(|cache| self.caches.user_of(cache)))
        };
        let steady = || at_work().next().is_none() && self.unaccounted() == lost;
        let real = lost > 0
            && (self.reaper.needs_audit()
                || at_work().any(|process| self.processes.is_dead(self.store.platform(), process))
                || self.caches.all().all(|cache| cache.handle.state().is_empty())
                    && (0..3).all(|_| steady()));
        if real { lost } else { 0 }
    }

    /// `resident_bytes` covers the data only.
    pub fn stats(&self) -> Stats {
        let _reading = self.store.platform().begin_reading();
        let layout = self.store.layout();
        let (mut sizes, mut stretches) = (BTreeMap::new(), Vec::new());
        let (mut resident_bytes, mut free_from) = (0, layout.first);
        for area in self.areas() {
            resident_bytes += area.resident_bytes;
            if area.live_blocks > 0 {
                stretches.push(free_from..area.offset.get());
                free_from = area.offset.get() + area.len;
                let size = sizes.entry(area.block_size).or_insert(no_blocks(area.block_size));
                size.live_blocks += area.live_blocks;
                size.free_blocks += area.len / area.block_size - area.live_blocks;
            }
        }
        stretches.push(free_from..layout.first + layout.usable());
        let sizes: Vec<OrderStats> = sizes.into_values().collect();
        let orders = self.by_order(&sizes, &stretches);

        let largest = |sizes: &[OrderStats]| {
            sizes.iter().rfind(|size| size.free_blocks > 0).map_or(0, |size| size.block_size)
        };
        let longest_free_run = stretches.iter().map(|stretch| stretch.end - stretch.start).max().unwrap_or(0);
        let live_bytes = sizes.iter().map(|size| size.live_blocks * size.block_size).sum();
        let lost_bytes = self.lost_bytes().min(layout.usable() - live_bytes);
        Stats {
            capacity: layout.geometry.capacity,
            live_blocks: sizes.iter().map(|size| size.live_blocks).sum(),
            live_bytes,
            free_bytes: layout.usable() - live_bytes - lost_bytes,
            lost_bytes,
            resident_bytes,
            largest_free_block: match self.sizes.fit() {
                Fit::Pow2 => largest(&orders),
                Fit::Tight => longest_free_run.max(largest(&sizes)).min(self.sizes.max_alloc()),
            },
            longest_free_run,
            orders,
            sizes,
            processes: self.process_stats(),
            shared_values: self.controls().count() as u64,
            retired_blocks: self.sharing.names().filter(|named| matches!(named(), Named::Block(_))).count()
                as u64,
        }
    }

    fn by_order(&self, sizes: &[OrderStats], stretches: &[std::ops::Range<u64>]) -> Vec<OrderStats> {
        let geometry = &self.store.layout().geometry;
        let order_of =
            |size: &OrderStats| size.block_size.next_power_of_two().ilog2().max(geometry.min_order);
        let last = sizes.last().map_or(0, order_of).max(geometry.max_order);
        let mut orders: Vec<OrderStats> =
            (geometry.min_order..=last).map(|order| no_blocks(1 << order)).collect();
        let index = |order: u32| (order - geometry.min_order) as usize;
        for size in sizes {
            let order = &mut orders[index(order_of(size))];
            order.live_blocks += size.live_blocks;
            order.free_blocks += if order.block_size == size.block_size { size.free_blocks } else { 0 };
        }
        // A free stretch is cut into the largest aligned blocks.
        for mut stretch in stretches.iter().cloned() {
            while !stretch.is_empty() {
                let order = stretch.start.trailing_zeros().min((stretch.end - stretch.start).ilog2());
                let block = order.min(geometry.max_order);
                if block >= geometry.min_order {
                    orders[index(block)].free_blocks += 1 << (order - block);
                }
                stretch.start += 1 << order;
            }
        }
        orders
    }

    /// The bytes of data that are recorded as backed. It reads no marks.
    pub fn backed_bytes(&self) -> u64 {
        let pages = |unit: u32| u64::from(UNIT_PAGES.min(self.backing.record(Unit(unit)).backed));
        self.backing.below_frontier().map(pages).sum::<u64>() << PAGE_ORDER
    }

    /// About the longest free run in bytes, found as by `largest_listed`.
    pub fn longest_listed(&self) -> u64 {
        Unit(self.tree.index().largest().0).offset()
    }

    /// About the largest request that fits now, by the stacks alone. It allocates nothing, and its
    /// time does not grow with the heap.
    pub fn largest_listed(&self) -> u64 {
        let (longest, aligned) = self.tree.index().largest();
        let units = if self.sizes.fit() == Fit::Pow2 { aligned } else { longest };
        let spans = Class::all()
            .filter(|&class| class.is_span() && self.sizes.uses(class) && self.spans.has_listed(class));
        let largest = spans.map(Class::size).fold(Unit(units).offset(), u64::max).min(self.sizes.max_alloc());
        if largest > self.store.layout().min_mask { largest } else { 0 }
    }

    fn process_stats(&self) -> Vec<ProcessStats> {
        let describe = |process: Process| {
            let identity = self.processes.identity(process)?;
            let alive = !self.processes.is_dead(self.store.platform(), process);
            let (exited, name) = (!alive && self.processes.has_exited(process), self.processes.name(process));
            Some(ProcessStats { pid: identity.pid, alive, owned_blocks: 0, owned_bytes: 0, exited, name })
        };
        let mut records: Vec<Option<ProcessStats>> = self.processes.all().map(describe).collect();
        if self.processes.all().any(|process| self.processes.has_owned(process)) {
            for live in self.all_live() {
                let record =
                    self.owners.owner(live).and_then(|owner| records.get_mut(usize::from(owner.id()) - 1));
                if let Some(Some(record)) = record {
                    record.owned_blocks += 1;
                    record.owned_bytes += live.size;
                }
            }
        }
        records.into_iter().flatten().collect()
    }
}

fn no_blocks(block_size: u64) -> OrderStats {
    OrderStats { block_size, live_blocks: 0, free_blocks: 0 }
}
