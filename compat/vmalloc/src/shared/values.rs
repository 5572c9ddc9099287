//! `vmmvalue`: a hash table in the heap whose chains only grow.
//!
//! An entry appears by one exchange, and its value changes by one atomic step, so a killed caller
//! leaves nothing half done. The table and its entries are hidden blocks.

use std::ffi::c_int;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use shm_alloc::Heap;

use crate::buddy::hidden_mark;

const ROOT: &str = "vmmvalue";
const CHAINS: usize = 127;

#[repr(C)]
struct Table {
    mark: usize,
    chains: [AtomicUsize; CHAINS],
}

#[repr(C)]
struct Entry {
    mark: usize,
    next: usize,
    key: c_int,
    value: AtomicUsize,
}

fn table(heap: &Heap, create: bool) -> Option<&Table> {
    let mark = |bytes: &mut [u8]| {
        let mark = hidden_mark(bytes.as_ptr() as usize).to_ne_bytes();
        bytes[..mark.len()].copy_from_slice(&mark);
    };
    let offset = match create {
        true => heap.find_or_create_block(ROOT, size_of::<Table>(), mark).ok()?,
        false => heap.root(ROOT).ok()??,
    };
    // SAFETY: the root is a table, which is never freed.
    Some(unsafe { &*heap.pointer(offset).cast() })
}

/// The value of `key`, which starts as 0 if it has to be created.
pub fn find(heap: &Heap, key: c_int, create: bool) -> Option<&AtomicUsize> {
    let chain = &table(heap, create)?.chains[key as u32 as usize % CHAINS];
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
