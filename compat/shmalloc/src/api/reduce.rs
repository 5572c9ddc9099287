//! Reductions. Each element is worked out once, in the order of the PEs, so all get the same bits in every run.

use std::ffi::{CStr, c_char, c_int};
use std::mem::MaybeUninit;

use super::collective::Collective;
use super::transfer::copy;

/// Elements are worked out on the stack, this many at a time, since a source may be its own destination.
const BATCH: usize = 512;

/// Arithmetic that wraps, where C's would be undefined.
pub trait Number: Copy {
    fn plus(self, other: Self) -> Self;
    fn times(self, other: Self) -> Self;
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Complex<T>(T, T);

macro_rules! numbers {
    ($($type:ty),+: |$a:ident, $b:ident| $sum:expr, $product:expr) => {$(
        impl Number for $type {
            fn plus(self, $b: Self) -> Self {
                let $a = self;
                $sum
            }

            fn times(self, $b: Self) -> Self {
                let $a = self;
                $product
            }
        }
    )+};
}

numbers!(i16, i32, i64: |a, b| a.wrapping_add(b), a.wrapping_mul(b));
numbers!(f32, f64: |a, b| a + b, a * b);
numbers!(Complex<f32>, Complex<f64>: |a, b| Self(a.0 + b.0, a.1 + b.1), Self(a.0 * b.0 - a.1 * b.1, a.0 * b.1 + a.1 * b.0));

pub fn reduce<T: Copy>(
    name: &str,
    to: *mut T,
    from: *const T,
    count: c_int,
    set: [c_int; 3],
    sync: *mut i64,
    combine: impl Fn(T, T) -> T,
) {
    let call = Collective::new(name, set, sync);
    let count = usize::try_from(count).unwrap_or_else(|_| call.refuse(format_args!("the count is {count}")));
    let size = call.set.size();
    call.check("source", from, count, false);
    call.check("destination", to, count, true);
    call.run(
        (to, from, count),
        [count, 0, 0],
        || count * size_of::<T>() * size,
        |ranks| {
            let (share, mut batch) = (call.share::<T>(count, ranks), MaybeUninit::<[T; BATCH]>::uninit());
            for first in share.clone().step_by(BATCH) {
                let (len, results) = (BATCH.min(share.end - first), batch.as_mut_ptr().cast::<T>());
                // SAFETY: the members' buffers are checked and aligned, and these elements are this worker's alone.
                unsafe {
                    copy(results, call.from(0, first, len), len);
                    let results = std::slice::from_raw_parts_mut(results, len);
                    for rank in 1..size {
                        let terms = std::slice::from_raw_parts(call.from::<T>(rank, first, len), len);
                        results
                            .iter_mut()
                            .zip(terms)
                            .for_each(|(result, &term)| *result = combine(*result, term));
                    }
                    (0..size).for_each(|rank| copy(call.to(rank, first, len), results.as_ptr(), len));
                }
            }
        },
    );
}

/// Not all of its bytes need be set.
#[derive(Clone, Copy)]
#[repr(C, align(16))]
struct LongDouble(MaybeUninit<[u8; 16]>);

export!(["shmalloc_reduce_"] (name: *const c_char, to: *mut LongDouble, from: *const LongDouble, count: c_int,
    start: c_int, log_stride: c_int, size: c_int, sync: *mut i64, step: extern "C" fn(&mut LongDouble, &LongDouble)) {
    // SAFETY: the header passes a literal.
    let name = unsafe { CStr::from_ptr(name) }.to_str().unwrap_or_default();
    reduce(name, to, from, count, [start, log_stride, size], sync, |mut a, b| (step(&mut a, &b), a).1)
});
