//! Allocation, under the SGI and the OpenSHMEM names.

use std::ffi::{c_int, c_long};
use std::io::{self, Write};
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

use crate::failure::complain;
use crate::ledger::{GRAIN, Refusal};
use crate::pe::{Pe, stdout};
use crate::report::{self, FUNCTIONS, Function};

// Relaxed, both: they order nothing.
#[unsafe(export_name = "malloc_error")]
static MALLOC_ERROR: AtomicI64 = AtomicI64::new(0);
static CALLS: [AtomicU64; FUNCTIONS.len()] = [const { AtomicU64::new(0) }; FUNCTIONS.len()];

pub fn set_error(refusal: Option<Refusal>) {
    MALLOC_ERROR.store(refusal.map_or(0, |refusal| refusal as i64), Relaxed);
}

fn count(function: Function) {
    CALLS[function as usize].fetch_add(1, Relaxed);
}

fn answer(function: Function, result: Result<*mut u8, Refusal>) -> *mut u8 {
    count(function);
    set_error(result.err());
    result.unwrap_or(ptr::null_mut())
}

fn allocate(size: usize) -> Result<*mut u8, Refusal> {
    Pe::member().heap().allocate(size, GRAIN, false)
}

fn free(block: *mut u8) -> Result<*mut u8, Refusal> {
    Pe::member().heap().free(block).map(|()| ptr::null_mut())
}

export!(["shmalloc", "shmem_malloc"] (size: usize) -> *mut u8 { answer(Function::Malloc, allocate(size)) });

export!(["shmem_malloc_with_hints"] (size: usize, _hints: c_long) -> *mut u8 {
    answer(Function::Malloc, allocate(size))
});

export!(["shmem_calloc"] (count: usize, size: usize) -> *mut u8 {
    answer(Function::Malloc, Pe::member().heap().allocate(count.saturating_mul(size), GRAIN, true))
});

export!(["shmemalign", "shmem_align"] (align: usize, size: usize) -> *mut u8 {
    let specific = |refusal| if refusal == Refusal::NoMemory { Refusal::AlignFailed } else { refusal };
    answer(Function::Memalign, Pe::member().heap().allocate(size, align, false).map_err(specific))
});

export!(["shrealloc", "shmem_realloc"] (block: *mut u8, size: usize) -> *mut u8 {
    let result = match (block.is_null(), size) {
        (true, _) => allocate(size),
        (false, 0) => free(block),
        (false, _) => Pe::member().heap().resize(block, size),
    };
    answer(Function::Realloc, result)
});

export!(["shfree", "shmem_free"] (block: *mut u8) {
    // A destructor may free after `shmem_finalize`, or in a forked child.
    match Pe::if_started().filter(|pe| pe.is_member()) {
        Some(pe) if block.is_null() => {
            count(Function::Free);
            pe.meeting.skip();
        }
        Some(_) => _ = answer(Function::Free, free(block)),
        None if block.is_null() => {}
        None => set_error(Some(Refusal::NotInHeap)),
    }
});

export!(["shmalloc_check"] (level: c_int) -> c_int {
    count(Function::Check);
    let pe = Pe::get();
    let heap = pe.heap();
    if level > 0 {
        let _ = io::stderr().write_all(report::blocks(&heap).as_bytes());
    }
    let Err(fault) = heap.check() else { return 0 };
    if level >= 0 {
        complain(format_args!("PE {}: the symmetric heap is damaged: {fault}", pe.me()));
    }
    -1
});

export!(["shmalloc_stats"] (level: c_int) {
    count(Function::Stats);
    let pe = Pe::get();
    let text = report::statistics(&pe.heap(), pe.me(), CALLS.each_ref().map(|calls| calls.load(Relaxed)), level);
    // SAFETY: `text` is that long. The C library's stream keeps it in order with the program's output.
    unsafe {
        libc::fwrite(text.as_ptr().cast(), 1, text.len(), stdout);
        libc::fflush(stdout);
    }
});
