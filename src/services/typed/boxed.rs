//! A block that has one holder and is freed when that is done with it.

use std::fmt;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use zerocopy::FromBytes;

use super::contents::{Contents, room_for, write_elements};
use crate::generation::generation;
use crate::{Error, Heap, Offset, TypedOffset};

/// A value, slice or string in a heap, freed when the box is dropped. Its block is
/// [owned](Heap::allocate_owned), so it is also freed if the process dies.
///
/// A box that a child inherits through `fork` stays its parent's: in the child, dropping it does
/// nothing and sending it fails. Whoever forks must see to it that the child does not touch the
/// contents while the parent may change or free them.
///
/// ```
/// use shm_alloc::ShmBox;
/// let heap = shm_alloc::Options::new().anonymous()?;
/// let mut numbers = ShmBox::from_slice(&heap, &[3u32, 1, 2])?;
/// numbers.sort();
/// assert_eq!(*numbers, [1, 2, 3]);
/// drop(numbers);
/// assert_eq!(heap.stats().live_blocks, 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct ShmBox<'h, T: Contents + ?Sized> {
    heap: &'h Heap,
    value: NonNull<T>,
    /// The generation of the process that may free it.
    maker: u64,
    owns: PhantomData<T>,
}

// SAFETY: the box is the only way to its value, as with `Box`, and a heap is `Sync`.
unsafe impl<T: Contents + Send + ?Sized> Send for ShmBox<'_, T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Contents + Sync + ?Sized> Sync for ShmBox<'_, T> {}

impl<'h, T: FromBytes> ShmBox<'h, T> {
    /// Moves `value` into the heap.
    pub fn new(heap: &'h Heap, value: T) -> Result<Self, Error> {
        // SAFETY: the block has room for a `T`, which is written there.
        unsafe { Self::build(heap, size_of::<T>(), Heap::allocate_owned, |to| to.cast::<T>().write(value)) }
    }

    /// A value whose bytes are all zero, to be filled in where it lies. So it may be larger than the stack.
    ///
    /// ```
    /// let heap = shm_alloc::Options::new().anonymous()?;
    /// let mut frame = shm_alloc::ShmBox::<[u8; 32 << 20]>::zeroed(&heap)?;
    /// frame[0] = 1;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn zeroed(heap: &'h Heap) -> Result<Self, Error> {
        // SAFETY: any bytes are a `T`, and these are initialized.
        unsafe { Self::build(heap, size_of::<T>(), Heap::allocate_owned_zeroed, |_| {}) }
    }

    /// The inverse of [`into_offset`](Self::into_offset), in any process. An offset at which no
    /// live block of that size starts is refused.
    ///
    /// ```
    /// use shm_alloc::ShmBox;
    /// let heap = shm_alloc::Options::new().anonymous()?;
    /// let offset = ShmBox::into_offset(ShmBox::new(&heap, 7u64)?);
    /// // SAFETY: the offset came from a box, and is turned back once.
    /// assert_eq!(*unsafe { ShmBox::from_offset(&heap, offset) }?, 7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Safety
    /// As for [`from_parts`](Self::from_parts).
    pub unsafe fn from_offset(heap: &'h Heap, offset: TypedOffset<T>) -> Result<Self, Error> {
        // SAFETY: by this function's contract.
        unsafe { Self::from_parts(heap, offset, 1) }
    }
}

impl<'h, T: FromBytes> ShmBox<'h, [T]> {
    /// Copies `values` into the heap.
    pub fn from_slice(heap: &'h Heap, values: &[T]) -> Result<Self, Error>
    where
        T: Copy,
    {
        // SAFETY: the elements are `Copy`.
        unsafe { Self::copy_of(heap, values) }
    }

    /// `len` elements, each made from its index and written straight into the heap.
    ///
    /// ```
    /// let heap = shm_alloc::Options::new().anonymous()?;
    /// assert_eq!(*shm_alloc::ShmBox::from_fn(&heap, 4, |n| n * n)?, [0, 1, 4, 9]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn from_fn(heap: &'h Heap, len: usize, element: impl FnMut(usize) -> T) -> Result<Self, Error> {
        let bytes = len.checked_mul(size_of::<T>()).ok_or(Error::TooLarge)?;
        // SAFETY: the block has room for `len` elements, all of which are written.
        unsafe { Self::build(heap, bytes, Heap::allocate_owned, |to| write_elements(to, len, element)) }
    }

    /// `len` elements whose bytes are all zero, to be filled in where they lie.
    pub fn zeroed_slice(heap: &'h Heap, len: usize) -> Result<Self, Error> {
        let bytes = len.checked_mul(size_of::<T>()).ok_or(Error::TooLarge)?;
        // SAFETY: any bytes are `T`s, and these are initialized.
        unsafe { Self::build(heap, bytes, Heap::allocate_owned_zeroed, |_| {}) }
    }
}

impl<'h> ShmBox<'h, str> {
    /// Copies `text` into the heap.
    pub fn from_str(heap: &'h Heap, text: &str) -> Result<Self, Error> {
        // SAFETY: a copy of a string's bytes is a string.
        unsafe { Self::copy_of(heap, text) }
    }
}

