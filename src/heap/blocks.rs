//! Allocating, resizing and freeing blocks.

use super::Heap;
use crate::core::Request;
use crate::{Error, Fit, Offset};

impl Heap {
    /// Allocates a block of at least `size` bytes, with unspecified contents. Under the default
    /// [`Fit`] it takes the next power of two, and its offset is a multiple of that. Size 0 gives the
    /// smallest block. [`explain`](Self::explain) puts figures and a remedy to a refusal.
    #[inline(always)]
    pub fn allocate(&self, size: usize) -> Result<Offset, Error> {
        self.fast_path().and_then(|fast| fast.allocate(size)).map_or_else(|| self.allocate_plain(size), Ok)
    }

    #[inline(never)]
    pub(crate) fn allocate_plain(&self, size: usize) -> Result<Offset, Error> {
        let cached = self.fast_path().and_then(|fast| fast.allocate_large(size));
        cached.map_or_else(|| self.request(Request::plain(size as u64)), Ok)
    }

    #[inline(never)]
    pub(crate) fn request(&self, request: Request) -> Result<Offset, Error> {
        match &self.quarantine {
            None => self.core().allocate(self.caller()?, request),
            Some(quarantine) => quarantine.allocate(self, self.caller()?, request),
        }
        .map(Offset::new)
    }

