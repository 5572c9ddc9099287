//! A place that holds the current one of a series of shared values.

use std::fmt;
use std::marker::PhantomData;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use zerocopy::FromZeros;

use super::ShmArc;
use crate::core::{Context, Held, Link, Platform};
use crate::segment::Segment;
use crate::services::typed::describe;
use crate::{Contents, Error, Fingerprint, Heap};

/// Holds a [`ShmArc`] or nothing, for any number of readers and writers. No call waits for another,
/// and loading writes no memory that other readers use.
///
/// A cell works only where it lies in a heap: as a root, or as a field of a root's struct. Anywhere
/// else its calls fail with [`Error::Foreign`]. C programs share a `ShmCell<[u8]>`.
///
/// ```
/// use shm_alloc::{ShmArc, ShmCell};
/// let heap = shm_alloc::Options::new().anonymous()?;
/// let greeting = heap.find_or_create("greeting", ShmCell::<str>::new)?;
/// greeting.store(&heap, &ShmArc::from_str(&heap, "hello")?)?;
///
/// let seen = greeting.load(&heap)?.expect("it was stored");
/// greeting.store(&heap, None)?;
/// assert_eq!(&*seen, "hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// It is not `FromBytes`, so safe code can neither forge one nor put one in a box.
#[derive(FromZeros)]
#[repr(transparent)]
pub struct ShmCell<T: ?Sized>(AtomicU64, PhantomData<fn(&T) -> &T>);

impl<T: ?Sized> ShmCell<T> {
    /// An empty cell.
    pub const fn new() -> Self {
        Self(AtomicU64::new(0), PhantomData)
    }

    /// The cell's word, if it lies in `heap`.
    #[inline(always)]
    pub(super) fn word<'h>(&self, heap: &'h Heap) -> Result<(Context<'h, Segment>, &AtomicU64), Error> {
        heap.segment().position(&self.0).ok_or(Error::Foreign)?;
        Ok((heap.context()?, &self.0))
    }

    /// As [`word`](Self::word), for filling it. A container would let safe code move a full cell to another heap,
    /// where its link means something else. So where there are containers, only a cell in a root gets a first value.
    #[inline]
    fn word_to_fill<'h>(&self, heap: &'h Heap) -> Result<(Context<'h, Segment>, &AtomicU64), Error> {
        // Relaxed: a cell in a container is always empty.
        let may_move = heap.serves_containers.load(Relaxed) && self.0.load(Relaxed) == 0;
        if may_move && !heap.is_in_typed_root(heap.offset_of(self)) {
            return Err(Error::Foreign);
        }
        self.word(heap)
    }
}

fn link<T: Contents + ?Sized>(heap: &Heap, value: Option<&ShmArc<'_, T>>) -> Result<Link, Error> {
    value.map_or(Ok(Link::NONE), |value| ShmArc::link(value, heap))
}

impl<T: Contents + Fingerprint + ?Sized> ShmCell<T> {
    #[inline(always)]
    fn found<'h>(
        heap: &'h Heap,
        context: Context<'h, Segment>,
        held: Option<Held<'h>>,
    ) -> Result<Option<ShmArc<'h, T>>, Error> {
        // SAFETY: only a `ShmArc<T>` goes into a cell of this type.
        held.map(|held| unsafe { ShmArc::assemble(heap, context, held) }).transpose()
    }

    /// The current value, which stays valid whatever is stored afterwards.
    #[inline]
    pub fn load<'h>(&self, heap: &'h Heap) -> Result<Option<ShmArc<'h, T>>, Error> {
        let (context, word) = self.word(heap)?;
        Self::found(heap, context, context.load(word)?)
    }

    /// Makes `value`, a `&ShmArc` or `None`, the current one. The cell takes a hold of its own.
    pub fn store<'v, 'h: 'v>(
        &self,
        heap: &'h Heap,
        value: impl Into<Option<&'v ShmArc<'h, T>>>,
    ) -> Result<(), Error>
    where
        T: 'v,
    {
        let (context, word) = self.word_to_fill(heap)?;
        context.store(word, link(heap, value.into())?)
    }

    /// As [`store`](Self::store), and returns the value that it replaced.
    pub fn swap<'v, 'h: 'v>(
        &self,
        heap: &'h Heap,
        value: impl Into<Option<&'v ShmArc<'h, T>>>,
    ) -> Result<Option<ShmArc<'h, T>>, Error>
    where
        T: 'v,
    {
        let (context, word) = self.word_to_fill(heap)?;
        Self::found(heap, context, context.swap(word, link(heap, value.into())?)?)
    }

    /// Stores `new` if the cell has `current`, the very value and not an equal one. Returns whether it did.
    pub fn compare_and_swap<'v, 'h: 'v>(
        &self,
        heap: &'h Heap,
        current: impl Into<Option<&'v ShmArc<'h, T>>>,
        new: impl Into<Option<&'v ShmArc<'h, T>>>,
    ) -> Result<bool, Error>
    where
        T: 'v,
    {
        let (context, word) = self.word_to_fill(heap)?;
        context.replace(word, link(heap, current.into())?, link(heap, new.into())?)
    }
}

impl<T: ?Sized> Default for ShmCell<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: ?Sized> fmt::Debug for ShmCell<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ShmCell").finish_non_exhaustive()
    }
}

// SAFETY: the type of its values determines a cell.
unsafe impl<T: Fingerprint + ?Sized> Fingerprint for ShmCell<T> {
    const FINGERPRINT: u64 = describe("<cell>", &[T::FINGERPRINT]);
}
