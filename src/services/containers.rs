//! allocator-api2's `Allocator`, so that its `Vec` and `Box` and hashbrown's maps live in a heap.

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

use allocator_api2::alloc::{AllocError, Allocator};

use crate::core::Request;
use crate::shape::UNIT_ORDER;
use crate::{Error, Heap, Offset};

type Memory = Result<NonNull<[u8]>, AllocError>;

/// Up to this, a block of either fit has any alignment that divides the size asked for.
const ALIGNED_BY_SIZE: usize = 1 << UNIT_ORDER;

/// The memory for `layout`, in the block that `obtain` gives. An empty layout takes no block.
#[inline]
fn provide(heap: &Heap, layout: Layout, obtain: impl FnOnce() -> Result<Offset, Error>) -> Memory {
    let start = if layout.size() == 0 {
        std::ptr::without_provenance_mut(layout.align())
    } else if heap.base().addr().get().is_multiple_of(layout.align()) {
        if !heap.serves_containers.load(Relaxed) {
            heap.serves_containers.store(true, Relaxed);
        }
        heap.pointer(obtain().map_err(|_| AllocError)?)
    } else {
        // An aligned offset would be a misaligned address.
        return Err(AllocError);
    };
    Ok(NonNull::slice_from_raw_parts(NonNull::new(start).ok_or(AllocError)?, layout.size()))
}

/// # Safety
/// `memory` came from `heap` with the layout `old`, and is not used again unless this fails.
#[inline]
unsafe fn resize(heap: &Heap, memory: NonNull<u8>, old: Layout, new: Layout) -> Memory {
    let block = if old.size() == 0 { Offset::NULL } else { heap.offset_of(memory.as_ptr()) };
    if new.size() == 0 {
        // SAFETY: by this function's contract.
        unsafe { Allocator::deallocate(&heap, memory, old) };
    }
    // SAFETY: by this function's contract. A new block overlaps no live one, and has `new.size()` bytes.
    provide(heap, new, || unsafe {
        // Resizing may leave a block where it is, or move it to where its size aligns it.
        if new.align() <= ALIGNED_BY_SIZE && block.get().is_multiple_of(new.align() as u64) {
            return heap.reallocate(block, new.pad_to_align().size());
        }
        let moved = heap.allocate_aligned(new.size(), new.align())?;
        heap.pointer(moved).copy_from_nonoverlapping(memory.as_ptr(), old.size().min(new.size()));
        Allocator::deallocate(&heap, memory, old);
        Ok(moved)
    })
}

/// Containers whose elements lie in the heap. A read-only heap refuses to allocate, and so does one
/// whose [`base`](Heap::base) is less aligned than the elements.
///
/// After `fork`, parent and child each have the container but share its elements. Only one of them
/// may go on to change or drop it, unless the heap is [private](crate::Options::private).
///
/// ```
/// let heap = shm_alloc::Options::new().anonymous()?;
/// let mut squares = allocator_api2::vec::Vec::new_in(&heap);
/// squares.extend((0..100u64).map(|n| n * n));
/// assert!(heap.usable_size(heap.offset_of(squares.as_ptr()))? >= 800);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
// SAFETY: the borrow keeps the mapping, and every copy of it is the same heap. The blocks are plain,
// so no safe call frees them: recovery and detaching take owned blocks only.
unsafe impl Allocator for &Heap {
    #[inline]
    fn allocate(&self, layout: Layout) -> Memory {
        provide(self, layout, || self.allocate_aligned(layout.size(), layout.align()))
    }

    #[inline]
    fn allocate_zeroed(&self, layout: Layout) -> Memory {
        let (size, align) = (layout.size(), layout.align());
        provide(self, layout, || match align <= ALIGNED_BY_SIZE && size.is_multiple_of(align) {
            true => Heap::allocate_zeroed(self, size),
            false => {
                self.request(Request { align: align as u64, zeroed: true, ..Request::plain(size as u64) })
            }
        })
    }

    #[inline]
    unsafe fn deallocate(&self, memory: NonNull<u8>, layout: Layout) {
        if layout.size() != 0 {
            // SAFETY: the caller gives the block up. If the heap refuses it, it only stays allocated.
            let _ = unsafe { self.free(self.offset_of(memory.as_ptr())) };
        }
    }

    #[inline]
    unsafe fn grow(&self, memory: NonNull<u8>, old: Layout, new: Layout) -> Memory {
        // SAFETY: the trait's contract includes that of `resize`.
        unsafe { resize(self, memory, old, new) }
    }

    #[inline]
    unsafe fn shrink(&self, memory: NonNull<u8>, old: Layout, new: Layout) -> Memory {
        // SAFETY: as in `grow`.
        unsafe { resize(self, memory, old, new) }
    }
}

/// The [process-wide heap](Heap::global) as an allocator. It holds no address, so a container that
/// itself lies in the heap works in every process that maps the heap at the same address.
///
/// It refuses to allocate while that heap is not open. A container counts as a pointer into the heap
/// for [`shm_deinit`](crate::shm_deinit): drop or leak it first. The rules for `&Heap` apply too.
///
/// ```
/// use allocator_api2::boxed::Box;
/// use shm_alloc::{GlobalHeap, Options};
/// assert!(Box::try_new_in(7, GlobalHeap).is_err());
/// let heap = Options::new().anonymous()?.into_global()?;
/// let seven = Box::new_in(7, GlobalHeap);
/// assert_eq!((*seven, heap.stats().live_blocks), (7, 1));
/// # Ok::<(), shm_alloc::OpenError>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GlobalHeap;

#[inline]
fn global() -> Result<&'static Heap, AllocError> {
    Heap::global().ok_or(AllocError)
}

// SAFETY: every call goes to the same `&Heap` until `shm_deinit`, whose caller vouches that no
// pointer into that heap is used again.
unsafe impl Allocator for GlobalHeap {
    #[inline]
    fn allocate(&self, layout: Layout) -> Memory {
        Allocator::allocate(&global()?, layout)
    }

    #[inline]
    fn allocate_zeroed(&self, layout: Layout) -> Memory {
        Allocator::allocate_zeroed(&global()?, layout)
    }

    #[inline]
    unsafe fn deallocate(&self, memory: NonNull<u8>, layout: Layout) {
        if let Ok(heap) = global() {
            // SAFETY: the same contract.
            unsafe { heap.deallocate(memory, layout) }
        }
    }

    #[inline]
    unsafe fn grow(&self, memory: NonNull<u8>, old: Layout, new: Layout) -> Memory {
        // SAFETY: the trait's contract includes that of `resize`.
        unsafe { resize(global()?, memory, old, new) }
    }

    #[inline]
    unsafe fn shrink(&self, memory: NonNull<u8>, old: Layout, new: Layout) -> Memory {
        // SAFETY: as in `grow`.
        unsafe { resize(global()?, memory, old, new) }
    }
}
