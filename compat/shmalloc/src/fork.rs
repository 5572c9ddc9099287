//! Giving a PE's forked child globals of its own, as `fork` promises.
//!
//! The child starts out sharing them. It copies them before any other fork handler runs, and the
//! parent waits for that. `system`, `popen` and `posix_spawn` run no handlers and need none.

use std::cell::Cell;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;

use rustix::pipe::{PipeFlags, pipe_with};

use crate::failure::{complain, misuse};
use crate::machine;
use crate::pe::Pe;

thread_local! {
    /// Both ends of a pipe that the child closes when it is done. It cannot be kept in a global.
    static PIPE: Cell<Option<(OwnedFd, OwnedFd)>> = const { Cell::new(None) };
}

fn sharing_pe() -> Option<&'static Pe> {
    Pe::if_started().filter(|pe| pe.space.shares_globals() && !pe.forked.load(Relaxed))
}

pub extern "C" fn prepare() {
    let Some(pe) = sharing_pe() else { return };
    // The C library's variables are shared too then, and the child would strike the parent's
    // threads from their list before any handler runs.
    // SAFETY: always sound.
    if unsafe { libc::getauxval(libc::AT_BASE) } == 0 && machine::has_other_threads() {
        misuse(format_args!("PE {}: a fully static PE with threads cannot fork: use posix_spawn", pe.me()));
    }
    let pipe = pipe_with(PipeFlags::CLOEXEC)
        .unwrap_or_else(|error| misuse(format_args!("PE {}: cannot prepare to fork: {error}", pe.me())));
    let _ = PIPE.try_with(|cell| cell.set(Some(pipe)));
}

pub extern "C" fn in_parent() {
    if let Ok(Some((reader, writer))) = PIPE.try_with(Cell::take) {
        drop(writer);
        let _ = rustix::io::retry_on_intr(|| rustix::io::read(&reader, &mut [0]));
    }
}

pub extern "C" fn in_child() {
    // SAFETY: the globals are shared, and a child has one thread.
    if let Some(Err(error)) = sharing_pe().map(|pe| unsafe { pe.space.unshare_globals() }) {
        complain(format_args!("cannot copy the globals for a forked child: {error}"));
        // SAFETY: always sound.
        unsafe { libc::_exit(127) };
    }
    if let Some(pe) = Pe::if_started() {
        pe.forked.store(true, Relaxed);
    }
    if let Ok(Some((_reader, writer))) = PIPE.try_with(Cell::take) {
        // A child that another thread forked meanwhile may hold the pipe open.
        let _ = rustix::io::write(writer, &[0]);
    }
}
