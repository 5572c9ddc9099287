//! Opening a heap with options, and removing a heap's file.

use std::ffi::{c_char, c_int, c_void};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::ptr::NonNull;

use shm_alloc::ffi::report_open_error;
use shm_alloc::{Creation, Fit, Heap, OpenError, Options};

use crate::call::{fail, to_path};
use crate::handle::{Handle, on_any_heap};

const BACKING_PATH: u32 = 0;
const BACKING_FD: u32 = 1;
const BACKING_ANONYMOUS: u32 = 2;
const BACKING_PRIVATE: u32 = 3;
const BACKING_MEMORY: u32 = 4;

const CREATE_NEW: u32 = 1 << 0;
const OPEN_EXISTING: u32 = 1 << 1;
const READ_ONLY: u32 = 1 << 2;
const RECORDED_ADDRESS: u32 = 1 << 3;
const PREFAULT: u32 = 1 << 4;
const LOCK: u32 = 1 << 5;
const HUGE_PAGES: u32 = 1 << 6;
const NO_DUMP: u32 = 1 << 7;
const TIGHT_FIT: u32 = 1 << 8;
const POW2_FIT: u32 = 1 << 9;
const KNOWN_FLAGS: u32 = (1 << 10) - 1;

const FIT_POW2: c_int = 1;
const FIT_TIGHT: c_int = 2;

/// `struct shm_options`. Zero is the default of every field.
#[repr(C)]
struct CallerOptions {
    backing: u32,
    flags: u32,
    path: *const c_char,
    address: *mut c_void,
    size: u64,
    min_alloc: u64,
    max_alloc: u64,
    mode: u32,
    fd: c_int,
}

// Programs built against this release pass 56 bytes. If the struct grows, `shm_init_with` must go on
// accepting that size, and take the rest for zeros.
const _: () = assert!(size_of::<CallerOptions>() == 56);

impl CallerOptions {
    /// Why the options contradict themselves, if they do.
    fn flaw(&self) -> Option<&'static str> {
        [
            (self.flags & !KNOWN_FLAGS != 0, "an option flag is unknown to this version"),
            (
                self.flags & CREATE_NEW != 0 && self.flags & OPEN_EXISTING != 0,
                "SHM_OPT_CREATE_NEW excludes SHM_OPT_OPEN_EXISTING",
            ),
            (
                self.flags & TIGHT_FIT != 0 && self.flags & POW2_FIT != 0,
                "SHM_OPT_TIGHT_FIT excludes SHM_OPT_POW2_FIT",
            ),
            (self.backing > BACKING_MEMORY, "the backing is unknown to this version"),
            (self.backing == BACKING_FD && self.fd < 0, "the file descriptor is negative"),
            (self.backing == BACKING_MEMORY && self.address.is_null(), "the address of the memory is null"),
        ]
        .into_iter()
        .find_map(|(flawed, cause)| flawed.then_some(cause))
    }

    fn to_options(&self) -> Result<Options, OpenError> {
        let mut options = Options::from_env()?;
        let has = |flag: u32| self.flags & flag != 0;
        options
            .read_only(has(READ_ONLY))
            .recorded_address(has(RECORDED_ADDRESS))
            .prefault(has(PREFAULT))
            .lock(has(LOCK))
            .huge_pages(has(HUGE_PAGES))
            .exclude_from_dumps(has(NO_DUMP));
        type Setter = fn(&mut Options, u64) -> &mut Options;
        let settings: [(u64, Setter); 9] = [
            ((self.flags & CREATE_NEW).into(), |options, _| options.creation(Creation::CreateNew)),
            ((self.flags & OPEN_EXISTING).into(), |options, _| options.creation(Creation::OpenExisting)),
            ((self.flags & TIGHT_FIT).into(), |options, _| options.fit(Fit::Tight)),
            ((self.flags & POW2_FIT).into(), |options, _| options.fit(Fit::Pow2)),
            (self.size, Options::size),
            (self.min_alloc, Options::min_alloc),
            (self.max_alloc, Options::max_alloc),
            (self.mode.into(), |options, mode| options.mode(mode as u32)),
            (self.address.addr() as u64, |options, address| options.address(address as usize)),
        ];
        for (value, set) in settings.into_iter().filter(|&(value, _)| value != 0) {
            set(&mut options, value);
        }
        Ok(options)
    }

    /// # Safety
    /// The descriptor or memory that the backing names is as the header requires.
    unsafe fn open(&self, path: Option<&Path>) -> Result<Heap, OpenError> {
        let options = self.to_options()?;
        match (self.backing, NonNull::new(self.address.cast())) {
            // SAFETY: by this function's contract.
            (BACKING_FD, _) => options.open_fd(unsafe { BorrowedFd::borrow_raw(self.fd) }),
            (BACKING_ANONYMOUS, _) => options.anonymous(),
            (BACKING_PRIVATE, _) => options.private(),
            // SAFETY: by this function's contract.
            (BACKING_MEMORY, Some(start)) => unsafe {
                options.open_memory(NonNull::slice_from_raw_parts(start, self.size as usize))
            },
            _ => options.open(path.ok_or(OpenError::NoFile)?),
        }
    }
}

