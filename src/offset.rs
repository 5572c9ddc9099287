//! Offsets: the names of blocks that mean the same in every process.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// A position in a heap, counted from [`Heap::base`](crate::Heap::base). It is C's `shm_offt`.
///
/// ```
/// use shm_alloc::Offset;
/// assert!(Offset::default().is_null());
/// assert_eq!(Offset::new(65536).get(), 65536);
/// ```
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    FromBytes,
    Immutable,
    IntoBytes,
    KnownLayout,
)]
#[repr(transparent)]
pub struct Offset(u64);

impl Offset {
    /// The offset of no block. A store through it faults.
    pub const NULL: Self = Self(0);

    /// The offset with this number, such as one that came through a pipe.
    #[inline]
    pub const fn new(raw: u64) -> Self {
        Self(raw)
    }

    /// The number.
    #[inline]
    pub const fn get(self) -> u64 {
        self.0
    }

    /// Whether this is [`NULL`](Self::NULL).
    #[inline]
    pub const fn is_null(self) -> bool {
        self.0 == 0
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An [`Offset`] that threads and processes can share. It is C's `_Atomic(shm_offt)`, and its
/// methods are those of [`AtomicU64`].
///
/// ```
/// use shm_alloc::{AtomicOffset, Offset};
/// use std::sync::atomic::Ordering::{AcqRel, Acquire};
/// let slot = AtomicOffset::default();
/// assert!(slot.compare_exchange(Offset::NULL, Offset::new(65536), AcqRel, Acquire).is_ok());
/// assert_eq!(slot.load(Acquire).get(), 65536);
/// ```
#[derive(Debug, Default, FromBytes, IntoBytes, KnownLayout)]
#[repr(transparent)]
pub struct AtomicOffset(AtomicU64);

impl AtomicOffset {
    /// Starts at `offset`.
    pub const fn new(offset: Offset) -> Self {
        Self(AtomicU64::new(offset.0))
    }

    /// Reads the offset.
    #[inline]
    pub fn load(&self, order: Ordering) -> Offset {
        Offset(self.0.load(order))
    }

    /// Writes the offset.
    #[inline]
    pub fn store(&self, offset: Offset, order: Ordering) {
        self.0.store(offset.0, order);
    }

    /// Writes the offset and returns the old one.
    #[inline]
    pub fn swap(&self, offset: Offset, order: Ordering) -> Offset {
        Offset(self.0.swap(offset.0, order))
    }

    /// Writes `new` if the offset is `current`. Either way it returns the old one.
    #[inline]
    pub fn compare_exchange(
        &self,
        current: Offset,
        new: Offset,
        success: Ordering,
        failure: Ordering,
    ) -> Result<Offset, Offset> {
        self.0.compare_exchange(current.0, new.0, success, failure).map(Offset).map_err(Offset)
    }

    /// As [`compare_exchange`](Self::compare_exchange), but it may fail for no reason.
    #[inline]
    pub fn compare_exchange_weak(
        &self,
        current: Offset,
        new: Offset,
        success: Ordering,
        failure: Ordering,
    ) -> Result<Offset, Offset> {
        self.0.compare_exchange_weak(current.0, new.0, success, failure).map(Offset).map_err(Offset)
    }

    /// Writes what `change` makes of the offset, unless that is `None`. Either way it returns the old one.
    #[inline]
    pub fn fetch_update(
        &self,
        set: Ordering,
        fetch: Ordering,
        mut change: impl FnMut(Offset) -> Option<Offset>,
    ) -> Result<Offset, Offset> {
        self.0.fetch_update(set, fetch, |old| Some(change(Offset(old))?.0)).map(Offset).map_err(Offset)
    }

    pub(crate) fn word(&self) -> &AtomicU64 {
        &self.0
    }
}
