//! Reading the tree as runs of free units. A run does not end at a node's edge or a buddy's.
//!
//! These only read. Beside other calls they may see a run that never was, which taking it then shows.

use std::ops::Range;

use super::buddy::Buddies;
use super::node::{ALL, FAN, Node, NodeWord, Phase, mask};
use crate::core::platform::Platform;

/// A slot that is taken, as its node was when it was read.
pub struct TakenSlot {
    pub node: Node,
    pub word: NodeWord,
    pub units: Range<u32>,
}

impl<P: Platform> Buddies<P> {
    fn end(&self) -> u32 {
        self.backing().store().layout().units.end
    }

    /// The first slot under `node` that holds any of `within` and is free, or taken, as `free` says.
    fn first_under(&self, node: Node, within: &Range<u32>, free: bool) -> Option<TakenSlot> {
        // A node that is not open has no slot in use.
        let word = self.load(node);
        let split = word.split() & !word.taken();
        let from = node.slot_of(within.start.max(node.units_of(0).start));
        let mut slots = (split | if free { !word.taken() } else { word.taken() }) & mask(from..FAN);
        while slots != 0 {
            let slot = slots.trailing_zeros();
            let units = node.units_of(slot);
            if units.start >= within.end {
                break;
            }
            let found = match (split & 1 << slot != 0).then(|| self.below(node, slot)) {
                Some(Some(child)) => self.first_under(child, within, free),
                Some(None) if free => None,
                _ => Some(TakenSlot { node, word, units }),
            };
            if found.is_some() {
                return found;
            }
            slots &= slots - 1;
        }
        None
    }

    /// The end of the last taken slot under `node` that starts at or before `last`.
    fn last_taken_under(&self, node: Node, last: u32) -> Option<u32> {
        let word = self.load(node);
        let to = node.slot_of(last.min(node.units_of(FAN - 1).end - 1));
        let mut slots = (word.taken() | word.split()) & mask(0..to + 1) & ALL;
        while slots != 0 {
            let slot = slots.ilog2();
            let found = match (word.taken() & 1 << slot == 0).then(|| self.below(node, slot)).flatten() {
                Some(child) => self.last_taken_under(child, last),
                None => Some(node.units_of(slot).end),
            };
            if found.is_some() {
                return found;
            }
            slots ^= 1 << slot;
        }
        None
    }

    /// The first taken slot that holds any of `within`.
    pub fn first_taken(&self, within: Range<u32>) -> Option<TakenSlot> {
        (!within.is_empty()).then(|| self.first_under(self.root(), &within, false))?
    }

    /// The taken slots of the lowest node over `unit`, if that is open. Most runs end there, which
    /// spares the way down from the root.
    #[inline]
    fn taken_beside(&self, unit: u32) -> Option<u8> {
        let word = self.backing().below_frontier().contains(&unit).then(|| self.load(Node::over(unit, 0)))?;
        (word.phase() == Phase::Open).then(|| word.taken())
    }

    /// The first taken unit from `unit` on, or the end of the heap.
    pub fn run_end(&self, unit: u32) -> u32 {
        match self.taken_beside(unit).map(|taken| taken >> (unit % FAN)) {
            Some(taken @ 1..) => (unit + taken.trailing_zeros()).min(self.end()),
            _ => self.first_taken(unit..self.end()).map_or(self.end(), |slot| slot.units.start.max(unit)),
        }
    }

    /// Where the free units before `end` begin, or `end` if the one before it is taken.
    pub fn run_start(&self, end: u32) -> u32 {
        let first = self.backing().store().layout().units.start;
        let last = end - 1;
        let start = match self.taken_beside(last).map(|taken| taken & mask(0..last % FAN + 1)) {
            Some(taken @ 1..) => last - last % FAN + taken.ilog2() + 1,
            _ => self.last_taken_under(self.root(), last).unwrap_or(first),
        };
        start.clamp(first.min(end), end)
    }

    /// The whole run of `unit`, if that is free.
    pub fn run_around(&self, unit: u32) -> Option<Range<u32>> {
        let end = self.run_end(unit);
        (end > unit).then(|| self.run_start(unit)..end)
    }

    /// The whole runs that hold any of `within`, in address order.
    pub fn runs(&self, mut within: Range<u32>) -> impl Iterator<Item = Range<u32>> {
        let units = &self.backing().store().layout().units;
        within = within.start.max(units.start)..within.end.min(units.end);
        std::iter::from_fn(move || {
            while !within.is_empty() {
                let unit = match self.taken_beside(within.start).map(|taken| taken >> (within.start % FAN)) {
                    Some(taken) if taken & 1 == 0 => within.start,
                    Some(_) if within.len() <= FAN as usize => {
                        within.start += 1;
                        continue;
                    }
                    _ => self.first_under(self.root(), &within, true)?.units.start.max(within.start),
                };
                let run = self.run_around(unit);
                within.start = run.as_ref().map_or(unit, |run| run.end) + 1;
                if run.is_some() {
                    return run;
                }
            }
            None
        })
    }
}