    /// As [`allocate`](Self::allocate), with the first `size` bytes zero. Pages of a large block
    /// that are known to be zero are not written.
    ///
    /// ```
    /// let heap = shm_alloc::Options::new().anonymous()?;
    /// let block = heap.allocate_zeroed(1 << 20)?;
    /// // SAFETY: the byte is inside a live block.
    /// assert_eq!(unsafe { heap.pointer(block).add(4096).read() }, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn allocate_zeroed(&self, size: usize) -> Result<Offset, Error> {
        let Some(offset) = self.fast_path().and_then(|fast| fast.allocate(size)) else {
            return self.request(Request { zeroed: true, ..Request::plain(size as u64) });
        };
        // SAFETY: the block is new, backed, and at least `size` bytes long.
        unsafe { self.pointer(offset).write_bytes(0, size) };
        Ok(offset)
    }

    /// As [`allocate`](Self::allocate), at an offset that is a multiple of `align`, a power of two.
    /// So is its address, up to the alignment of [`base`](Self::base).
    #[inline]
    pub fn allocate_aligned(&self, size: usize, align: usize) -> Result<Offset, Error> {
        match align.is_power_of_two() && (align <= 16 || align <= size && self.fit() == Fit::Pow2) {
            true => self.allocate(size),
            false => self.request(Request { align: align as u64, ..Request::plain(size as u64) }),
        }
    }

    /// Allocates a block that is tied to this process: recovery frees it once the process has died,
    /// and so does dropping this handle. A forked child does not inherit the tie. In a private heap,
    /// which ends with its process anyway and whose blocks a child must keep, the block is plain.
    ///
    /// ```
    /// let heap = shm_alloc::Options::new().anonymous()?;
    /// let block = heap.allocate_owned(64)?;
    /// assert_eq!(heap.block_at(block)?.owner, Some(std::process::id()));
    /// // SAFETY: nobody frees the block meanwhile.
    /// unsafe { heap.disown(block) }?;
    /// assert_eq!(heap.block_at(block)?.owner, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn allocate_owned(&self, size: usize) -> Result<Offset, Error> {
        if self.is_private() {
            return self.allocate(size);
        }
        let (caller, size) = (self.caller()?, size as u64);
        let cached =
            caller.cache.and_then(|cache| self.core().allocate_owned_cached(caller.process, cache, size));
        cached.map_or_else(
            || self.request(Request { owned: true, ..Request::plain(size) }),
            |offset| Ok(Offset::new(offset)),
        )
    }

    /// Ties a live block, plain or owned by anyone, to this process.
    ///
    /// # Safety
    /// The caller may free the block, since that is what its death or detaching will do. The block
    /// of an owner that has died may have been freed already: pass a block plain if its sender may
    /// die before it is adopted.
    pub unsafe fn adopt(&self, offset: Offset) -> Result<(), Error> {
        self.refuse_quarantined(offset)?;
        match self.is_private() {
            true => self.usable_size(offset).map(drop),
            false => self.core().adopt(self.process()?, offset.get()),
        }
    }

    /// Makes a block that this process owns plain again, and returns whether it was owned.
    ///
    /// # Safety
    /// Nobody frees the block during this call.
    pub unsafe fn disown(&self, offset: Offset) -> Result<bool, Error> {
        self.refuse_quarantined(offset)?;
        self.core().disown(self.process()?, offset.get())
    }

    /// Frees a block that any process allocated. Null is ignored. An offset that is already free,
    /// inside a block or outside the heap is refused, and changes nothing.
    ///
    /// # Safety
    /// If a live block starts at `offset`, nothing uses or frees it during or after this call.
    #[inline(always)]
    pub unsafe fn free(&self, offset: Offset) -> Result<(), Error> {
        // SAFETY: by this function's contract.
        unsafe {
            if self.fast_path().is_some_and(|fast| fast.free(offset)) {
                Ok(())
            } else {
                self.free_slowly(offset)
            }
        }
    }

    /// # Safety
    /// As for [`free`](Self::free).
    #[inline(never)]
    pub(crate) unsafe fn free_slowly(&self, offset: Offset) -> Result<(), Error> {
        // SAFETY: by this function's contract.
        let is_done =
            offset.is_null() || self.fast_path().is_some_and(|fast| unsafe { fast.free_large(offset) });
        match &self.quarantine {
            _ if is_done => Ok(()),
            None => self.core().free(self.caller()?, offset.get()),
            Some(quarantine) => quarantine.free(self, self.caller()?, offset.get()),
        }
    }

    /// Resizes a block, keeping its contents up to the smaller size, and returns where it is now.
    /// Null allocates. On an error the block is unchanged. A large block shrinks where it lies, and
    /// grows there if it can. An owned block that moves, or whose owner has died, is owned by the caller.
    ///
    /// # Safety
    /// As for [`free`](Self::free), unless the call fails.
    pub unsafe fn reallocate(&self, offset: Offset, size: usize) -> Result<Offset, Error> {
        if offset.is_null() {
            return self.allocate(size);
        }
        let copy = |from: u64, to: u64, len: u64| {
            // SAFETY: two distinct live blocks, each backed for `len` bytes, that only the caller uses.
            unsafe {
                self.pointer(Offset::new(to))
                    .copy_from_nonoverlapping(self.pointer(Offset::new(from)), len as usize)
            }
        };
        if let Some(quarantine) = &self.quarantine
            && let Some(new) = quarantine.move_to_grow(self, offset, size, copy)?
        {
            return Ok(new);
        }
        self.core().resize(self.caller()?, offset.get(), size as u64, copy).map(Offset::new)
    }

    /// As [`reallocate`](Self::reallocate), but the block never moves. Returns whether it now holds
    /// `size` bytes. Only a block that takes a multiple of 64 KiB changes its room.
    ///
    /// ```
    /// let heap = shm_alloc::Options::new().fit(shm_alloc::Fit::Tight).anonymous()?;
    /// let (small, large) = (heap.allocate(100)?, heap.allocate(3 << 20)?);
    /// // SAFETY: nobody else uses the blocks.
    /// assert!(unsafe { heap.resize_in_place(large, 5 << 20)? && !heap.resize_in_place(small, 200)? });
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Safety
    /// Nothing frees or resizes the block during this call, or uses more than `size` bytes of it
    /// after a success.
    pub unsafe fn resize_in_place(&self, offset: Offset, size: usize) -> Result<bool, Error> {
        self.refuse_quarantined(offset)?;
        self.core().resize_here(self.caller()?, offset.get(), size as u64)
    }

    /// The bytes of a live block that may be used: the size of its class or, for a large block,
    /// the pages that hold the request.
    pub fn usable_size(&self, offset: Offset) -> Result<usize, Error> {
        self.refuse_quarantined(offset)?;
        self.core().usable_size(offset.get()).map(|size| size as usize)
    }
}

/// [`Heap::reallocate`] with the rule of C's `realloc`: size 0 frees a block, and gives null.
///
/// # Safety
/// As for [`Heap::reallocate`].
#[inline]
pub unsafe fn reallocate_or_free(heap: &Heap, offset: Offset, size: usize) -> Result<Offset, Error> {
    // SAFETY: by this function's contract.
    unsafe {
        match size == 0 && !offset.is_null() {
            true => heap.free(offset).map(|()| Offset::NULL),
            false => heap.reallocate(offset, size),
        }
    }
}
