//! Setting `malloc` up at its first call, and what the options ask for at a fork and at exit.
//!
//! Nothing in that first call calls `malloc`, looks up a symbol or touches thread-local storage.

use std::cell::UnsafeCell;
use std::ffi::c_int;
use std::io::Read;
use std::mem::MaybeUninit;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};

use shm_alloc::{Fit, Heap};
use shm_alloc_compat::errno;

use super::options::{Options, Output, purge_delay};
use crate::method::{WARNING_OUTPUT, profile};
use crate::region::{Region, TRACE_OUTPUT};
use crate::standard::{HEAP, Vmregion, system_discipline};
use crate::{abi, lifecycle, line, system};

/// The core's address space. A program that outgrows it goes on in the arena of `Vmheap`.
const CAPACITY: u64 = 64 << 30;
/// Where address space counts as memory in use, the core gets no more than this.
const STRICT_CAPACITY: u64 = 64 << 20;
const LEAST_CAPACITY: u64 = 4 << 20;

struct Slot(UnsafeCell<MaybeUninit<Heap>>);

// SAFETY: written once, before `Vmheap` or the gate leads anyone to it.
unsafe impl Sync for Slot {}

/// A static, so that the fast path has its fields at fixed addresses.
static CORE: Slot = Slot(UnsafeCell::new(MaybeUninit::uninit()));
/// The address of `Vmheap` while calls may go straight to the core, or else that of no region.
static GATE: AtomicUsize = AtomicUsize::new(SHUT);
const SHUT: usize = 1;
/// Whether the core is to give out no more blocks. Relaxed: a setting.
static RETIRED: AtomicBool = AtomicBool::new(false);

/// Relaxed: it only picks the caller that starts; `OPTIONS` publishes the result.
static STARTING: AtomicBool = AtomicBool::new(false);
static OPTIONS: OnceLock<Options> = OnceLock::new();
/// Relaxed: a setting.
static PROFILE_OUTPUT: AtomicI32 = AtomicI32::new(-1);

/// The core, unless it is not started, not wanted, or `Vmregion` has been changed.
#[inline(always)]
pub fn fast() -> Option<&'static Heap> {
    // Relaxed: only compared. Acquire: pairs with the Release in `adjust_gate`.
    let is_open = Vmregion.load(Relaxed) as usize == GATE.load(Acquire);
    // SAFETY: the gate opens only once the core is there.
    is_open.then(|| unsafe { (*CORE.0.get()).assume_init_ref() })
}

/// Opens the gate if no flag of `Vmheap` needs to see each call.
pub fn adjust_gate() {
    let is_open =
        HEAP.core().is_some() && !RETIRED.load(Relaxed) && HEAP.flags() & (abi::TRACE | abi::DBCHECK) == 0;
    // Release: pairs with the Acquire in `fast`.
    GATE.store(if is_open { HEAP.address() } else { SHUT }, Release);
}

/// Shuts the gate for good. The core's blocks can still be resized and freed, through `Vmheap`.
pub fn retire_core() {
    RETIRED.store(true, Relaxed);
    adjust_gate();
}

/// Whether this library is the program's `malloc`.
pub fn is_started() -> bool {
    STARTING.load(Relaxed)
}

/// The region that `malloc` uses now.
pub fn region() -> &'static Region {
    // SAFETY: the program keeps `Vmregion` open while it is that. Acquire: pairs with `start`.
    unsafe { Vmregion.load(Acquire).as_ref() }.unwrap_or(&HEAP)
}

/// Starts if need be. A call that meets the start half done does not wait, and uses `Vmheap`.
pub fn options() -> Option<&'static Options> {
    if !is_started() && !STARTING.swap(true, Relaxed) {
        let _ = OPTIONS.set(errno::preserved(start));
    }
    OPTIONS.get()
}

/// The soft limit on a resource.
pub fn limit(resource: c_int) -> u64 {
    let mut limit = libc::rlimit { rlim_cur: u64::MAX, rlim_max: 0 };
    // SAFETY: `limit` is writable.
    unsafe { libc::getrlimit(resource as _, &raw mut limit) };
    limit.rlim_cur
}

