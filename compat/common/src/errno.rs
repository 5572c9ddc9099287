//! The calling thread's `errno`.

/// Its value.
pub fn get() -> i32 {
    // SAFETY: the C library gives each thread a valid location.
    unsafe { *libc::__errno_location() }
}

/// Sets it.
pub fn set(code: i32) {
    // SAFETY: as in `get`.
    unsafe { *libc::__errno_location() = code }
}

/// Runs `work`, and undoes what that did to `errno`.
pub fn preserved<T>(work: impl FnOnce() -> T) -> T {
    let before = get();
    let result = work();
    set(before);
    result
}
