//! A node of the buddy tree: one word that covers eight buddies.
//!
//! A slot is free, taken as (part of) a block, or split into the node below. Within a node,
//! splitting and merging are implicit: any run of free slots is free memory.

use std::ops::Range;

use crate::shape::FAN_ORDER;

pub const FAN: u32 = 1 << FAN_ORDER;
pub const ALL: u8 = ((1u32 << FAN) - 1) as u8;

/// A slot at `level` covers `FAN^level` units.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    pub level: u32,
    pub index: u32,
}

impl Node {
    /// The node at `level` that covers `unit`.
    pub fn over(unit: u32, level: u32) -> Self {
        Self { level, index: unit >> (FAN_ORDER * (level + 1)) }
    }

    pub fn parent(self) -> Self {
        Self { level: self.level + 1, index: self.index >> FAN_ORDER }
    }

    /// This node's slot in its parent, as a mask.
    pub fn bit(self) -> u8 {
        1 << (self.index % FAN)
    }

    pub fn child(self, slot: u32) -> Self {
        Self { level: self.level - 1, index: self.index * FAN + slot }
    }

    pub fn slot_of(self, unit: u32) -> u32 {
        (unit >> (FAN_ORDER * self.level)) % FAN
    }

    pub fn units_of(self, slot: u32) -> Range<u32> {
        let shift = FAN_ORDER * self.level;
        let slot = self.index * FAN + slot;
        slot << shift..(slot + 1) << shift
    }

    /// The slots from that of `units.start` on that lie wholly inside `units`.
    pub fn slots_within(self, units: &Range<u32>) -> Range<u32> {
        let (shift, first) = (FAN_ORDER * self.level, self.slot_of(units.start));
        let count = if units.start.trailing_zeros() >= shift { units.len() as u32 >> shift } else { 0 };
        first..(first + count).min(FAN)
    }

    /// The slots wholly outside `units`, which stay taken, and those partly outside, which stay split.
    pub fn edges(self, units: &Range<u32>) -> (u8, u8) {
        (0..FAN).fold((0, 0), |(outside, across), slot| match self.units_of(slot) {
            own if own.end <= units.start || own.start >= units.end => (outside | 1 << slot, across),
            own if own.start < units.start || own.end > units.end => (outside, across | 1 << slot),
            _ => (outside, across),
        })
    }
}

/// The indices of the nodes at `level` that cover any of `units`.
pub fn nodes_over(level: u32, units: Range<u32>) -> Range<u32> {
    match units.is_empty() {
        true => 0..0,
        false => Node::over(units.start, level).index..Node::over(units.end - 1, level).index + 1,
    }
}

/// The mask of `slots`.
pub fn mask(slots: Range<u32>) -> u8 {
    ((1u32 << slots.end) - (1 << slots.start.min(slots.end))) as u8
}

/// A node's life goes round `Closed`, `Open`, `Closing`. Only an open node has slots in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Unused. If the parent's slot is split, anyone may open it.
    Closed = 0,
    Open = 1,
    /// Empty and given up. Anyone may free the parent's slot, and then close it.
    Closing = 2,
    Invalid = 3,
}

/// Bits 0-7 taken, 8-15 split, 16-17 phase, then a tag that every update advances.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeWord(pub u64);

impl NodeWord {
    const TAG: u64 = 1 << 18;

    pub fn taken(self) -> u8 {
        self.0 as u8
    }

    pub fn split(self) -> u8 {
        (self.0 >> 8) as u8
    }

    pub fn phase(self) -> Phase {
        match (self.0 >> 16) & 3 {
            0 => Phase::Closed,
            1 => Phase::Open,
            2 => Phase::Closing,
            _ => Phase::Invalid,
        }
    }

    pub fn free(self) -> u8 {
        if self.phase() == Phase::Open { !(self.taken() | self.split()) & ALL } else { 0 }
    }

    pub fn is_empty(self) -> bool {
        self.free() == ALL
    }

    fn next(self, phase: Phase, taken: u8, split: u8) -> Self {
        let tag = (self.0 | (Self::TAG - 1)).wrapping_add(1);
        Self(tag | (phase as u64) << 16 | u64::from(split) << 8 | u64::from(taken))
    }

    pub fn with_slots(self, taken: u8, split: u8) -> Self {
        self.next(Phase::Open, taken, split)
    }

    pub fn with_phase(self, phase: Phase) -> Self {
        self.next(phase, 0, 0)
    }
}
