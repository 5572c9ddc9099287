//! The classic interface: C's names, arguments and failure values. A call that fails sets `errno`
//! and [`shm_last_error`](super::shm_last_error); one that succeeds leaves both alone.

use std::ffi::c_void;
use std::path::Path;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use rustix::fs::{Mode, OFlags};

use super::last_error::{last_error_ptr, report_aligned_refusal, report_formatted};
use super::{exclusively, fast_path, install, report_error, report_open_error, uninstall};
use crate::core::{Geometry, Layout};
use crate::heap::reallocate_or_free;
use crate::segment::{Found, HeapFile, keeping_errno};
use crate::settings::{file_from_env, fit_from_env};
use crate::{Error, Fit, Heap, Offset, OpenError, Options};

/// C's name for an [`Offset`].
#[allow(non_camel_case_types)]
pub type shm_offt = Offset;

/// The offset of no block.
pub const SHM_NULL: shm_offt = Offset::NULL;

/// The `printf` conversion for an offset.
#[allow(non_upper_case_globals)]
pub const PRIu_shm_offt: &str = "lu";

/// The address of an offset in the process-wide heap, as a `*mut c_void`.
#[macro_export]
macro_rules! SHM_OFFT_TO_ADDR {
    ($offset:expr) => {
        $crate::get_shm_user_base().wrapping_byte_add($crate::Offset::get($offset) as usize)
    };
}

/// The offset of a pointer into the process-wide heap.
#[macro_export]
macro_rules! SHM_ADDR_TO_OFFT {
    ($address:expr) => {
        $crate::Offset::new(($address).addr().wrapping_sub($crate::get_shm_user_base().addr()) as u64)
    };
}

/// The last answer of `get_mapping_size_needed_by_shm`, which is what the caller has reserved.
/// Relaxed: the caller orders its own calls.
static ANNOUNCED: AtomicUsize = AtomicUsize::new(0);

/// The geometry of the open heap, else of the one in `SHM_FILE`, else of a new one.
fn expected_geometry() -> Result<Geometry, OpenError> {
    if let Some(heap) = Heap::global() {
        return Ok(heap.geometry());
    }
    let found = file_from_env().map(|path| HeapFile::open(&path, OFlags::RDONLY, Mode::empty())?.examine());
    match found {
        Some(Ok(Found::Heap { geometry, .. })) => Ok(geometry),
        _ => Options::from_env()?.geometry(),
    }
}

/// 0 if the settings are bad.
fn size_from(size: impl FnOnce(Geometry) -> u64) -> usize {
    keeping_errno(expected_geometry)
        .inspect_err(|error| report_open_error(error, None))
        .map_or(0, |geometry| size(geometry) as usize)
}

/// The length of the address range that the heap takes. Before [`shm_init`], it answers for the
/// heap in `SHM_FILE` or else for the settings, and gives 0 if those are bad.
pub fn get_mapping_size_needed_by_shm() -> usize {
    let len = size_from(|geometry| Layout::new(geometry).len);
    ANNOUNCED.store(len, Relaxed);
    len
}

/// The fit of the process-wide heap or, before [`shm_init`], the one in `SHM_FIT`. `None` if that is bad.
pub fn shm_get_fit() -> Option<Fit> {
    let fit = Heap::global().map_or_else(|| keeping_errno(fit_from_env), |heap| Ok(heap.fit()));
    fit.inspect_err(|error| report_open_error(error, None)).ok()
}

/// The largest request that the heap accepts under this process's fit. It works before [`shm_init`].
pub fn get_shm_max_allocatable_size() -> usize {
    shm_get_fit().map_or(0, |fit| size_from(|geometry| geometry.max_alloc(fit)))
}

/// The size of the smallest block. It works before [`shm_init`].
pub fn get_shm_min_allocatable_size() -> usize {
    size_from(|geometry| 1 << geometry.min_order)
}

/// 0: a block has no header.
pub fn get_sizeof_block_header() -> usize {
    0
}

/// The address of offset 0, or null before [`shm_init`].
#[inline]
pub fn get_shm_user_base() -> *mut c_void {
    Heap::global().map_or(null_mut(), |heap| (heap.catch_up(), heap.base().as_ptr().cast()).1)
}