/// # Safety
/// `path` is null or a C string.
unsafe fn path_or_env(path: *const c_char) -> Option<PathBuf> {
    // SAFETY: by this function's contract.
    unsafe { to_path(path) }.map(Path::to_path_buf).or_else(shm_alloc::settings::file_from_env)
}

fn verdict<T>(result: Result<T, OpenError>, path: Option<&Path>) -> bool {
    result.inspect_err(|error| report_open_error(error, path)).is_ok()
}

/// # Safety
/// `options` is null, or points to `size` bytes that start with the options and outlive `'a`.
unsafe fn checked<'a>(options: *const CallerOptions, size: usize) -> Option<&'a CallerOptions> {
    if options.is_null() || size < size_of::<CallerOptions>() {
        fail(libc::EINVAL, "the options are null, or their size is not that of struct shm_options");
        return None;
    }
    // SAFETY: by this function's contract.
    let (given, bytes) = unsafe { (&*options, std::slice::from_raw_parts(options.cast::<u8>(), size)) };
    let newer = bytes[size_of::<CallerOptions>()..].iter().any(|&byte| byte != 0);
    let flaw = given.flaw().or(newer.then_some("an option is unknown to this version"));
    flaw.is_none_or(|cause| fail(libc::EINVAL, cause)).then_some(given)
}

/// Opens a heap, passes it to `keep`, and reports the failure of either.
///
/// # Safety
/// The path, descriptor and memory are null or as the header requires.
unsafe fn open<T>(given: &CallerOptions, keep: impl FnOnce(Heap) -> Result<T, OpenError>) -> Option<T> {
    // SAFETY: by this function's contract.
    unsafe {
        let path = (given.backing == BACKING_PATH).then(|| path_or_env(given.path)).flatten();
        given
            .open(path.as_deref())
            .and_then(keep)
            .inspect_err(|error| report_open_error(error, path.as_deref()))
            .ok()
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_init_with(options: *const CallerOptions, size: usize) -> bool {
    // SAFETY: the header asks for such options.
    let Some(given) = (unsafe { checked(options, size) }) else { return false };
    if Heap::global().is_some() {
        return verdict::<()>(Err(OpenError::AlreadyInitialized), None);
    }
    // SAFETY: as above.
    unsafe { open(given, Heap::into_global) }.is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_heap_open(options: *const CallerOptions, size: usize) -> Handle {
    // SAFETY: the header asks for such options.
    unsafe { checked(options, size).and_then(|given| open(given, |heap| Ok(Handle::open(heap)))) }
        .unwrap_or(Handle::NULL)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_heap_close(on: Handle) {
    // SAFETY: the header asks that nobody uses the heap any more.
    unsafe { on.close() }
}

#[unsafe(no_mangle)]
extern "C" fn shm_heap_global() -> Handle {
    Handle::global()
}

#[unsafe(no_mangle)]
extern "C" fn shm_was_created() -> bool {
    Heap::global().is_some_and(Heap::created)
}

#[unsafe(no_mangle)]
extern "C" fn shm_heap_was_created(on: Handle) -> bool {
    on.heap().is_some_and(Heap::created)
}

#[unsafe(no_mangle)]
extern "C" fn shm_get_fit() -> c_int {
    shm_alloc::shm_get_fit().map_or(0, |fit| if fit == Fit::Tight { FIT_TIGHT } else { FIT_POW2 })
}

on_any_heap!(
    shm_get_fd,
    fn shm_heap_get_fd(on: Handle) -> c_int {
        match on.with(|heap| Ok(heap.fd())) {
            Some(Some(fd)) => return fd.as_raw_fd(),
            Some(None) => _ = fail(libc::EBADF, "the heap has no file descriptor"),
            None => {}
        }
        -1
    }
);

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_remove(path: *const c_char, force: bool) -> bool {
    // SAFETY: the header requires null or a C string.
    let path = unsafe { path_or_env(path) };
    verdict(
        path.as_ref().ok_or(OpenError::NoFile).and_then(|path| Heap::remove(path, force)),
        path.as_deref(),
    )
}
