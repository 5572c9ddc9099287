//! Atomic operations on another PE's integers, and waiting for one's own to change.
//!
//! Operations are SeqCst, so a PE that sees one also sees the puts before it.

use std::cmp::Ordering;
use std::ffi::c_int;
use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::sync::atomic::{AtomicI16, AtomicI32, AtomicI64, AtomicU16, AtomicU32, AtomicU64};

use super::remote::target;
use crate::failure::misuse;
use crate::pe::Pe;

/// The test that one of the header's `SHMEM_CMP_` constants stands for.
fn comparison(constant: c_int) -> fn(Ordering) -> bool {
    match constant {
        0 => Ordering::is_eq,
        1 => Ordering::is_ne,
        2 => Ordering::is_gt,
        3 => Ordering::is_le,
        4 => Ordering::is_lt,
        5 => Ordering::is_ge,
        _ => misuse(format_args!("PE {}: {constant} is not a SHMEM_CMP_ constant", Pe::get().me())),
    }
}

/// `A` is an atomic integer.
fn remote<A>(local: &A, pe: c_int) -> &A {
    // SAFETY: checked, aligned as `local` is, and mapped for good.
    unsafe { &*target(local, 1, pe) }
}

// Acquire: pairs with the writer's atomic operation, or with the fence before its put.
macro_rules! waits {
    ($($name:literal: $type:ty, $atomic:ty);+) => {$(
        export!([("shmem_", $name, "_wait_until")] (variable: &$atomic, test: c_int, value: $type) {
            let holds = comparison(test);
            Pe::get().meeting.wait_until(|| holds(variable.load(Acquire).cmp(&value)))
        });
        export!([("shmem_", $name, "_wait")] (variable: &$atomic, value: $type) {
            Pe::get().meeting.wait_until(|| variable.load(Acquire) != value)
        });
        export!([("shmem_", $name, "_test")] (variable: &$atomic, test: c_int, value: $type) -> c_int {
            comparison(test)(variable.load(Acquire).cmp(&value)).into()
        });
    )+};
}

/// Each operation has its OpenSHMEM name and its SGI name.
macro_rules! integers {
    ($($name:literal: $type:ty, $atomic:ty);+) => {$(
        waits!($name: $type, $atomic);
        export!([("shmem_", $name, "_atomic_fetch"), ("shmem_", $name, "_fetch")]
            (at: &$atomic, pe: c_int) -> $type { remote(at, pe).load(SeqCst) });
        export!([("shmem_", $name, "_atomic_set"), ("shmem_", $name, "_set")]
            (at: &$atomic, value: $type, pe: c_int) { remote(at, pe).store(value, SeqCst) });
        export!([("shmem_", $name, "_atomic_swap"), ("shmem_", $name, "_swap")]
            (at: &$atomic, value: $type, pe: c_int) -> $type { remote(at, pe).swap(value, SeqCst) });
        export!([("shmem_", $name, "_atomic_compare_swap"), ("shmem_", $name, "_cswap")]
            (at: &$atomic, expected: $type, value: $type, pe: c_int) -> $type {
            remote(at, pe).compare_exchange(expected, value, SeqCst, SeqCst).unwrap_or_else(|found| found)
        });
        export!([("shmem_", $name, "_atomic_fetch_add"), ("shmem_", $name, "_fadd")]
            (at: &$atomic, value: $type, pe: c_int) -> $type { remote(at, pe).fetch_add(value, SeqCst) });
        export!([("shmem_", $name, "_atomic_fetch_inc"), ("shmem_", $name, "_finc")]
            (at: &$atomic, pe: c_int) -> $type { remote(at, pe).fetch_add(1, SeqCst) });
        export!([("shmem_", $name, "_atomic_add"), ("shmem_", $name, "_add")]
            (at: &$atomic, value: $type, pe: c_int) { remote(at, pe).fetch_add(value, SeqCst); });
        export!([("shmem_", $name, "_atomic_inc"), ("shmem_", $name, "_inc")]
            (at: &$atomic, pe: c_int) { remote(at, pe).fetch_add(1, SeqCst); });
    )+};
}

waits!("short": i16, AtomicI16; "ushort": u16, AtomicU16);
integers!(
    "int": i32, AtomicI32; "long": i64, AtomicI64; "longlong": i64, AtomicI64;
    "uint": u32, AtomicU32; "ulong": u64, AtomicU64; "ulonglong": u64, AtomicU64;
    "int32": i32, AtomicI32; "int64": i64, AtomicI64; "uint32": u32, AtomicU32; "uint64": u64, AtomicU64;
    "size": u64, AtomicU64; "ptrdiff": i64, AtomicI64
);
