//! The interface of `src/sync.rs`, with every access sent through the crate's `machine`.
//!
//! Every function on the way is `#[track_caller]`, so the machine knows which line of the shipped
//! code it serves.

use std::cell::UnsafeCell;
pub use std::sync::atomic::Ordering;

use super::memory::Memory;
pub use super::region::{Place, Region};
use super::trap;
use crate::machine;
pub use crate::machine::{fence, light_fence};

pub fn prefetch_pair(_word: &AtomicU64) {}

pub fn opaque(value: usize) -> usize {
    value
}

#[derive(Clone, Copy, Debug)]
pub enum Op {
    Load,
    Store(u64),
    Swap(u64),
    Add(u64),
    Sub(u64),
    And(u64),
    Or(u64),
    Xor(u64),
    Max(u64),
    Exchange { old: u64, new: u64, failure: Ordering },
}

impl Op {
    /// What it writes over `seen`, if anything.
    fn result(self, seen: u64) -> Option<u64> {
        match self {
            Self::Load => None,
            Self::Store(value) | Self::Swap(value) => Some(value),
            Self::Add(value) => Some(seen.wrapping_add(value)),
            Self::Sub(value) => Some(seen.wrapping_sub(value)),
            Self::And(value) => Some(seen & value),
            Self::Or(value) => Some(seen | value),
            Self::Xor(value) => Some(seen ^ value),
            Self::Max(value) => Some(seen.max(value)),
            Self::Exchange { old, new, .. } => (seen == old).then_some(new),
        }
    }
}

/// Applies `op` to the `size` bytes at `address`, and returns what it saw there.
#[track_caller]
fn access(address: usize, size: u64, op: Op, order: Ordering) -> u64 {
    match op {
        Op::Load => trap::before_read(),
        _ => trap::before_write(),
    }
    let at = Memory::with_current(|memory| memory.position(address));
    let modelled = machine::access(at, size, op, order);
    Memory::with_current(|memory| {
        memory.require_backed(at..at + size);
        let seen = modelled.unwrap_or_else(|| memory.get(at, size));
        if let Some(value) = op.result(seen) {
            memory.set(at, size, value);
        }
        seen
    })
}

macro_rules! updates {
    ($int:ident: $($name:ident $op:ident),*) => {$(
        #[track_caller]
        pub fn $name(&self, value: $int, order: Ordering) -> $int {
            self.apply(Op::$op(value.into()), order)
        }
    )*};
}

macro_rules! atomics {
    ($($int:ident: $atomic:ident;)*) => {$(
        #[repr(transparent)]
        pub struct $atomic(UnsafeCell<$int>);

        impl $atomic {
            pub const fn new(value: $int) -> Self {
                Self(UnsafeCell::new(value))
            }

            #[track_caller]
            fn apply(&self, op: Op, order: Ordering) -> $int {
                access(self.0.get().addr(), size_of::<$int>() as u64, op, order) as $int
            }

            #[track_caller]
            pub fn load(&self, order: Ordering) -> $int {
                self.apply(Op::Load, order)
            }

            #[track_caller]
            pub fn store(&self, value: $int, order: Ordering) {
                self.apply(Op::Store(value.into()), order);
            }

            updates!($int: swap Swap, fetch_add Add, fetch_sub Sub, fetch_and And, fetch_or Or);
            updates!($int: fetch_xor Xor, fetch_max Max);

            #[track_caller]
            pub fn compare_exchange(
                &self,
                old: $int,
                new: $int,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$int, $int> {
                let seen = self.apply(Op::Exchange { old: old.into(), new: new.into(), failure }, success);
                if seen == old { Ok(seen) } else { Err(seen) }
            }

            #[track_caller]
            pub fn fetch_update(
                &self,
                success: Ordering,
                failure: Ordering,
                mut change: impl FnMut($int) -> Option<$int>,
            ) -> Result<$int, $int> {
                let mut old = self.load(failure);
                loop {
                    match self.compare_exchange(old, change(old).ok_or(old)?, success, failure) {
                        Ok(old) => return Ok(old),
                        Err(seen) => old = seen,
                    }
                }
            }
        }
    )*};
}

atomics! {
    u8: AtomicU8;
    u16: AtomicU16;
    u32: AtomicU32;
    u64: AtomicU64;
}
