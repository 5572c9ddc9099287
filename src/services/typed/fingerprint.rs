//! The identity of a type, the same for every compiler and every program that declares it alike.

use std::sync::atomic::{
    AtomicI8, AtomicI16, AtomicI32, AtomicI64, AtomicIsize, AtomicU8, AtomicU16, AtomicU32, AtomicU64,
    AtomicUsize,
};

use crate::services::roots::{HASH_START, hash};
use crate::{AtomicOffset, AtomicTaggedOffset, AtomicTypedOffset, Offset, TypedOffset};

/// A type that a root or a queue can record, so that opening it as another type is an error.
///
/// Numbers, their atomics, offsets, cells, locks, arrays, slices and `str` have a fingerprint.
/// [`fingerprint!`](crate::fingerprint) gives one to a struct.
///
/// # Safety
/// Types with one fingerprint, in all programs that share a heap, have the same layout and the same
/// valid values, which rules out references, and are mutable through a shared reference in the same places and the same way.
pub unsafe trait Fingerprint: Send + Sync {
    /// A hash of the type's structure.
    const FINGERPRINT: u64;
}

/// Implements [`Fingerprint`] for a struct, given its name and all its fields.
///
/// The fingerprint covers the struct's name, size and alignment, and the name, position and type of
/// each field. It leaves out the module and the crate. Use `#[repr(C)]`, or another compiler may lay
/// the struct out differently and be refused.
///
/// ```
/// #![forbid(unsafe_code)]
/// use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
///
/// #[derive(Default, zerocopy::FromBytes)]
/// #[repr(C)]
/// struct Stats {
///     hits: AtomicU64,
///     misses: AtomicU64,
/// }
/// shm_alloc::fingerprint!(Stats { hits, misses });
///
/// let heap = shm_alloc::Options::new().anonymous()?;
/// heap.find_or_create("stats", Stats::default)?.hits.fetch_add(1, Relaxed);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// The fields of a tuple struct are `{ 0, 1 }`. To leave one out is an error:
///
/// ```compile_fail
/// struct Pair(u32, u32);
/// shm_alloc::fingerprint!(Pair { 0 });
/// ```
#[macro_export]
macro_rules! fingerprint {
    ($name:ident { $($field:tt),* $(,)? }) => {
        // SAFETY: the pattern proves that these are all the fields, and each is described in full.
        unsafe impl $crate::Fingerprint for $name {
            const FINGERPRINT: ::core::primitive::u64 = {
                let _ = |Self { $($field: _),* }: &Self| ();
                $crate::__describe(::core::stringify!($name), &[
                    ::core::mem::size_of::<Self>() as _,
                    ::core::mem::align_of::<Self>() as _,
                    $($crate::__describe_field(
                        ::core::stringify!($field),
                        ::core::mem::offset_of!(Self, $field),
                        |value: &Self| &value.$field,
                    )),*
                ])
            };
        }
    };
}

/// The hash of a name, a zero byte and some little-endian words.
pub const fn describe(name: &str, mut words: &[u64]) -> u64 {
    let mut state = hash(hash(HASH_START, name.as_bytes()), &[0]);
    while let [word, rest @ ..] = words {
        state = hash(state, &word.to_le_bytes());
        words = rest;
    }
    state
}

/// The last argument only names the field's type.
pub const fn describe_field<S, F: Fingerprint>(name: &str, position: usize, _: fn(&S) -> &F) -> u64 {
    describe(name, &[position as u64, F::FINGERPRINT])
}

/// What a root records of a fingerprint. Zero stands for no type.
pub const fn kind_of(fingerprint: u64) -> u64 {
    if fingerprint == 0 { 1 } else { fingerprint }
}

macro_rules! by_name {
    ($($name:ident $(<$target:ident>)?),*) => {$(
        // SAFETY: no other type is described by this name alone. Following a typed offset is unsafe,
        // so its target may be left out, which lets a type point to itself.
        unsafe impl$(<$target: ?Sized>)? Fingerprint for $name$(<$target>)? {
            const FINGERPRINT: u64 = describe(stringify!($name), &[]);
        }
    )*};
}

by_name!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize, f32, f64, str);
by_name!(AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize);
by_name!(AtomicI8, AtomicI16, AtomicI32, AtomicI64, AtomicIsize);
by_name!(Offset, AtomicOffset, AtomicTaggedOffset, TypedOffset<T>, AtomicTypedOffset<T>);

// SAFETY: it has no bytes.
unsafe impl Fingerprint for () {
    const FINGERPRINT: u64 = describe("<unit>", &[]);
}

// SAFETY: the elements and their number determine an array.
unsafe impl<T: Fingerprint, const N: usize> Fingerprint for [T; N] {
    const FINGERPRINT: u64 = describe("<array>", &[T::FINGERPRINT, N as u64]);
}

// SAFETY: the elements determine a slice.
unsafe impl<T: Fingerprint> Fingerprint for [T] {
    const FINGERPRINT: u64 = describe("<slice>", &[T::FINGERPRINT]);
}
