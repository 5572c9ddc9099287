//! What a box can hold, and how it lies in a block.

use std::mem::MaybeUninit;
use std::ptr::slice_from_raw_parts_mut;

use zerocopy::FromBytes;

/// The least alignment of a heap's base.
const PAGE: usize = 4096;

/// What a [`ShmBox`](crate::ShmBox) can hold: a type with zerocopy's [`FromBytes`], a slice of such
/// a type, or `str`. That rules out pointers and references.
///
/// ```compile_fail,E0277
/// let heap = shm_alloc::Options::new().anonymous().unwrap();
/// shm_alloc::ShmBox::new(&heap, &7u8);
/// ```
///
/// A heap's base is aligned to a page only, so a type that asks for more does not compile.
///
/// ```compile_fail,E0080
/// #[derive(zerocopy::FromBytes)]
/// #[repr(align(8192))]
/// struct Wide(u8);
/// let heap = shm_alloc::Options::new().anonymous().unwrap();
/// shm_alloc::ShmBox::new(&heap, Wide(0));
/// ```
pub trait Contents: Sealed {}

impl<T: Sealed + ?Sized> Contents for T {}

pub trait Sealed {
    /// The value itself, or one element of it.
    type Unit;

    /// The value of `bytes` bytes at `start`, if there can be one of that size.
    fn at(start: *mut u8, bytes: usize) -> Option<*mut Self>;
}

impl<T: FromBytes> Sealed for T {
    type Unit = T;

    fn at(start: *mut u8, bytes: usize) -> Option<*mut T> {
        (bytes == size_of::<T>()).then_some(start.cast())
    }
}

impl<T: FromBytes> Sealed for [T] {
    type Unit = T;

    fn at(start: *mut u8, bytes: usize) -> Option<*mut [T]> {
        const { assert!(size_of::<T>() != 0, "the elements of a slice in the heap need a size") };
        let len = bytes / size_of::<T>();
        bytes.is_multiple_of(size_of::<T>()).then_some(slice_from_raw_parts_mut(start.cast(), len))
    }
}

impl Sealed for str {
    type Unit = u8;

    fn at(start: *mut u8, bytes: usize) -> Option<*mut str> {
        Some(slice_from_raw_parts_mut(start, bytes) as *mut str)
    }
}

/// The request for `bytes` bytes of `T`s. It is a multiple of their alignment, even for no bytes,
/// so a block of either fit is aligned for `T`.
pub fn room_for<T>(bytes: usize) -> usize {
    const {
        assert!(align_of::<T>() <= PAGE, "a type in the heap is aligned to 4096 bytes at most");
        assert!(!std::mem::needs_drop::<T>(), "a type in the heap has no destructor");
    }
    bytes.max(align_of::<T>())
}

/// # Safety
/// `to` is aligned, and has room for `len` elements that nothing else uses.
#[inline]
pub unsafe fn write_elements<T>(to: *mut u8, len: usize, mut element: impl FnMut(usize) -> T) {
    // SAFETY: by this function's contract.
    let slots = unsafe { std::slice::from_raw_parts_mut(to.cast::<MaybeUninit<T>>(), len) };
    slots.iter_mut().enumerate().for_each(|(index, slot)| _ = slot.write(element(index)));
}
