//! Items: what a row answers for, and what becomes of it if the row's lessee dies.

use super::hazard::{OFFSET, PROCESS_SHIFT, process_of};
use crate::core::format::Process;

/// Something that has exactly one keeper.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Thing {
    /// The block at this offset.
    Block(u64),
    /// One of the counted links to the shared value whose control block is at this offset.
    Link(u64),
}

impl Thing {
    #[inline]
    pub fn offset(self) -> u64 {
        match self {
            Self::Block(offset) | Self::Link(offset) => offset,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It is the row's, and any lessee disposes of it once no hazard names it.
    Retired = 0,
    /// It is the row's, unless the lessee's process owns the block.
    Moving = 1,
    /// It is a structure's if the row's exchange has happened, and else as `Moving`.
    Giving = 2,
    /// It is the row's only if the row's exchange has happened.
    Taking = 3,
}

const ROLE_SHIFT: u32 = 56;
const LINK: u64 = 1 << 58;
const URGENT: u64 = 1 << 59;

/// Bits 0-39 the offset, 40-55 the lessee's process unless it is retired, 56-57 the role, then two
/// flags. The process keeps one who cleans up late from mistaking a newer item for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item(pub u64);

impl Item {
    pub const VACANT: Self = Self(0);

    /// An `urgent` item is disposed of as soon as may be, instead of with a batch.
    #[inline]
    pub fn retired(thing: Thing, urgent: bool) -> Self {
        let link = if matches!(thing, Thing::Link(_)) { LINK } else { 0 };
        Self(thing.offset() & OFFSET | link | if urgent { URGENT } else { 0 })
    }

    #[inline]
    pub fn thing(self) -> Thing {
        if self.0 & LINK != 0 { Thing::Link(self.0 & OFFSET) } else { Thing::Block(self.0 & OFFSET) }
    }

    #[inline]
    pub fn is_urgent(self) -> bool {
        self.0 & URGENT != 0
    }

    pub fn role(self) -> Role {
        [Role::Retired, Role::Moving, Role::Giving, Role::Taking][(self.0 >> ROLE_SHIFT) as usize % 4]
    }

    pub fn process(self) -> Option<Process> {
        process_of(self.0)
    }

    #[inline]
    pub fn in_role(self, role: Role, me: Process) -> Self {
        let process = if role == Role::Retired { 0 } else { u64::from(me.id()) << PROCESS_SHIFT };
        Self(self.0 & (OFFSET | LINK | URGENT) | process | (role as u64) << ROLE_SHIFT)
    }
}