/// Opens the process-wide heap in `file`, or else in `SHM_FILE`, creating it from the settings in
/// the environment. If one is open already, it returns true and changes nothing.
///
/// An `address` that is not null has the meaning of `MAP_FIXED` for the
/// [`get_mapping_size_needed_by_shm`] bytes from there on. [`Heap::into_global`] is the safe way.
///
/// ```
/// use shm_alloc::*;
/// # let path = std::env::temp_dir().join(format!("init-{}.heap", std::process::id()));
/// // SAFETY: no address is given, and the block is not used after it is freed.
/// unsafe {
///     assert!(shm_init(std::ptr::null_mut(), Some(&path)), "{}", shm_last_error());
///     let block = shm_calloc(4, 8);
///     assert_eq!(SHM_OFFT_TO_ADDR!(block).cast::<u64>().read(), 0);
///     assert_eq!(SHM_ADDR_TO_OFFT!(SHM_OFFT_TO_ADDR!(block)), block);
///     shm_free(block);
///     shm_deinit();
/// }
/// # std::fs::remove_file(&path).unwrap();
/// ```
///
/// # Safety
/// `address` is null, or nothing uses the memory in that range.
pub unsafe fn shm_init(address: *mut c_void, file: Option<&Path>) -> bool {
    let open = |path: Option<&Path>| {
        let path = path.filter(|path| !path.as_os_str().is_empty()).ok_or(OpenError::NoFile)?;
        let mut options = Options::from_env()?;
        if let Some(start) = NonNull::new(address.cast::<u8>()) {
            let len = match ANNOUNCED.load(Relaxed) {
                0 => expected_geometry().map_or(0, |geometry| Layout::new(geometry).len as usize),
                announced => announced,
            };
            // SAFETY: by this function's contract.
            unsafe { options.replace_range(NonNull::slice_from_raw_parts(start, len)) };
        }
        options.open(path)
    };
    let path = file.map(Path::to_path_buf).or_else(file_from_env);
    let result = keeping_errno(|| {
        exclusively(|| Heap::global().map_or_else(|| open(path.as_deref()).map(install), Ok))
    });
    result.inspect_err(|error| report_open_error(error, path.as_deref())).is_ok()
}

/// Closes the process-wide heap, if it is open. Its file and its plain blocks stay.
///
/// # Safety
/// No thread uses that heap, a reference to it or a pointer into it, during or after this call.
pub unsafe fn shm_deinit() {
    // The figures of this thread's last refusal are read while the heap is there.
    last_error_ptr();
    // SAFETY: by this function's contract.
    keeping_errno(|| exclusively(|| unsafe { uninstall() }));
}

/// Runs `call` on the process-wide heap, and reports its failure.
#[inline(always)]
fn with_heap<T>(call: impl FnOnce(&Heap) -> Result<T, Error>) -> Option<T> {
    Heap::global().ok_or(Error::NotInitialized).and_then(call).map_err(report_error).ok()
}

/// As `with_heap`, for a call that asks for `size` bytes.
#[inline(always)]
fn asking<T>(size: usize, align: usize, call: impl FnOnce(&Heap) -> Result<T, Error>) -> Option<T> {
    let result = Heap::global().ok_or(Error::NotInitialized).and_then(call);
    result.map_err(|error| report_aligned_refusal(error, size, align)).ok()
}

fn to_pointer(offset: Offset) -> *mut c_void {
    if offset.is_null() { null_mut() } else { SHM_OFFT_TO_ADDR!(offset) }
}

/// The address of offset 0 is not null, and so must not pass for it.
fn to_offset(pointer: *mut c_void) -> Offset {
    if pointer.is_null() { SHM_NULL } else { SHM_ADDR_TO_OFFT!(pointer).max(Offset::new(1)) }
}

/// [`Heap::allocate`] on the process-wide heap, or [`SHM_NULL`].
#[inline(always)]
pub fn shm_malloc(size: usize) -> shm_offt {
    fast_path().and_then(|fast| fast.allocate(size)).unwrap_or_else(|| shm_malloc_slowly(size))
}

// The slow halves are `extern "C"`, which cannot unwind, so that C's entry points reach them by a
// jump and need no stack frame.
#[cold]
#[inline(never)]
extern "C" fn shm_malloc_slowly(size: usize) -> shm_offt {
    asking(size, 1, |heap| heap.allocate_plain(size)).unwrap_or_default()
}

