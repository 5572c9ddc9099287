//! Put and get, in every form.

use std::ffi::c_int;

use super::remote::{source, target};

/// # Safety
/// `from` holds `count` elements.
unsafe fn put<const N: usize>(to: *mut [u8; N], from: *const [u8; N], count: usize, pe: c_int) {
    if count > 0 {
        // SAFETY: `target` has checked the other side.
        unsafe { target(to, count, pe).copy_from(from, count) }
    }
}

/// # Safety
/// `to` holds `count` elements.
unsafe fn get<const N: usize>(to: *mut [u8; N], from: *const [u8; N], count: usize, pe: c_int) {
    if count > 0 {
        // SAFETY: `source` has checked the other side.
        unsafe { to.copy_from(source(from, count, pe), count) }
    }
}

/// Elements that lie a fixed number of elements apart, upwards or downwards.
struct Strided<T> {
    first: *mut T,
    stride: isize,
}

impl<T: Copy> Strided<T> {
    /// The first `count` elements, at least one, on another PE.
    fn on(self, pe: c_int, count: usize, locate: fn(*const T, usize, c_int) -> *mut T) -> Self {
        let reach = (count - 1).saturating_mul(self.stride.unsigned_abs());
        let below = if self.stride < 0 { reach } else { 0 };
        let lowest = locate(self.first.wrapping_sub(below), reach.saturating_add(1), pe);
        Self { first: lowest.wrapping_add(below), ..self }
    }

    /// # Safety
    /// Both sides hold `count` elements.
    unsafe fn copy_from(self, from: Self, count: usize) {
        for index in 0..count as isize {
            // SAFETY: by this function's contract.
            unsafe { *self.first.offset(index * self.stride) = *from.first.offset(index * from.stride) };
        }
    }
}

/// The contiguous forms, for elements of `$bytes`.
macro_rules! contiguous {
    ($before:expr, $after:expr, $bytes:expr) => {
        export!([($before, "put", $after), ($before, "put", $after, "_nbi")]
            (to: *mut [u8; $bytes], from: *const [u8; $bytes], count: usize, pe: c_int) {
            // SAFETY: C's contract.
            unsafe { put(to, from, count, pe) }
        });
        export!([($before, "get", $after), ($before, "get", $after, "_nbi")]
            (to: *mut [u8; $bytes], from: *const [u8; $bytes], count: usize, pe: c_int) {
            // SAFETY: C's contract.
            unsafe { get(to, from, count, pe) }
        });
    };
}

/// The contiguous and the strided forms.
macro_rules! arrays {
    ($before:expr, $after:expr, $bytes:expr) => {
        contiguous!($before, $after, $bytes);
        export!([($before, "iput", $after)] (to: *mut [u8; $bytes], from: *mut [u8; $bytes],
            to_stride: isize, from_stride: isize, count: usize, pe: c_int) {
            if count > 0 {
                let to = Strided { first: to, stride: to_stride }.on(pe, count, target);
                // SAFETY: one side is checked, and C's contract covers the other.
                unsafe { to.copy_from(Strided { first: from, stride: from_stride }, count) }
            }
        });
        export!([($before, "iget", $after)] (to: *mut [u8; $bytes], from: *mut [u8; $bytes],
            to_stride: isize, from_stride: isize, count: usize, pe: c_int) {
            if count > 0 {
                let from = Strided { first: from, stride: from_stride }.on(pe, count, source);
                // SAFETY: as above.
                unsafe { Strided { first: to, stride: to_stride }.copy_from(from, count) }
            }
        });
    };
}

/// All forms for C's types. A single element moves in one access, so it can serve as a flag.
macro_rules! typed {
    ($($name:literal: $type:ty),+) => {$(
        arrays!(concat!("shmem_", $name, "_"), "", size_of::<$type>());
        export!([("shmem_", $name, "_p")] (to: *mut $type, value: $type, pe: c_int) {
            // SAFETY: checked, and aligned as the C type is.
            unsafe { target(to, 1, pe).write_volatile(value) }
        });
        export!([("shmem_", $name, "_g")] (from: *const $type, pe: c_int) -> $type {
            // SAFETY: as above.
            unsafe { source(from, 1, pe).read_volatile() }
        });
    )+};
}

typed!(
    "float": f32, "double": f64, "char": std::ffi::c_char, "schar": i8, "short": i16, "int": i32, "long": i64,
    "longlong": i64, "uchar": u8, "ushort": u16, "uint": u32, "ulong": u64, "ulonglong": u64,
    "int8": i8, "int16": i16, "int32": i32, "int64": i64, "uint8": u8, "uint16": u16, "uint32": u32,
    "uint64": u64, "size": usize, "ptrdiff": isize
);
// Rust cannot pass a `long double`, so its `p` and `g` are in the header.
arrays!("shmem_longdouble_", "", 16);
arrays!("shmem_", "8", 1);
arrays!("shmem_", "16", 2);
arrays!("shmem_", "32", 4);
arrays!("shmem_", "64", 8);
arrays!("shmem_", "128", 16);
contiguous!("shmem_", "mem", 1);
