//! Starting, finishing and keeping in step.

use std::ffi::{c_int, c_long};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicUsize, fence};

use shm_alloc_job::{Cause, Ending};

use super::heap::set_error;
use crate::ledger::Refusal;
use crate::meeting::Call;
use crate::pe::Pe;
use crate::{exit, fork};

/// Registered before the program's own handlers, these run first after a fork and last at exit.
/// So the program's exit handlers and destructors can still make collective calls.
#[used]
#[unsafe(link_section = ".init_array.00100")]
static REGISTER: extern "C" fn() = {
    extern "C" fn register() {
        // SAFETY: the handlers have the right types, and the library is never unloaded.
        unsafe { libc::pthread_atfork(Some(fork::prepare), Some(fork::in_parent), Some(fork::in_child)) };
        exit::register();
    }
    register
};

export!(["shmem_init"] () {
    // SAFETY: the header asks for this call before threads are at work.
    unsafe { Pe::start(0) }
});

export!(["start_pes"] (_ignored: c_int) {
    // SAFETY: as above.
    unsafe { Pe::start(0) }
});

export!(["shmem_init_thread"] (requested: c_int, provided: Option<&mut c_int>) -> c_int {
    // SAFETY: as above.
    unsafe { Pe::start(requested) };
    if let Some(provided) = provided {
        *provided = Pe::get().thread_level;
    }
    0
});

export!(["shmem_query_thread"] (provided: &mut c_int) { *provided = Pe::get().thread_level });

export!(["shmem_info_get_version"] (major: &mut c_int, minor: &mut c_int) { (*major, *minor) = (1, 4) });

export!(["shmem_info_get_name"] (name: &mut [u8; 10]) { *name = *b"shm_alloc\0" });

export!(["shmem_finalize"] () { Pe::finalize() });

export!(["shmem_global_exit"] (status: c_int) -> ! {
    if let Some(pe) = Pe::if_started() {
        pe.meeting.job.end(Ending { pe: pe.me(), cause: Cause::GlobalExit(status as u8) });
    }
    // SAFETY: as sound as the program's own call would be.
    unsafe { libc::exit(status) }
});

export!(["shmem_my_pe", "_my_pe"] () -> c_int { Pe::get().me() as c_int });

export!(["shmem_n_pes", "_num_pes"] () -> c_int { Pe::get().meeting.job.pes() as c_int });

export!(["shmem_pe_accessible"] (pe: c_int) -> c_int {
    ((pe as usize) < Pe::get().meeting.job.pes()).into()
});

export!(["shmem_barrier_all", "shmem_sync_all"] () {
    if Pe::member().meeting.agree(Call::Barrier).is_err() {
        set_error(Some(Refusal::Mismatch));
    }
});

// A put is complete when it returns. SeqCst: orders it before the caller's later puts and gets,
// for a PE that waits with Acquire.
export!(["shmem_quiet", "shmem_fence"] () { fence(SeqCst) });

export!(["shmem_ctx_quiet", "shmem_ctx_fence", "shmem_ctx_destroy"] (_context: usize) { fence(SeqCst) });

// A context is only a number that no other has. 1 is the default's. Relaxed: it orders nothing.
export!(["shmem_ctx_create"] (options: c_long, context: &mut usize) -> c_int {
    const KNOWN_OPTIONS: c_long = 7;
    static NEXT: AtomicUsize = AtomicUsize::new(2);
    if options & !KNOWN_OPTIONS != 0 {
        return -1;
    }
    *context = NEXT.fetch_add(1, Relaxed);
    0
});

export!(["shmem_clear_cache_inv", "shmem_set_cache_inv", "shmem_udcflush"] () {});

export!(["shmem_clear_cache_line_inv", "shmem_set_cache_line_inv", "shmem_udcflush_line"] (_address: usize) {});
