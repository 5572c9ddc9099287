//! A value that is freed when its last holder in any process lets go or dies.

use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr::NonNull;

use zerocopy::FromBytes;

use crate::core::{Context, Held, LEAST_BODY, Link};
use crate::generation::generation;
use crate::segment::Segment;
use crate::services::typed::{room_for, write_elements};
use crate::{Contents, Error, Heap, Offset, ShmBox, TypedOffset};

/// A value, slice or string that any number of threads and processes hold at once. It is freed when
/// the last of them, and the last [cell](crate::ShmCell), [topic](crate::Topic) or map that has it,
/// lets go. A process that dies lets go of all it held.
///
/// A value of 4 KiB or more is freed at once. Smaller ones go in batches of about 16 per thread, and at
/// the latest when memory is short, in [`Heap::recover`] or in [`Heap::trim`].
///
/// One that a child inherits through `fork` stays its parent's: in the child, dropping it does nothing
/// and storing it fails. Whoever forks must see to it that the child reads or clones it only while the
/// parent holds it. A clone is the child's own.
///
/// ```
/// use shm_alloc::{ShmArc, ShmBox};
/// let heap = shm_alloc::Options::new().anonymous()?;
/// let mut frame = ShmBox::<[u8]>::zeroed_slice(&heap, 1 << 20)?;
/// frame[0] = 7;
/// let frame = ShmArc::from_box(frame)?;
/// let copy = frame.clone();
/// drop(frame);
/// assert_eq!(copy[0], 7);
/// drop(copy);
/// assert_eq!(heap.stats().live_blocks, 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct ShmArc<'h, T: Contents + ?Sized> {
    heap: &'h Heap,
    value: NonNull<T>,
    held: ManuallyDrop<Held<'h>>,
    /// The generation of the process whose claim it is.
    holder: u64,
}

// SAFETY: as with `Arc`, every holder reads the value. Any thread of a process may end its claim.
unsafe impl<T: Contents + Send + Sync + ?Sized> Send for ShmArc<'_, T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Contents + Send + Sync + ?Sized> Sync for ShmArc<'_, T> {}

impl<'h, T: FromBytes> ShmArc<'h, T> {
    /// Moves `value` into the heap. For one that is too large for the stack, use [`ShmBox::zeroed`]
    /// and [`from_box`](Self::from_box).
    pub fn new(heap: &'h Heap, value: T) -> Result<Self, Error> {
        // SAFETY: the block has room for a `T`, which is written there.
        unsafe { Self::build(heap, size_of::<T>(), |to| to.cast::<T>().write(value)) }
    }
}

impl<'h, T: FromBytes + Copy> ShmArc<'h, [T]> {
    /// Copies `values` into the heap.
    pub fn from_slice(heap: &'h Heap, values: &[T]) -> Result<Self, Error> {
        // SAFETY: the elements are `Copy`.
        unsafe { Self::copy_of(heap, values) }
    }
}

impl<'h, T: FromBytes> ShmArc<'h, [T]> {
    /// `len` elements, each made from its index and written straight into the heap.
    pub fn from_fn(heap: &'h Heap, len: usize, element: impl FnMut(usize) -> T) -> Result<Self, Error> {
        let bytes = len.checked_mul(size_of::<T>()).ok_or(Error::TooLarge)?;
        // SAFETY: the block has room for `len` elements, all of which are written.
        unsafe { Self::build(heap, bytes, |to| write_elements(to, len, element)) }
    }
}

impl<'h> ShmArc<'h, str> {
    /// Copies `text` into the heap.
    pub fn from_str(heap: &'h Heap, text: &str) -> Result<Self, Error> {
        // SAFETY: a copy of a string's bytes is a string.
        unsafe { Self::copy_of(heap, text) }
    }
}

impl<'h, T: Contents + ?Sized> ShmArc<'h, T> {
    /// Shares the contents of a box where they lie. Only those of a block under 64 bytes are moved,
    /// to lie beside their count. On an error they are freed.
    pub fn from_box(boxed: ShmBox<'h, T>) -> Result<Self, Error> {
        let heap = ShmBox::heap(&boxed);
        let block = ShmBox::claim(&boxed, heap)?;
        if (heap.usable_size(block)? as u64) < LEAST_BODY {
            // SAFETY: the box's value has no destructor, and is not used again.
            return unsafe { Self::copy_of(heap, &boxed) };
        }
        let context = heap.context()?;
        if heap.is_private() {
            context.core.adopt(context.caller.process, block.get())?;
        }
        let held = context.value_in(block.get(), size_of_val::<T>(&boxed) as u64)?;
        std::mem::forget(boxed);
        // SAFETY: the box held a `T`.
        unsafe { Self::assemble(heap, context, held) }
    }

