//! `vmmvalue`: a hash table in the heap whose chains only grow.
//!
//! An entry appears by one exchange, and its value changes by one atomic step, so a killed caller
//! leaves nothing half done. The table and its entries are hidden blocks.
//!
//! The table also holds the version of all that a region stores beyond the core's format, which
//! `docs/vmalloc.md` describes.

use std::ffi::c_int;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use shm_alloc::{Heap, Offset};

use crate::buddy::hidden_mark;

const ROOT: &str = "vmalloc";
const VERSION: usize = 1;
/// The largest prime with which the table fits in 1 KiB.
const CHAINS: usize = 113;

#[repr(C)]
struct Table {
    mark: usize,
    version: usize,
    chains: [AtomicUsize; CHAINS],
}

#[repr(C)]
struct Entry {
    mark: usize,
    next: usize,
    key: c_int,
    value: AtomicUsize,
}

const _: () = assert!(size_of::<Table>() == 920 && size_of::<Entry>() == 32);

/// Finds the table, or makes it in a new region. Fails with an `errno`.
pub fn open(heap: &Heap) -> Result<Offset, c_int> {
    let start = |bytes: &mut [u8]| {
        let words = [hidden_mark(bytes.as_ptr() as usize), VERSION].map(usize::to_ne_bytes);
        bytes[..size_of_val(&words)].copy_from_slice(words.as_flattened());
    };
    let offset = heap.find_or_create_block(ROOT, size_of::<Table>(), start).map_err(|error| error.errno())?;
    // SAFETY: a block of at least that size, in which any bytes are valid.
    let table = unsafe { &*heap.pointer(offset).cast::<Table>() };
    let is_known = table.mark == hidden_mark(heap.pointer(offset) as usize) && table.version == VERSION;
    is_known.then_some(offset).ok_or(libc::EINVAL)
}

/// # Safety
/// `table` is what `open` gave for `heap`.
pub unsafe fn find(heap: &Heap, table: Offset, key: c_int, create: bool) -> Option<&AtomicUsize> {
    // SAFETY: by this function's contract; the table is never freed.
    let chain = &unsafe { &*heap.pointer(table).cast::<Table>() }.chains[key as u32 as usize % CHAINS];
    // SAFETY: a link is null or a published entry, and the heap is at one address everywhere.
    let entry = |link: usize| unsafe { (link as *const Entry).as_ref() };
    loop {
        // Acquire: pairs with the exchange below.
        let head = chain.load(Acquire);
        let found = std::iter::successors(entry(head), |it| entry(it.next)).find(|it| it.key == key);
        if found.is_some() || !create {
            return found.map(|it| &it.value);
        }
        let offset = heap.allocate(size_of::<Entry>()).ok()?;
        let new = heap.pointer(offset).cast::<Entry>();
        // SAFETY: the block is new, and nobody learns of it unless the exchange succeeds.
        unsafe {
            new.write(Entry { mark: hidden_mark(new as usize), next: head, key, value: 0.into() });
            // AcqRel: publishes this entry, and passes on those behind it.
            if chain.compare_exchange(head, new as usize, AcqRel, Acquire).is_err() {
                heap.free(offset).ok()?;
            }
        }
    }
}
