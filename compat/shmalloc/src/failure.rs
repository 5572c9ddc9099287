//! The ways in which a PE stops short.

use std::fmt::Display;
use std::io::{self, Write};

/// Prints a line in one write, so that the lines of several PEs do not mix.
pub fn complain(message: impl Display) {
    let _ = io::stderr().write_all(format!("shmalloc: {message}\n").as_bytes());
}

/// Writes out what the program has printed.
pub fn flush_streams() {
    // SAFETY: null means every stream.
    unsafe { libc::fflush(std::ptr::null_mut()) };
}

/// Leaves a job that cannot go on. Exit handlers do not run, since they may count on other PEs.
pub fn quit() -> ! {
    flush_streams();
    // SAFETY: always sound.
    unsafe { libc::_exit(1) }
}

/// Stops at a fault of the program, where a debugger can see it.
#[cold]
pub fn misuse(message: impl Display) -> ! {
    flush_streams();
    complain(message);
    std::process::abort()
}

/// For `map_err`: says what the failed call was for.
pub fn cannot<E: Display>(purpose: impl Display) -> impl FnOnce(E) -> String {
    move |error| format!("cannot {purpose}: {error}")
}
