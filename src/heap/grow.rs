//! Enlarging a heap that nobody has open. A larger heap has larger tables before its data, so it is
//! built in a new file, which then takes the old one's name.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::{Heap, Options};
use crate::core::{Geometry, Layout, MAX_CAPACITY};
use crate::error::OpenError;
use crate::segment::{Found, HeapFile, Replacement, wait_at_gate};
use crate::shape::{PAGE_ORDER, ROOTS_BYTES};
use crate::{Error, Offset};

impl Heap {
    /// Raises the capacity of the heap at `path`, which nobody may have open for writing. Every block
    /// keeps its offset, and the roots and queues stay. What dead processes owned is freed.
    ///
    /// The blocks are copied to a new file with the same owner and mode, so the file system needs
    /// room for them twice. An error or a kill leaves the old heap or the new one. It is not for a
    /// region of mmalloc, which that library could no longer attach.
    ///
    /// ```
    /// use shm_alloc::Heap;
    /// # let path = std::env::temp_dir().join(format!("grow-{}.heap", std::process::id()));
    /// let block = Heap::options().size(4 << 20).open(&path)?.allocate(100)?;
    /// Heap::grow_file(&path, 64 << 20)?;
    /// let heap = Heap::options().open(&path)?;
    /// assert_eq!((heap.capacity(), heap.usable_size(block)?), (64 << 20, 128));
    /// # Heap::remove(&path, true)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn grow_file(path: impl AsRef<Path>, capacity: u64) -> Result<(), OpenError> {
        let (file, found, geometry) = wait_at_gate(|| {
            let file = HeapFile::open(path.as_ref(), OFlags::RDWR, Mode::empty())?;
            let found = file.examine()?;
            let Found::Heap { geometry, sealed: true, .. } = found else { return Err(OpenError::NotFound) };
            let (grown, is_ours) = (grown(geometry, capacity)?, file.close_gate());
            if file.is_replaced_at(path.as_ref()) {
                return Ok(None);
            }
            // One who has closed the gate has the heap open too, but only for a while.
            if (is_ours || !file.is_gate_closed()) && file.is_in_use() != Some(false) {
                return Err(OpenError::InUse);
            }
            Ok(is_ours.then_some((file, found, (grown.capacity != geometry.capacity).then_some(grown))))
        })?;
        let (Some(geometry), Found::Heap { geometry: old_geometry, .. }) = (geometry, found) else {
            return Ok(());
        };
        if matches!(file.len(), Ok(len) if len > Layout::new(old_geometry).len) {
            return Err(OpenError::system("replace a file that goes on after the heap")(Errno::INVAL));
        }
        if file.links() > Some(1) {
            return Err(OpenError::system("replace a file that has other hard links")(Errno::MLINK));
        }
        let path = std::fs::canonicalize(path)
            .map_err(|source| OpenError::System { action: "find the file", source })?;
        let replacement = Replacement::new(&path, &file)?;

        let old = Options::new().attach_file(file, found, None)?;
        old.check().map_err(OpenError::Damaged)?;
        if old.stats().processes.len() > 1 {
            // It knows the file as supplied memory, and holds no lock.
            return Err(OpenError::InUse);
        }
        let new = replacement.file().map_err(OpenError::system("open the new file"))?;
        new.begin(geometry)?;
        let found = new.examine()?;
        Options::new().attach_file(new, found, None)?.take_over(&old)?;
        let old_file = old.segment().file().ok_or(Error::Damaged)?;
        replacement.commit(old_file).map_err(OpenError::system("put the new file in place"))
    }

    /// Fills this new heap with the blocks and roots of `old`.
    fn take_over(self, old: &Self) -> Result<(), Error> {
        self.core().import(self.process()?, old.core(), |offsets| {
            let (start, len) = (Offset::new(offsets.start), offsets.end - offsets.start);
            // SAFETY: whole pages that are backed in both heaps, which nobody else uses.
            unsafe { copy_pages(old.pointer(start), self.pointer(start), len) }
        })?;
        if old.roots_region().is_some() {
            self.back_roots()?;
            let roots = |heap: &Self| {
                heap.mapping().cast::<u8>().as_ptr().wrapping_add(heap.core().layout().roots as usize)
            };
            // SAFETY: as above.
            unsafe { copy_pages(roots(old), roots(&self), ROOTS_BYTES) };
        }
        // The data keeps its recorded address, so that raw pointers stay good for those who map it there.
        // Relaxed: nobody else has either heap.
        let recorded = old.core().header().address.load(Relaxed);
        if let Some(address) = recorded.checked_sub(self.core().layout().data - old.core().layout().data) {
            self.core().header().address.store(address, Relaxed);
        }
        Ok(())
    }
}

fn grown(old: Geometry, capacity: u64) -> Result<Geometry, OpenError> {
    old.grown(capacity).filter(|_| capacity >= old.capacity).ok_or_else(|| OpenError::Setting {
        name: "size",
        problem: match capacity < old.capacity {
            true => {
                format!("{capacity} bytes is less than the heap's {}, and a heap cannot shrink", old.capacity)
            }
            false => format!("{capacity} bytes is too large: a heap has at most {} TiB", MAX_CAPACITY >> 40),
        },
    })
}

/// Copies the pages that are not all zeros.
///
/// # Safety
/// Both ranges consist of whole pages that are backed, and nothing else uses them.
unsafe fn copy_pages(from: *const u8, to: *mut u8, len: u64) {
    type Page = [u8; 1 << PAGE_ORDER];
    for at in (0..len as usize).step_by(size_of::<Page>()) {
        // SAFETY: by this function's contract.
        let (from, to) = unsafe { (&*from.add(at).cast::<Page>(), &mut *to.add(at).cast::<Page>()) };
        if *from != [0; size_of::<Page>()] {
            *to = *from;
        }
    }
}
