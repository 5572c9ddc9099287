//! Finalizing for a PE that exits without having done so.
//!
//! One that fails must not wait for the others, since the launcher ends the job once it is gone.

use crate::pe::Pe;

#[cfg(target_env = "gnu")]
pub fn register() {
    use std::ffi::{c_int, c_void};

    unsafe extern "C" {
        fn on_exit(handler: extern "C" fn(c_int, *mut c_void), argument: *mut c_void) -> c_int;
    }
    extern "C" fn at_exit(status: c_int, _: *mut c_void) {
        if status as u8 == 0 {
            Pe::finalize();
        }
    }
    // SAFETY: the handler has the right type, and the library is never unloaded.
    unsafe { on_exit(at_exit, std::ptr::null_mut()) };
}

/// Only glibc tells a handler the status. Elsewhere a child waits in the PE's place, whatever that is.
#[cfg(not(target_env = "gnu"))]
pub fn register() {
    extern "C" fn at_exit() {
        let Some(pe) = Pe::if_started().filter(|pe| pe.is_member() && pe.meeting.job.pes() > 1) else {
            return;
        };
        crate::failure::flush_streams();
        // SAFETY: the child runs no fork handler, and only touches the job's atomics until it exits.
        unsafe {
            match libc::syscall(libc::SYS_clone, libc::SIGCHLD, 0, 0, 0, 0) {
                0 => (pe.meeting.leave(), libc::_exit(0)).1,
                -1 => Pe::finalize(),
                _ => pe.relieve(),
            }
        }
    }
    // SAFETY: the library is never unloaded.
    unsafe { libc::atexit(at_exit) };
}
