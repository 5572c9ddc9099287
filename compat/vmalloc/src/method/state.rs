//! What the methods keep in a region's data. Clients store it, so its layout is fixed.

use crate::abi::ALIGN;

/// What the methods remember, beside the arena.
#[repr(C)]
pub struct State {
    pub(super) last: Run,
    pub(super) pool: Stack,
    pub(super) debug: Quarantine,
}

impl State {
    pub const NEW: Self = Self { last: Run::NONE, pool: Stack::NEW, debug: Quarantine::EMPTY };

    /// Forgets the parked blocks, which `Arena::repair` frees.
    pub fn forget_parked(&mut self) {
        (self.pool.top, self.debug) = (0, Quarantine::EMPTY);
    }
}

/// The block of the arena that `Vmlast` cuts its blocks from.
#[repr(C)]
pub struct Run {
    /// `start <= top <= end`, and the bytes from `top` on are unused. All are 0 without a run.
    pub(super) start: usize,
    pub(super) top: usize,
    pub(super) end: usize,
    /// The latest block and its size, or 0 once that is freed.
    pub(super) latest: usize,
    pub(super) size: usize,
    /// The number, total size and largest size of the blocks before it.
    pub(super) earlier: usize,
    pub(super) bytes: usize,
    pub(super) largest: usize,
}

impl Run {
    pub const NONE: Self =
        Self { start: 0, top: 0, end: 0, latest: 0, size: 0, earlier: 0, bytes: 0, largest: 0 };

    /// Makes `size` bytes at `address` the latest block, if they fit.
    pub fn cut(&mut self, address: usize, size: usize) -> Option<usize> {
        self.top = address.checked_add(size).filter(|&top| top <= self.end)?.next_multiple_of(ALIGN);
        (self.latest, self.size) = (address, size);
        Some(address)
    }
}

/// The freed blocks of `Vmpool`.
#[repr(C)]
pub struct Stack {
    /// The size of every block, or 0 before the first.
    pub(super) size: usize,
    pub(super) top: usize,
}

impl Stack {
    pub const NEW: Self = Self { size: 0, top: 0 };
}

/// Freed blocks, linked from the oldest, that are kept from reuse to catch a second free or a write.
#[repr(C)]
pub struct Quarantine {
    pub(super) oldest: usize,
    pub(super) newest: usize,
    pub(super) bytes: usize,
}

impl Quarantine {
    pub const EMPTY: Self = Self { oldest: 0, newest: 0, bytes: 0 };
}
