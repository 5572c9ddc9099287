//! Offsets that say what they lead to.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering};

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::{AtomicOffset, Heap, Offset};

/// The [`Offset`] of a `T`. Like a raw pointer, it is safe to make and unsafe to follow.
///
/// ```
/// use shm_alloc::ShmBox;
/// let heap = shm_alloc::Options::new().anonymous()?;
/// let offset = ShmBox::into_offset(ShmBox::new(&heap, 7u32)?);
/// // SAFETY: the block holds a `u32`, and nobody else uses it.
/// assert_eq!(unsafe { *offset.pointer(&heap) }, 7);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(transparent)]
pub struct TypedOffset<T: ?Sized>(u64, PhantomData<fn(&T) -> &T>);

impl<T: ?Sized> TypedOffset<T> {
    /// The offset of nothing.
    pub const NULL: Self = Self::new(Offset::NULL);

    /// Labels an offset.
    pub const fn new(offset: Offset) -> Self {
        Self::from_bits(offset.get())
    }

    const fn from_bits(bits: u64) -> Self {
        Self(bits, PhantomData)
    }

    /// The offset without its label.
    pub const fn offset(self) -> Offset {
        Offset::new(self.0)
    }

    /// Whether this is [`NULL`](Self::NULL).
    pub const fn is_null(self) -> bool {
        self.0 == 0
    }
}

impl<T> TypedOffset<T> {
    /// Its address in this process, as for [`Heap::pointer`].
    pub fn pointer(self, heap: &Heap) -> *mut T {
        heap.pointer(self.offset()).cast()
    }
}

// Derived, these would ask the same of `T`.
impl<T: ?Sized> Clone for TypedOffset<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: ?Sized> Copy for TypedOffset<T> {}

impl<T: ?Sized> Default for TypedOffset<T> {
    fn default() -> Self {
        Self::NULL
    }
}

impl<T: ?Sized> PartialEq for TypedOffset<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T: ?Sized> Eq for TypedOffset<T> {}

impl<T: ?Sized> Hash for TypedOffset<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl<T: ?Sized> fmt::Debug for TypedOffset<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TypedOffset").field(&self.0).finish()
    }
}

/// A [`TypedOffset`] that threads and processes can share. Its methods are those of [`AtomicU64`].
///
/// ```
/// use shm_alloc::{AtomicTypedOffset, ShmBox};
/// use std::sync::atomic::Ordering::{Acquire, Release};
/// let heap = shm_alloc::Options::new().anonymous()?;
/// let latest = heap.find_or_create("latest", AtomicTypedOffset::<f64>::default)?;
/// latest.store(ShmBox::into_offset(ShmBox::new(&heap, 21.5)?), Release);
/// assert!(!latest.load(Acquire).is_null());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(FromBytes, IntoBytes, KnownLayout)]
#[repr(transparent)]
pub struct AtomicTypedOffset<T: ?Sized>(AtomicU64, PhantomData<fn(&T) -> &T>);

impl<T: ?Sized> AtomicTypedOffset<T> {
    /// Starts at `offset`.
    pub const fn new(offset: TypedOffset<T>) -> Self {
        Self(AtomicU64::new(offset.0), PhantomData)
    }

    /// The same word without its label, for [`Heap::protect`].
    pub const fn untyped(&self) -> &AtomicOffset {
        // SAFETY: both are transparent around an `AtomicU64`.
        unsafe { &*std::ptr::from_ref(self).cast() }
    }

    /// Reads the offset.
    pub fn load(&self, order: Ordering) -> TypedOffset<T> {
        TypedOffset::from_bits(self.0.load(order))
    }

    /// Writes the offset.
    pub fn store(&self, offset: TypedOffset<T>, order: Ordering) {
        self.0.store(offset.0, order);
    }

    /// Writes the offset and returns the old one.
    pub fn swap(&self, offset: TypedOffset<T>, order: Ordering) -> TypedOffset<T> {
        TypedOffset::from_bits(self.0.swap(offset.0, order))
    }

    /// Writes `new` if the offset is `current`. Either way it returns the old one.
    pub fn compare_exchange(
        &self,
        current: TypedOffset<T>,
        new: TypedOffset<T>,
        success: Ordering,
        failure: Ordering,
    ) -> Result<TypedOffset<T>, TypedOffset<T>> {
        let outcome = self.0.compare_exchange(current.0, new.0, success, failure);
        outcome.map(TypedOffset::from_bits).map_err(TypedOffset::from_bits)
    }

    /// As [`compare_exchange`](Self::compare_exchange), but it may fail for no reason.
    pub fn compare_exchange_weak(
        &self,
        current: TypedOffset<T>,
        new: TypedOffset<T>,
        success: Ordering,
        failure: Ordering,
    ) -> Result<TypedOffset<T>, TypedOffset<T>> {
        let outcome = self.0.compare_exchange_weak(current.0, new.0, success, failure);
        outcome.map(TypedOffset::from_bits).map_err(TypedOffset::from_bits)
    }

    /// Writes what `change` makes of the offset, unless that is `None`. Either way it returns the old one.
    pub fn fetch_update(
        &self,
        set: Ordering,
        fetch: Ordering,
        mut change: impl FnMut(TypedOffset<T>) -> Option<TypedOffset<T>>,
    ) -> Result<TypedOffset<T>, TypedOffset<T>> {
        let outcome = self.0.fetch_update(set, fetch, |old| Some(change(TypedOffset::from_bits(old))?.0));
        outcome.map(TypedOffset::from_bits).map_err(TypedOffset::from_bits)
    }
}

impl<T: ?Sized> Default for AtomicTypedOffset<T> {
    fn default() -> Self {
        Self::new(TypedOffset::NULL)
    }
}

impl<T: ?Sized> fmt::Debug for AtomicTypedOffset<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AtomicTypedOffset").field(&self.0).finish()
    }
}
