//! The process-wide heap, and the `shm_*` and `ptr_*` functions over it.

pub mod classic;
mod last_error;

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU16, AtomicU32, AtomicU64};
use std::time::Duration;

pub use last_error::{
    last_error_ptr, report_error, report_error_text, report_open_error, report_refusal_by, shm_last_error,
};

use crate::heap::FastPath;
use crate::segment::{SlotValues, is_inside_dlclose, sleep, this_thread};
use crate::{Heap, OpenError};

/// Room for the process-wide heap. At a fixed address, it costs no load to find.
struct Storage(UnsafeCell<MaybeUninit<Heap>>);

// SAFETY: a heap is `Sync`, and only `install` and `uninstall` write here, while nobody reads.
unsafe impl Sync for Storage {}

static HEAP: Storage = Storage(UnsafeCell::new(MaybeUninit::uninit()));

/// Whether `HEAP` holds a heap. The Release in `install` publishes it to the Acquire in `Heap::global`.
static IS_OPEN: AtomicBool = AtomicBool::new(false);

/// Counts the closings of the process-wide heap, and so tells one opening from the next.
static OPENING: AtomicU16 = AtomicU16::new(0);

/// The threads in `with_opening` in the low half, and their pid in the high one. So a forked child
/// does not wait for its parent's.
static VISITORS: AtomicU64 = AtomicU64::new(0);

static NO_CACHES: SlotValues = SlotValues::new();

/// The thread caches of `HEAP`, or none. Never null, which spares the fast paths a test. The Release
/// in `install` publishes the heap to the Acquire in `fast_path`.
static CACHES: AtomicPtr<SlotValues> = AtomicPtr::new((&raw const NO_CACHES).cast_mut());

/// # Safety
/// The heap has been installed. It lives until `shm_deinit`, whose caller vouches that it is not in use.
#[inline(always)]
unsafe fn installed() -> &'static Heap {
    // SAFETY: by this function's contract.
    unsafe { (*HEAP.0.get()).assume_init_ref() }
}

/// The process-wide heap, if the calling thread has a cache in it.
#[inline(always)]
fn fast_path() -> Option<FastPath<'static>> {
    // SAFETY: `CACHES` has values only while it points into the installed heap.
    unsafe { FastPath::find(CACHES.load(Acquire), || installed()) }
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

/// The number of the present opening. The caller is using the heap, so it does not change.
fn opening() -> u16 {
    // Relaxed: see above.
    OPENING.load(Relaxed)
}

/// Runs `look` on the process-wide heap if that is still the one of `opening`, and keeps it open
/// meanwhile. It is for a caller that another thread may close the heap on, and never waits.
fn with_opening<T>(opening: u16, look: impl FnOnce(&Heap) -> T) -> Option<T> {
    let me = u64::from(std::process::id());
    // SeqCst, here and in `uninstall`: either this sees the closing, or that sees this visitor.
    let _ = VISITORS
        .fetch_update(SeqCst, SeqCst, |word| Some(if word >> 32 == me { word } else { me << 32 } + 1));
    let result = (OPENING.load(SeqCst) == opening).then(Heap::global).flatten().map(look);
    VISITORS.fetch_sub(1, SeqCst);
    result
}

#[used]
// SAFETY: the section holds pointers to functions without arguments.
#[unsafe(link_section = ".fini_array")]
static AT_UNLOAD: extern "C" fn() = close_if_unloaded;

/// `shm_deinit`, once a heap has been opened. Unloading finds it through this, so the linker leaves it and
/// the error messages out of a library that opens none. Relaxed: it leads only to code.
static DEINIT: AtomicPtr<()> = AtomicPtr::new(std::ptr::null_mut());

extern "C" fn close_if_unloaded() {
    // SAFETY: it is null or such a function.
    let deinit = unsafe { std::mem::transmute::<*mut (), Option<unsafe fn()>>(DEINIT.load(Relaxed)) };
    if let Some(deinit) = deinit.filter(|_| IS_OPEN.load(Acquire) && is_inside_dlclose()) {
        // SAFETY: the code that could use the heap is about to be unmapped.
        unsafe { deinit() }
    }
}

/// The caller is in `exclusively`, and has found no heap.
fn install(heap: Heap) -> &'static Heap {
    this_thread::keep_messages_off_huge_pages();
    // SAFETY: nobody reads `HEAP` while no heap is open, and the caller keeps other writers out.
    let heap = &*unsafe { &mut *HEAP.0.get() }.write(heap);
    DEINIT.store(classic::shm_deinit as *mut (), Relaxed);
    IS_OPEN.store(true, Release);
    CACHES.store(heap.thread_caches().cast_mut(), Release);
    heap
}

/// The caller is in `exclusively`.
///
/// # Safety
/// Nobody uses the process-wide heap during or after this call.
unsafe fn uninstall() {
    // Relaxed, both: the lock orders them against `install`, and nobody else is using the heap.
    CACHES.store((&raw const NO_CACHES).cast_mut(), Relaxed);
    if IS_OPEN.swap(false, Relaxed) {
        OPENING.fetch_add(1, SeqCst);
        let has_visitors = |word: u64| word as u32 != 0 && word >> 32 == u64::from(std::process::id());
        while has_visitors(VISITORS.load(SeqCst)) {
            sleep(Duration::from_micros(100));
        }
        // SAFETY: `install` wrote it, and the caller vouches that nobody uses it.
        unsafe { (*HEAP.0.get()).assume_init_drop() };
    }
}

impl Heap {
    /// The process-wide heap that the `shm_*` functions use, if it is open.
    #[inline(always)]
    pub fn global() -> Option<&'static Heap> {
        // SAFETY: the flag says so.
        IS_OPEN.load(Acquire).then(|| unsafe { installed() })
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