impl<'h, T: Contents + ?Sized> ShmBox<'h, T> {
    /// Where the contents lie.
    pub fn offset(this: &Self) -> TypedOffset<T> {
        TypedOffset::new(this.heap.offset_of(this.value.as_ptr()))
    }

    /// Gives up the box and leaves a plain block, which outlives this process. The offset does not
    /// hold the length of a slice or string.
    pub fn into_offset(this: Self) -> TypedOffset<T> {
        let this = ManuallyDrop::new(this);
        if let Ok(block) = Self::claim(&this, this.heap) {
            // It is live and this process's, so nothing can go wrong.
            // SAFETY: only the box could free it.
            let _ = unsafe { this.heap.disown(block) };
        }
        Self::offset(&this)
    }

    /// The inverse of [`into_offset`](Self::into_offset) for a slice of `len` elements or a string
    /// of `len` bytes. An offset at which no live block of that size starts is refused.
    ///
    /// # Safety
    /// If such a block starts there, its contents are initialized, a string's as UTF-8, and nothing
    /// but the box uses or frees it from now on.
    pub unsafe fn from_parts(heap: &'h Heap, offset: TypedOffset<T>, len: usize) -> Result<Self, Error> {
        let (block, maker) = (offset.offset(), Self::maker(heap)?);
        let bytes = len.checked_mul(size_of::<T::Unit>()).ok_or(Error::BadLength)?;
        let is_aligned = block.get().is_multiple_of(align_of::<T::Unit>() as u64);
        if heap.usable_size(block)? < room_for::<T::Unit>(bytes) || !is_aligned {
            return Err(Error::BadLength);
        }
        // SAFETY: by this function's contract. The box must not free the block unless all goes well.
        unsafe {
            let boxed = ManuallyDrop::new(Self::assemble(heap, block, bytes, maker).ok_or(Error::BadLength)?);
            heap.adopt(block)?;
            Ok(ManuallyDrop::into_inner(boxed))
        }
    }

    pub(crate) fn heap(this: &Self) -> &'h Heap {
        this.heap
    }

    /// What a box made now records of its process. A child has its own copy of a private heap, and
    /// so of every box in it.
    #[inline]
    pub(crate) fn maker(heap: &Heap) -> Result<u64, Error> {
        if heap.is_private() { Ok(0) } else { generation() }
    }

    /// The block, if it is this process's to give to `heap`.
    pub(crate) fn claim(this: &Self, heap: &Heap) -> Result<Offset, Error> {
        if !std::ptr::eq(this.heap, heap) {
            return Err(Error::Foreign);
        }
        (Self::maker(heap)? == this.maker).then(|| Self::offset(this).offset()).ok_or(Error::NotOwner)
    }

    /// `None` if no `T` has that size, or can lie there.
    ///
    /// # Safety
    /// The caller gives away a live block, which starts with a valid value of `bytes` bytes by the
    /// time that the box is read.
    pub(crate) unsafe fn assemble(heap: &'h Heap, block: Offset, bytes: usize, maker: u64) -> Option<Self> {
        let start = Some(heap.pointer(block)).filter(|start| start.cast::<T::Unit>().is_aligned())?;
        Some(Self { heap, value: NonNull::new(T::at(start, bytes)?)?, maker, owns: PhantomData })
    }

    /// # Safety
    /// After `allocate` and `fill`, the block starts with a valid value of `bytes` bytes.
    unsafe fn build(
        heap: &'h Heap,
        bytes: usize,
        allocate: impl FnOnce(&Heap, usize) -> Result<Offset, Error>,
        fill: impl FnOnce(*mut u8),
    ) -> Result<Self, Error> {
        let maker = Self::maker(heap)?;
        let block = allocate(heap, room_for::<T::Unit>(bytes))?;
        // SAFETY: by this function's contract, and the block is new. If `fill` panics, the box
        // frees the block without looking at it.
        let boxed = unsafe { Self::assemble(heap, block, bytes, maker) }.ok_or(Error::Damaged)?;
        fill(heap.pointer(block));
        Ok(boxed)
    }

    /// # Safety
    /// A copy of the bytes of `value` is a valid value of its own.
    unsafe fn copy_of(heap: &'h Heap, value: &T) -> Result<Self, Error> {
        let (from, bytes) = (std::ptr::from_ref(value).cast::<u8>(), size_of_val(value));
        // SAFETY: by this function's contract; the new block has room and overlaps nothing.
        unsafe {
            Self::build(heap, bytes, Heap::allocate_owned, |to| to.copy_from_nonoverlapping(from, bytes))
        }
    }
}

impl<T: Contents + ?Sized> Drop for ShmBox<'_, T> {
    fn drop(&mut self) {
        if let Ok(block) = Self::claim(self, self.heap) {
            // SAFETY: the box was the only way to the block, and this process is its holder.
            let _ = unsafe { self.heap.free(block) };
        }
    }
}

impl<T: Contents + ?Sized> Deref for ShmBox<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: `assemble` got a valid, aligned value that only this box leads to.
        unsafe { self.value.as_ref() }
    }
}

impl<T: Contents + ?Sized> DerefMut for ShmBox<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`.
        unsafe { self.value.as_mut() }
    }
}

impl<T: Contents + fmt::Debug + ?Sized> fmt::Debug for ShmBox<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

impl<T: Contents + fmt::Display + ?Sized> fmt::Display for ShmBox<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