/// A block of `count * size` zero bytes, or [`SHM_NULL`].
pub fn shm_calloc(count: usize, size: usize) -> shm_offt {
    match count.checked_mul(size) {
        Some(total) => asking(total, 1, |heap| heap.allocate_zeroed(total)).unwrap_or_default(),
        None => refuse_product(count, size),
    }
}

#[cold]
fn refuse_product(count: usize, size: usize) -> shm_offt {
    if let Some(largest) = with_heap(|heap| Ok(heap.max_alloc())) {
        let (error, cause) = (Error::TooLarge, Error::TooLarge.message().to_str().unwrap_or_default());
        let text = format_args!("{cause} (asked for {count} times {size} bytes; the largest is {largest})");
        report_formatted(error.errno(), text);
    }
    SHM_NULL
}

/// [`Heap::allocate_aligned`] on the process-wide heap, or [`SHM_NULL`].
pub fn shm_aligned_alloc(alignment: usize, size: usize) -> shm_offt {
    asking(size, alignment, |heap| heap.allocate_aligned(size, alignment)).unwrap_or_default()
}

/// [`Heap::reallocate`] on the process-wide heap, or [`SHM_NULL`] with the block unchanged. As in
/// glibc, size 0 frees a block and gives [`SHM_NULL`].
///
/// # Safety
/// As for [`Heap::reallocate`].
pub unsafe fn shm_realloc(offset: shm_offt, size: usize) -> shm_offt {
    // SAFETY: by this function's contract.
    asking(size, 1, |heap| unsafe { reallocate_or_free(heap, offset, size) }).unwrap_or_default()
}

/// [`Heap::free`] on the process-wide heap. A bad offset sets `errno` to `EINVAL`.
///
/// # Safety
/// As for [`Heap::free`].
#[inline(always)]
pub unsafe fn shm_free(offset: shm_offt) {
    // SAFETY: by this function's contract.
    unsafe {
        if !fast_path().is_some_and(|fast| fast.free(offset)) {
            shm_free_slowly(offset);
        }
    }
}

/// # Safety
/// As for [`Heap::free`].
#[cold]
#[inline(never)]
unsafe extern "C" fn shm_free_slowly(offset: shm_offt) {
    if !offset.is_null() {
        // SAFETY: by this function's contract.
        with_heap(|heap| unsafe { heap.free_slowly(offset) });
    }
}

/// [`Heap::usable_size`] on the process-wide heap. It gives 0 for [`SHM_NULL`] and on failure.
pub fn shm_usable_size(offset: shm_offt) -> usize {
    if offset.is_null() { 0 } else { with_heap(|heap| heap.usable_size(offset)).unwrap_or(0) }
}

/// [`shm_malloc`], as a pointer or null.
#[inline(always)]
pub fn ptr_malloc(size: usize) -> *mut c_void {
    let cached = fast_path().and_then(|fast| Some(fast.heap.pointer(fast.allocate(size)?)));
    cached.map_or_else(|| ptr_malloc_slowly(size), <*mut u8>::cast)
}

#[cold]
#[inline(never)]
extern "C" fn ptr_malloc_slowly(size: usize) -> *mut c_void {
    asking(size, 1, |heap| Ok(heap.pointer(heap.allocate_plain(size)?).cast())).unwrap_or(null_mut())
}

/// [`shm_calloc`], as a pointer or null.
pub fn ptr_calloc(count: usize, size: usize) -> *mut c_void {
    to_pointer(shm_calloc(count, size))
}

/// [`shm_realloc`], with pointers.
///
/// # Safety
/// As for [`Heap::reallocate`].
pub unsafe fn ptr_realloc(pointer: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: by this function's contract.
    to_pointer(unsafe { shm_realloc(to_offset(pointer), size) })
}

/// [`shm_free`], with a pointer.
///
/// # Safety
/// As for [`Heap::free`].
#[inline(always)]
pub unsafe fn ptr_free(pointer: *mut c_void) {
    // SAFETY: by this function's contract. The fast path refuses null, which is outside the heap.
    unsafe {
        if !fast_path().is_some_and(|fast| fast.free(fast.heap.offset_of(pointer))) {
            ptr_free_slowly(pointer);
        }
    }
}

/// # Safety
/// As for [`Heap::free`].
#[cold]
#[inline(never)]
unsafe extern "C" fn ptr_free_slowly(pointer: *mut c_void) {
    // SAFETY: by this function's contract.
    unsafe { shm_free_slowly(to_offset(pointer)) }
}