    /// As `clone`, which panics if the heap has no room to note another holder.
    pub fn try_clone(this: &Self) -> Result<Self, Error> {
        let context = this.heap.context()?;
        let (holder, held) = (generation()?, context.hold_again(this.held.link)?);
        Ok(Self { heap: this.heap, value: this.value, held: ManuallyDrop::new(held), holder })
    }

    /// Where the contents lie. Two that are held at once are the same value if this is equal.
    pub fn offset(this: &Self) -> TypedOffset<T> {
        TypedOffset::new(this.heap.offset_of(this.value.as_ptr()))
    }

    pub(crate) fn heap(this: &Self) -> &'h Heap {
        this.heap
    }

    /// The link for a structure in `heap`, if this process holds the value there.
    #[inline]
    pub(crate) fn link(this: &Self, heap: &Heap) -> Result<Link, Error> {
        if !std::ptr::eq(this.heap, heap) {
            return Err(Error::Foreign);
        }
        if generation()? == this.holder { Ok(this.held.link) } else { Err(Error::NotHeld) }
    }

    /// Leaves the claim to the process.
    #[inline]
    pub(super) fn park(this: Self) -> Result<Offset, Error> {
        let context = Self::link(&this, this.heap).and_then(|_| this.heap.context())?;
        // SAFETY: `this` is never dropped or used again.
        Ok(Offset::new(context.park(unsafe { ManuallyDrop::take(&mut ManuallyDrop::new(this).held) })))
    }

    /// # Safety
    /// The value is a valid `T` by the time that it is read, if its length and alignment allow that.
    #[inline(always)]
    pub(crate) unsafe fn assemble(
        heap: &'h Heap,
        context: Context<'h, Segment>,
        held: Held<'h>,
    ) -> Result<Self, Error> {
        let (offset, len) = context.sharing().bytes_of(held.link.control());
        let start = heap.pointer(Offset::new(offset));
        let value = T::at(start, len as usize).filter(|_| start.cast::<T::Unit>().is_aligned());
        match (value.and_then(NonNull::new), generation()) {
            (Some(value), Ok(holder)) => Ok(Self { heap, value, held: ManuallyDrop::new(held), holder }),
            (_, holder) => {
                context.let_go(held);
                holder.and(Err(Error::WrongType))
            }
        }
    }

    /// # Safety
    /// After `fill`, the block starts with a valid value of `bytes` bytes.
    #[inline]
    pub(crate) unsafe fn build(
        heap: &'h Heap,
        bytes: usize,
        fill: impl FnOnce(*mut u8),
    ) -> Result<Self, Error> {
        let (context, align) = (heap.context()?, room_for::<T::Unit>(0));
        // SAFETY: by this function's contract.
        let new = unsafe { Self::assemble(heap, context, context.new_value(bytes as u64, align as u64)?) }?;
        fill(new.value.as_ptr().cast());
        Ok(new)
    }

    /// # Safety
    /// A copy of the bytes of `value` is a valid value of its own.
    #[inline]
    unsafe fn copy_of(heap: &'h Heap, value: &T) -> Result<Self, Error> {
        let (from, bytes) = (std::ptr::from_ref(value).cast::<u8>(), size_of_val(value));
        // SAFETY: by this function's contract; the new block has room and overlaps nothing.
        unsafe { Self::build(heap, bytes, |to| to.copy_from_nonoverlapping(from, bytes)) }
    }
}

impl<T: Contents + ?Sized> Clone for ShmArc<'_, T> {
    fn clone(&self) -> Self {
        Self::try_clone(self).unwrap_or_else(|error| panic!("cannot clone a shared value: {error}"))
    }
}

impl<T: Contents + ?Sized> Drop for ShmArc<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if generation() == Ok(self.holder)
            && let Ok(context) = self.heap.context()
        {
            // SAFETY: this is its last use.
            context.let_go(unsafe { ManuallyDrop::take(&mut self.held) });
        }
    }
}

impl<T: Contents + ?Sized> Deref for ShmArc<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: `assemble` got a valid, aligned value, which the claim keeps and all holders only share.
        unsafe { self.value.as_ref() }
    }
}

impl<T: Contents + fmt::Debug + ?Sized> fmt::Debug for ShmArc<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

impl<T: Contents + fmt::Display + ?Sized> fmt::Display for ShmArc<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
