//! The calling thread's `errno`.

/// Runs code that calls into libc, and puts `errno` back. rustix does so too on some processors, and
/// in any program that turns on its `use-libc` feature.
pub fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: libc gives each thread its own valid `errno`.
    let saved = unsafe { *libc::__errno_location() };
    let result = work();
    set_errno(saved);
    result
}

pub fn set_errno(code: i32) {
    // SAFETY: libc gives each thread its own valid `errno`.
    unsafe { *libc::__errno_location() = code }
}
