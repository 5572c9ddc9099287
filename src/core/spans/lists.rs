//! The stacks of spans that have free blocks: one per size class and shard.
//!
//! A unit has a link for each class, so an entry that outlives its span is in nobody's way. The links
//! of one class lie together, and a page of them is reserved when a span first needs it.

use std::ops::Range;

use crate::core::error::Error;
use crate::core::format::{Class, SPAN_STEPS, Stack, Table, Unit};
use crate::core::platform::Platform;
use crate::core::store::Store;
use crate::shape::{LINK_GROUP, LINK_RECORD_BYTES, SHARDS};
use crate::sync::Ordering::{Acquire, Release};
use crate::sync::{AtomicU32, AtomicU64};

/// Owns the heads and the links of those stacks.
pub struct Lists {
    heads: Table<AtomicU64>,
    links: Table<AtomicU32>,
    /// Per group of units, a bit for each step whose links are backed.
    records: Table<AtomicU64>,
    end: u32,
}

impl Lists {
    /// # Safety
    /// The result is used only while `store` lives.
    pub unsafe fn new<P: Platform>(store: &Store<P>) -> Self {
        let layout = store.layout();
        // SAFETY: tables of the layout, whose store the caller keeps.
        unsafe {
            Self {
                heads: store.table(layout.span_stacks.bytes()),
                links: store.table(layout.span_links.bytes()),
                records: store.table(layout.link_records.bytes()),
                end: layout.units.end,
            }
        }
    }

    fn link_index(&self, step: u32, unit: u32) -> u64 {
        u64::from(step) * u64::from(self.end) + u64::from(unit)
    }

    fn record(&self, step: u32, group: u32) -> &AtomicU64 {
        self.records.row(u64::from(group) * (LINK_RECORD_BYTES / 8) + u64::from(step / 64))
    }

    fn is_backed(&self, step: u32, group: u32) -> bool {
        // Acquire: pairs with the Release in `back`.
        self.record(step, group).load(Acquire) & 1 << (step % 64) != 0
    }

    fn units_of(&self, group: u32) -> Range<u32> {
        group * LINK_GROUP..self.end.min((group + 1) * LINK_GROUP)
    }

    pub fn bytes_of<P: Platform>(&self, store: &Store<P>, step: u32, group: u32) -> Range<u64> {
        let at = |unit: u32| store.layout().span_links.row(0) + 4 * self.link_index(step, unit);
        at(self.units_of(group).start)..at(self.units_of(group).end)
    }

    /// Backs the link of a span of `class` that is about to start at `unit`.
    pub fn back<P: Platform>(&self, store: &Store<P>, class: Class, unit: Unit) -> Result<(), Error> {
        let (step, group) = (class.step(), unit.0 / LINK_GROUP);
        if !self.is_backed(step, group) {
            store.reserve(self.bytes_of(store, step, group))?;
            self.record(step, group).fetch_or(1 << (step % 64), Release);
        }
        Ok(())
    }

    /// Each step and group whose links are backed, among the units below the frontier.
    fn backed(&self, reached: Range<u32>) -> impl Iterator<Item = (u32, u32)> {
        let groups = (reached.start / LINK_GROUP..reached.end.div_ceil(LINK_GROUP))
            .filter(move |_| !reached.is_empty());
        let all = groups.flat_map(|group| (0..SPAN_STEPS).map(move |step| (step, group)));
        all.filter(|&(step, group)| self.is_backed(step, group))
    }

    /// The file positions of those links.
    pub fn backed_bytes<P: Platform>(
        &self,
        store: &Store<P>,
        reached: Range<u32>,
    ) -> impl Iterator<Item = Range<u64>> {
        self.backed(reached).map(|(step, group)| self.bytes_of(store, step, group))
    }

    pub fn backed_links(&self, reached: Range<u32>) -> impl Iterator<Item = &AtomicU32> {
        self.backed(reached).flat_map(move |(step, group)| {
            self.units_of(group).map(move |unit| self.links.row(self.link_index(step, unit)))
        })
    }

    /// `reached` gives the units below the frontier.
    #[inline]
    pub fn stack<'a, P: Platform>(
        &'a self,
        store: &'a Store<P>,
        class: Class,
        shard: u32,
        reached: impl Fn() -> Range<u32>,
    ) -> Stack<'a, impl Fn(u32) -> Option<&'a AtomicU32>> {
        let step = class.step();
        Stack {
            head: self.heads.row(step * SHARDS + shard % SHARDS),
            generation: store.generation(),
            links: move |unit: u32| {
                (reached().contains(&unit) && self.is_backed(step, unit / LINK_GROUP))
                    .then(|| self.links.row(self.link_index(step, unit)))
            },
        }
    }
}
