//! `vmmopen`: regions that are a heap of the lock-free core, at one address in every process.

mod store;
mod values;

use std::ffi::{c_int, c_void};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

use shm_alloc::{Heap, Offset};

use crate::abi::{self, Discipline};
use crate::lock::Lock;
use crate::region::Region;
use crate::registry::{Entry, REGISTRY};
use crate::{lifecycle, pages};
use store::{Refusal, Remnant, Store};

/// More than opening allocates in small pieces, which would abort the process if they were refused.
const BOOKKEEPING: usize = 1 << 20;

/// Closed regions that are still mapped. It is locked only by a holder of the registry.
static REMNANTS: Lock<Vec<Remnant>> = Lock::new(Vec::new());

/// What all of a process's handles on one store have in common.
struct Attachment {
    store: Store,
    heap: Heap,
    /// From `values::open`.
    table: Offset,
    /// Whether a closed handle has asked for unmapping. Relaxed: set under the registry's lock.
    unmap: AtomicBool,
}

/// What closing does beyond leaving the heap.
#[derive(Clone, Copy)]
pub enum Release {
    Unmap = 1,
    Remove = 2,
}

#[repr(C)]
pub struct Mapped {
    region: Region,
    discipline: Discipline,
    attachment: Arc<Attachment>,
    /// A `Release`, or 0. Relaxed: the caller orders it before closing.
    release: AtomicU8,
}

extern "C" fn no_more_memory(_: *const c_void, _: usize, _: usize, _: usize, _: *mut Discipline) -> usize {
    0
}

impl Mapped {
    pub fn of(region: &Region) -> Option<&Self> {
        // SAFETY: only `open` sets the flag, in a region that is the start of a `Mapped`.
        region.is_mapped.then(|| unsafe { &*(region.address() as *const Self) })
    }

    /// The value of `key`, which starts as 0 if it has to be created.
    pub fn value(&self, key: c_int, create: bool) -> Option<&AtomicUsize> {
        // SAFETY: `attach` got this table from this heap.
        unsafe { values::find(&self.attachment.heap, self.attachment.table, key, create) }
    }

    pub fn release_on_close(&self, release: Release) {
        self.release.store(release as u8, Relaxed);
    }
}

/// Maps the store, in place of a closed region if need be.
fn attach(store: Store) -> Result<Attachment, Refusal> {
    let heap = store.attach().or_else(|refusal| {
        if let (Refusal::Occupied(start), Some(mut remnants)) = (&refusal, REMNANTS.acquire()) {
            remnants.retain(|remnant| remnant.start != *start);
            return store.attach();
        }
        Err(refusal)
    })?;
    match values::open(&heap) {
        Ok(table) => Ok(Attachment { store, heap, table, unmap: false.into() }),
        Err(code) => {
            drop(store.leave(heap));
            Err(Refusal::Errno(code))
        }
    }
}

/// Fails with an `errno`.
pub fn open(path: &Path, project: c_int, size: usize) -> Result<*const Region, c_int> {
    let errno = |refusal: Refusal| match refusal {
        Refusal::Occupied(_) => libc::EADDRINUSE,
        Refusal::Errno(code) => code,
    };
    let trial = pages::map(BOOKKEEPING).ok_or(libc::ENOMEM)?;
    // SAFETY: mapped just above.
    unsafe { pages::unmap(trial, BOOKKEEPING) };
    let store = Store::open(path, project, size).map_err(errno)?;
    let mut entries = REGISTRY.acquire().ok_or(libc::EDEADLK)?;
    // SAFETY: a listed region is open.
    let mut siblings =
        entries.iter().filter_map(|entry| Mapped::of(unsafe { &*(entry.region as *const Region) }));
    let attachment = match siblings.find(|other| other.attachment.store.identity == store.identity) {
        Some(other) => Arc::clone(&other.attachment),
        None => Arc::new(attach(store).map_err(errno)?),
    };
    let memory = attachment.heap.mapping().as_ptr().cast();
    let mapped = Box::leak(Box::new(Mapped {
        region: Region::new(abi::MTBEST, std::ptr::null_mut(), memory, abi::SHARE),
        discipline: Discipline { memoryf: Some(no_more_memory), exceptf: None, round: 0, size: 0 },
        attachment,
        release: 0.into(),
    }));
    let discipline = &raw mut mapped.discipline;
    (mapped.region.is_mapped, mapped.region.disc) = (true, discipline.into());
    // SAFETY: the handle keeps the attachment.
    unsafe { mapped.region.attach_core(&mapped.attachment.heap) };
    let region = std::ptr::from_mut(mapped) as usize;
    entries.push(Entry { region, discipline, joins_fork: false });
    Ok(region as *const Region)
}

/// # Safety
/// `handle` is from `open`, and nobody uses it after this has returned true.
pub unsafe fn close(handle: *const Region) -> bool {
    // SAFETY: by this function's contract.
    let Mapped { attachment, release, .. } = *unsafe {
        if (*handle).announce(abi::CLOSE, 0) < 0 {
            return false;
        }
        lifecycle::retire(&*handle);
        (*handle).announce(abi::ENDCLOSE, 0);
        Box::from_raw(handle as *mut Mapped)
    };
    let _turn = REGISTRY.acquire();
    let release = release.into_inner();
    if release == Release::Remove as u8 {
        attachment.store.remove();
    }
    attachment.unmap.fetch_or(release != 0, Relaxed);
    if let Some(Attachment { store, heap, unmap, .. }) = Arc::into_inner(attachment) {
        let remnant = store.leave(heap);
        if let Some(mut remnants) = REMNANTS.acquire().filter(|_| !unmap.into_inner()) {
            remnants.push(remnant);
        }
    }
    true
}
