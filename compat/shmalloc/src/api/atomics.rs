//! Atomic operations on another PE's numbers, and waiting for one's own to change.
//!
//! Operations are SeqCst, so a PE that sees one also sees the puts before it.

use std::ffi::c_int;
use std::sync::atomic::Ordering::{self, Acquire};
use std::sync::atomic::{AtomicI16, AtomicI32, AtomicI64, AtomicU16, AtomicU32, AtomicU64};

use super::remote::target;
use crate::failure::misuse;
use crate::pe::Pe;

/// A number, and the atomic type that has its layout.
pub trait Word: Copy + PartialOrd {
    type Atomic: 'static;

    /// Acquire: pairs with the writer's atomic operation, or with the fence before its put.
    fn read(atomic: &Self::Atomic) -> Self;
}

macro_rules! words {
    ($($type:ty: $atomic:ty),+) => {$(
        impl Word for $type {
            type Atomic = $atomic;

            fn read(atomic: &$atomic) -> Self {
                atomic.load(Acquire)
            }
        }
    )+};
}

macro_rules! floats {
    ($($type:ty: $name:ident($bits:ty)),+) => {$(
        #[repr(transparent)]
        pub struct $name($bits);

        impl $name {
            pub fn load(&self, order: Ordering) -> $type {
                <$type>::from_bits(self.0.load(order))
            }

            pub fn store(&self, value: $type, order: Ordering) {
                self.0.store(value.to_bits(), order)
            }

            pub fn swap(&self, value: $type, order: Ordering) -> $type {
                <$type>::from_bits(self.0.swap(value.to_bits(), order))
            }
        }

        words!($type: $name);
    )+};
}

words!(i16: AtomicI16, u16: AtomicU16, i32: AtomicI32, u32: AtomicU32, i64: AtomicI64, u64: AtomicU64);
floats!(f32: AtomicF32(AtomicU32), f64: AtomicF64(AtomicU64));

/// What `pe` has in the place of `local`.
#[inline]
pub fn atomic<T: Word>(local: *const T, pe: c_int) -> &'static T::Atomic {
    if !local.is_aligned() {
        misuse(format_args!("PE {}: {local:p} is not aligned for an atomic operation", Pe::get().me()));
    }
    // SAFETY: checked, aligned as `local` is, and mapped for good.
    unsafe { &*target(local, 1, pe).cast() }
}

/// The header's `SHMEM_CMP_NE`.
pub const NOT_EQUAL: c_int = 1;

/// # Safety
/// `at` is the address of a variable.
unsafe fn holds<T: Word>(at: *const T, comparison: c_int, value: T) -> bool {
    // SAFETY: by this function's contract.
    let found = T::read(unsafe { &*at.cast() });
    match comparison {
        0 => found == value,
        NOT_EQUAL => found != value,
        2 => found > value,
        3 => found <= value,
        4 => found < value,
        5 => found >= value,
        _ => misuse(format_args!("PE {}: {comparison} is not a SHMEM_CMP_ constant", Pe::get().me())),
    }
}

/// # Safety
/// As for [`holds`].
pub unsafe fn wait_until<T: Word>(at: *const T, comparison: c_int, value: T) {
    // SAFETY: the same contract.
    Pe::get().meeting.wait_for_variable(|| unsafe { holds(at, comparison, value) })
}

/// # Safety
/// As for [`holds`].
pub unsafe fn test<T: Word>(at: *const T, comparison: c_int, value: T) -> bool {
    // SAFETY: the same contract.
    let is_so = unsafe { holds(at, comparison, value) };
    if let Some(pe) = Pe::if_started().filter(|_| !is_so) {
        pe.meeting.between_polls();
    }
    is_so
}
