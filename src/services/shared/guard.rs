//! Protecting and retiring the blocks of a program's own lock-free structures.

use std::fmt;
use std::mem::ManuallyDrop;

use crate::core::Platform;
use crate::core::sharing::{Change, Hazard, Parked, Thing};
use crate::generation::generation;
use crate::shape::URGENT_BYTES;
use crate::{AtomicOffset, Error, Heap, Offset};

/// Keeps one block from being freed by [`Heap::retire`], until it is dropped or its process dies.
///
/// It pins only that block, however long its process is stopped. One that a child inherits through
/// `fork` stays its parent's.
pub struct Guard<'h> {
    heap: &'h Heap,
    offset: Offset,
    hazard: ManuallyDrop<Hazard<'h>>,
    /// The generation of the process whose hazard it is.
    holder: u64,
}

impl<'h> Guard<'h> {
    #[inline]
    pub(crate) fn new(heap: &'h Heap, offset: Offset, hazard: Hazard<'h>, holder: u64) -> Self {
        Self { heap, offset, hazard: ManuallyDrop::new(hazard), holder }
    }

    /// The block that it protects.
    pub fn offset(&self) -> Offset {
        self.offset
    }

    /// Gives up the guard, and leaves its protection to the process, for
    /// [`ffi::unprotect`](crate::ffi::unprotect).
    pub(crate) fn park(self) -> Offset {
        let mut this = ManuallyDrop::new(self);
        // SAFETY: `this` is never dropped, and the hazard is not used again.
        this.heap.sharing().park(unsafe { ManuallyDrop::take(&mut this.hazard) }, Parked::Guard);
        this.offset
    }
}

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        if generation() == Ok(self.holder)
            && let Ok(context) = self.heap.context()
        {
            // SAFETY: this is its last use.
            context.unprotect(unsafe { ManuallyDrop::take(&mut self.hazard) });
        }
    }
}

impl fmt::Debug for Guard<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Guard").field(&self.offset).finish()
    }
}

impl Heap {
    /// Reads `word`, and protects the block that it leads to. `None` if that is null.
    ///
    /// The block is safe to read if all who take it out of the word retire it instead of freeing it. To
    /// follow a word inside a block, keep that one's guard, and afterwards check that the block is
    /// still in the structure. Guards are for the length of a call: each one slows down all retiring.
    ///
    /// ```
    /// use shm_alloc::AtomicOffset;
    /// use std::sync::atomic::Ordering::SeqCst;
    /// let heap = shm_alloc::Options::new().anonymous()?;
    /// let latest = heap.find_or_create("latest", AtomicOffset::default)?;
    /// latest.store(heap.allocate(1 << 20)?, SeqCst);
    ///
    /// let guard = heap.protect(latest)?.expect("it was stored");
    /// // SAFETY: nothing leads to the block any more, and its readers protect it.
    /// unsafe { heap.retire(latest.swap(shm_alloc::Offset::NULL, SeqCst)) }?;
    /// let block = guard.offset();
    /// assert!(heap.usable_size(block).is_ok());
    /// drop(guard);
    /// assert!(heap.usable_size(block).is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn protect(&self, word: &AtomicOffset) -> Result<Option<Guard<'_>>, Error> {
        let (context, holder) = (self.context()?, generation()?);
        let sharing = context.sharing();
        let (offset, hazard) =
            sharing.read_protected(context.caller, || sharing.look(word.word()), |offset| offset)?;
        Ok(hazard.map(|hazard| Guard::new(self, Offset::new(offset), hazard, holder)))
    }

    /// Frees a block, plain or this process's, once no guard in any process protects it. A block of
    /// 4 KiB or more goes at once then, and smaller ones in batches. Null is ignored.
    ///
    /// # Safety
    /// If a live block starts at `block`, nothing leads to it any more, only those with a guard use it,
    /// and nobody else frees or retires it.
    pub unsafe fn retire(&self, block: Offset) -> Result<(), Error> {
        if block.is_null() {
            return Ok(());
        }
        let urgent = self.is_large(block)?;
        self.context()?.with_lease(|lease| lease.retire(block.get(), urgent))
    }

    fn is_large(&self, block: Offset) -> Result<bool, Error> {
        Ok(self.usable_size(block)? as u64 >= URGENT_BYTES)
    }

    /// Writes `new` into `word` if that holds `current`, and returns whether it did. In the same step
    /// the block `new`, which is plain or this process's, becomes plain. So a kill neither leaks it
    /// nor frees it once it is in the structure.
    ///
    /// # Safety
    /// The caller may free `new`. `word` lies in this heap and stays there for the length of the call.
    /// It is read only by [`protect`](Self::protect) and changed only by this call and
    /// [`compare_and_retire`](Self::compare_and_retire), since for a moment it holds no offset.
    pub unsafe fn compare_and_link(
        &self,
        word: &AtomicOffset,
        current: Offset,
        new: Offset,
    ) -> Result<bool, Error> {
        self.change(Change {
            gives: &[Thing::Block(new.get())],
            ..Change::new(word.word(), current.get(), new.get())
        })
    }

    /// Writes `new` into `word` if that holds `current`, and returns whether it did. In the same step it
    /// [retires](Self::retire) the block `current`, which a kill therefore cannot leak.
    ///
    /// # Safety
    /// Nothing but `word` leads to `current`, and only those with a guard use it. `word` is as for
    /// [`compare_and_link`](Self::compare_and_link).
    pub unsafe fn compare_and_retire(
        &self,
        word: &AtomicOffset,
        current: Offset,
        new: Offset,
    ) -> Result<bool, Error> {
        let (takes, urgent) = (&[Thing::Block(current.get())], self.is_large(current)?);
        self.change(Change { takes, urgent, ..Change::new(word.word(), current.get(), new.get()) })
    }

    fn change(&self, change: Change<'_>) -> Result<bool, Error> {
        let context = self.context()?;
        self.segment()
            .position(change.word)
            .filter(|_| change.to < self.mapping().len() as u64)
            .ok_or(Error::Foreign)?;
        while context.sharing().read(change.word) == change.from {
            if context.with_lease(|lease| lease.exchange(change))? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