fn capacity() -> u64 {
    let mut policy = [0];
    let _ = std::fs::File::open("/proc/sys/vm/overcommit_memory").and_then(|mut file| file.read(&mut policy));
    let most = if policy == *b"2" { STRICT_CAPACITY } else { CAPACITY };
    // An eighth leaves the rest for large blocks, stacks and the program's own mappings.
    1 << most.min(limit(libc::RLIMIT_AS as _).min(limit(libc::RLIMIT_DATA as _)) / 8).max(1).ilog2()
}

fn start_core() {
    let sizes = std::iter::successors(Some(capacity()), |size| Some(size / 4));
    let open = |size: u64| shm_alloc::Options::new().size(size).fit(Fit::Tight).private().ok();
    if let Some(heap) = sizes.take_while(|&size| size >= LEAST_CAPACITY).find_map(open) {
        // SAFETY: one caller ever gets here, and the slot is static.
        unsafe { HEAP.attach_core((*CORE.0.get()).write(heap)) };
    }
}

fn outputs(options: &Options) -> impl Iterator<Item = (Output, &'static AtomicI32)> {
    let all =
        [(options.profile, &PROFILE_OUTPUT), (options.trace, &TRACE_OUTPUT), (options.warn, &WARNING_OUTPUT)];
    all.into_iter().filter_map(|(output, fd)| Some((output?, fd)))
}

fn start() -> Options {
    let options = Options::from_environment();
    for (output, fd) in outputs(&options) {
        output.open().inspect(|&opened| fd.store(opened, Relaxed));
    }
    if options.use_break {
        system::prefer_break();
    }
    if let Some(method) =
        options.method().filter(|&method| method != abi::MTBEST && std::ptr::eq(region(), &HEAP))
    {
        // SAFETY: the discipline is static.
        let opened = unsafe { lifecycle::open(system_discipline(), method, abi::SHARE) };
        // Release: pairs with the Acquire in `region`.
        opened.inspect(|opened| Vmregion.store(opened.cast_mut(), Release));
    }
    let flag = |wanted: bool, flag: c_int| if wanted { flag } else { 0 };
    let flags = flag(options.abort, abi::DBABORT)
        | flag(options.check, abi::DBCHECK)
        | flag(options.trace.is_some(), abi::TRACE);
    region().set_flags(flags, true);
    if options.method().is_none()
        && !(options.use_break || options.check || options.keep || options.trace.is_some())
    {
        start_core();
    }
    adjust_gate();
    options
}

/// Gives a child its own files where their names have `%p`.
extern "C" fn in_child() {
    for (output, fd) in
        OPTIONS.get().into_iter().flat_map(outputs).filter(|(output, _)| output.is_per_process())
    {
        // The old descriptor stays open, since the program may have put something else there.
        errno::preserved(|| output.open()).inspect(|&opened| fd.store(opened, Relaxed));
    }
}

/// What `libvmalloc_malloc.so` calls when it is loaded. That may be too late to replace anything, as
/// in a plugin, so the start is left to a call that comes back here only if the names are ours.
#[unsafe(no_mangle)]
extern "C" fn _vm_start() {
    // SAFETY: every allocator answers 0 for null.
    std::hint::black_box(unsafe { libc::malloc_usable_size(std::ptr::null_mut()) });
    if OPTIONS.get().is_some_and(|options| outputs(options).any(|(output, _)| output.is_per_process())) {
        // SAFETY: the handler is removed if the library is unloaded.
        unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
    }
    // Starting a thread calls `malloc`, so it cannot be part of the first call.
    if let Some(core) = HEAP.core()
        && let Some(delay) = purge_delay()
        && let Err(error) = errno::preserved(|| core.heap.set_purge_delay(Some(delay)))
    {
        line::print(
            libc::STDERR_FILENO,
            format_args!("vmalloc: SHM_PURGE_DELAY: cannot start a thread: {error}"),
        );
    }
}

extern "C" fn finish() {
    match OPTIONS.get().and_then(Options::method) {
        // This finds the overruns of blocks that are never freed.
        Some(abi::MTDEBUG) if region().flags() & abi::MTDEBUG != 0 => _ = region().check(),
        Some(abi::MTPROFILE) if PROFILE_OUTPUT.load(Relaxed) >= 0 => {
            _ = profile::report(0, PROFILE_OUTPUT.load(Relaxed))
        }
        _ => {}
    }
}

#[used]
#[unsafe(link_section = ".fini_array")]
static AT_EXIT: extern "C" fn() = finish;
