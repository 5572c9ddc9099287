//! The process-wide heap, and the `shm_*` and `ptr_*` functions over it.

pub mod classic;
mod last_error;

use std::ptr::{NonNull, null_mut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32};
use std::time::Duration;

pub use last_error::{last_error_ptr, report_error, report_error_text, report_open_error, shm_last_error};

use crate::heap::FastPath;
use crate::segment::{ThreadTable, sleep};
use crate::{Heap, OpenError};

/// From `Box::into_raw`, or null. Stores are Release and loads Acquire, to publish the heap.
static HEAP: AtomicPtr<Heap> = AtomicPtr::new(null_mut());

static NO_THREADS: ThreadTable = ThreadTable::new();

/// The thread table of `HEAP`, or an empty one. Never null, which spares the fast paths a test.
/// It is set after `HEAP` and reset before it, with the same orderings.
static THREADS: AtomicPtr<ThreadTable> = AtomicPtr::new((&raw const NO_THREADS).cast_mut());

/// The process-wide heap, if the calling thread has a cache in it.
#[inline(always)]
fn fast_path() -> Option<FastPath<'static>> {
    // SAFETY: both live as in `install`, and a table with entries is that of `HEAP`.
    unsafe { FastPath::find(&*THREADS.load(Acquire), || Heap::global().unwrap_unchecked()) }
}

/// Runs `work` while no other thread is opening or closing the process-wide heap.
///
/// The lock holds a pid, so a child that was forked while another thread had it takes it over.
fn exclusively<T>(work: impl FnOnce() -> T) -> T {
    static HOLDER: AtomicU32 = AtomicU32::new(0);
    let me = std::process::id();
    // Acquire and Release: an ordinary lock.
    while HOLDER.fetch_update(Acquire, Relaxed, |holder| (holder != me).then_some(me)).is_err() {
        sleep(Duration::from_micros(100));
    }
    let result = work();
    HOLDER.store(0, Release);
    result
}

/// The caller is in `exclusively`, and has found no heap.
fn install(heap: Heap) -> &'static Heap {
    let heap = Box::into_raw(Box::new(heap));
    HEAP.store(heap, Release);
    // SAFETY: the box lives until `shm_deinit`, whose caller vouches that it is no longer in use.
    let heap = unsafe { &*heap };
    THREADS.store(std::ptr::from_ref(heap.threads()).cast_mut(), Release);
    heap
}

/// The caller is in `exclusively`.
///
/// # Safety
/// Nobody uses the process-wide heap during or after this call.
unsafe fn uninstall() {
    THREADS.store((&raw const NO_THREADS).cast_mut(), Release);
    if let Some(heap) = NonNull::new(HEAP.swap(null_mut(), Acquire)) {
        // SAFETY: `install` boxed it, and the caller vouches that nobody uses it.
        drop(unsafe { Box::from_raw(heap.as_ptr()) });
    }
}

impl Heap {
    /// The process-wide heap that the `shm_*` functions use, if it is open.
    #[inline(always)]
    pub fn global() -> Option<&'static Heap> {
        // SAFETY: as in `install`.
        unsafe { HEAP.load(Acquire).as_ref() }
    }

    /// Makes this the process-wide heap: `shm_init` with any [`Options`](crate::Options) and no
    /// unsafe code.
    ///
    /// ```
    /// shm_alloc::Options::new().anonymous()?.into_global()?;
    /// assert!(!shm_alloc::shm_malloc(64).is_null());
    /// # Ok::<(), shm_alloc::OpenError>(())
    /// ```
    pub fn into_global(self) -> Result<&'static Heap, OpenError> {
        exclusively(|| match Self::global() {
            Some(_) => Err(OpenError::AlreadyInitialized),
            None => Ok(install(self)),
        })
    }
}
