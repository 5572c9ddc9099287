//! The C functions.

use std::ffi::{c_int, c_void};
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

use shm_alloc_compat::errno;

use crate::region::{Handler, Region, Stats, page_size};
use crate::turn::Turn;
use crate::{attach, registry, trace};

type Descriptor = *mut c_void;
type Block = Option<NonNull<u8>>;

/// The outcome of the last attach, or call with the null descriptor.
static NULL_ERRNO: AtomicI32 = AtomicI32::new(0);

/// Notes an outcome in `last`, which guards nothing and so is Relaxed.
#[inline(always)]
fn noted<T>(last: &AtomicI32, result: Result<T, i32>) -> Option<T> {
    let code = *result.as_ref().err().unwrap_or(&0);
    // Looking first keeps the cache line shared between threads.
    if last.load(Relaxed) != code {
        last.store(code, Relaxed);
    }
    result.map_err(errno::set).ok()
}

#[inline(always)]
fn call<T>(md: Descriptor, work: impl FnOnce(&Region) -> Result<T, i32>) -> Option<T> {
    match registry::find(md) {
        Ok(region) => noted(if md.is_null() { &NULL_ERRNO } else { &region.errno }, work(region)),
        Err(code) => noted(&NULL_ERRNO, Err(code)),
    }
}

/// A call that makes a new block, unless `size` is 0.
#[inline(always)]
fn obtain(md: Descriptor, size: usize, work: impl FnOnce(&Region) -> Result<NonNull<u8>, i32>) -> Block {
    let block = call(md, |region| if size == 0 { Ok(None) } else { work(region).map(Some) })??;
    trace::allocated(block, size);
    Some(block)
}

#[unsafe(no_mangle)]
pub extern "C" fn mmalloc_attach(fd: c_int, base: *mut c_void) -> Descriptor {
    let open = || if fd < 0 { attach::private(base.addr()) } else { attach::file(fd, base.addr()) };
    noted(&NULL_ERRNO, errno::preserved(|| registry::insert(open))).unwrap_or_default()
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mmalloc_detach(md: Descriptor) -> Descriptor {
    // SAFETY: the caller is done with the region.
    unsafe { registry::remove(md) }.map_err(errno::set).map_or(md, |()| null_mut())
}

#[unsafe(no_mangle)]
pub extern "C" fn mmalloc_findbase(size: usize) -> *mut c_void {
    let _turn = Turn::take();
    let base = attach::find_base(size).ok_or(libc::ENOMEM);
    noted(&NULL_ERRNO, base).map_or(null_mut(), std::ptr::with_exposed_provenance_mut)
}

#[unsafe(no_mangle)]
pub extern "C" fn mmalloc_errno(md: Descriptor) -> c_int {
    match md.is_null() {
        true => NULL_ERRNO.load(Relaxed),
        false => registry::find(md).map_or_else(|code| code, |region| region.errno.load(Relaxed)),
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn mmalloc_setkey(md: Descriptor, number: c_int, key: *mut c_void) -> c_int {
    call(md, |region| region.set_key(number, key)).is_some().into()
}

#[unsafe(no_mangle)]
pub extern "C" fn mmalloc_getkey(md: Descriptor, number: c_int) -> *mut c_void {
    call(md, |region| region.key(number)).unwrap_or_default()
}

#[unsafe(no_mangle)]
pub extern "C" fn mmalloc(md: Descriptor, size: usize) -> Block {
    obtain(md, size, |region| region.allocate(size, 1))
}

#[unsafe(no_mangle)]
pub extern "C" fn mcalloc(md: Descriptor, number: usize, size: usize) -> Block {
    let size = number.saturating_mul(size);
    obtain(md, size, |region| region.allocate_zeroed(size))
}

#[unsafe(no_mangle)]
pub extern "C" fn mmemalign(md: Descriptor, align: usize, size: usize) -> Block {
    obtain(md, size, |region| if align == 0 { Err(libc::EINVAL) } else { region.allocate(size, align) })
}

#[unsafe(no_mangle)]
pub extern "C" fn mvalloc(md: Descriptor, size: usize) -> Block {
    mmemalign(md, page_size(), size)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mrealloc(md: Descriptor, block: Block, size: usize) -> Block {
    let Some(old) = block else { return mmalloc(md, size) };
    if size == 0 {
        // SAFETY: the caller gives up the block.
        unsafe { mfree(md, block) };
        return None;
    }
    // SAFETY: the caller gives up the block.
    call(md, |region| unsafe { region.resize(old, size) }).inspect(|&new| trace::resized(old, new, size))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mfree(md: Descriptor, block: Block) {
    call(md, |region| {
        let Some(block) = block else { return Ok(()) };
        trace::freeing(block);
        // SAFETY: the caller gives up the block.
        unsafe { region.free(block) }
    });
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mmcheck(md: Descriptor, handler: Option<Handler>) -> c_int {
    // SAFETY: the caller vouches for the handler.
    unsafe { mmcheckf(md, handler, 0) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mmcheckf(md: Descriptor, handler: Option<Handler>, force: c_int) -> c_int {
    call(md, |region| Ok(region.guard(handler, force != 0))).unwrap_or(false).into()
}

#[unsafe(no_mangle)]
pub extern "C" fn mmstats(md: Descriptor) -> Stats {
    call(md, |region| Ok(region.stats())).unwrap_or_default()
}

#[unsafe(no_mangle)]
pub extern "C" fn mmtrace() -> c_int {
    trace::start();
    1
}
