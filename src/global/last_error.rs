//! Each thread's last error, recorded in a way that is safe in a signal handler.

use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use crate::segment::{ThreadTable, set_errno};
use crate::{Error, OpenError};

/// Per thread, the address of its message.
static MESSAGES: ThreadTable = ThreadTable::new();
/// Per thread, its kernel id when it failed: a new thread may inherit a finished one's entries.
static AUTHORS: ThreadTable = ThreadTable::new();

const TEXT_BYTES: usize = 1024;

thread_local! {
    /// The text of a message that is not a constant. It has no destructor, so it outlasts them all.
    static TEXT: Cell<[u8; TEXT_BYTES]> = const { Cell::new([0; TEXT_BYTES]) };
}

fn thread_id() -> u64 {
    rustix::thread::gettid().as_raw_pid() as u64
}

fn record(errno: i32, message: *const c_char) {
    if let (Some(entry), Some(author)) = (MESSAGES.entry(), AUTHORS.entry()) {
        // Relaxed: only this thread reads them.
        entry.value.store(message.expose_provenance() as u64, Relaxed);
        author.value.store(thread_id(), Relaxed);
    }
    set_errno(errno);
}

/// Sets `errno` and [`shm_last_error`], as a failing `shm_*` function does. It is for layers that
/// offer a heap to C, and is safe in a signal handler.
#[cold]
pub fn report_error(error: Error) {
    record(error.errno(), error.message().as_ptr());
}

/// As [`report_error`], for a failure to open `path`. It is not safe in a signal handler.
#[cold]
pub fn report_open_error(error: &OpenError, path: Option<&Path>) {
    let text = match (error, path) {
        (OpenError::NoFile | OpenError::Setting { .. }, _) | (_, None) => error.to_string(),
        (_, Some(path)) => format!("{}: {error}", path.display()),
    };
    report_error_text(error.errno(), &text);
}

/// As [`report_error`], with any `errno` and text. It is not safe in a signal handler.
#[cold]
pub fn report_error_text(errno: i32, text: &str) {
    const GAP: &str = "...";
    let mut bytes = [0; TEXT_BYTES];
    // A long path gives way in the middle, so that the cause after it stays.
    let half = (TEXT_BYTES - 1 - GAP.len()) / 2;
    let parts = match text.len() < TEXT_BYTES {
        true => [text, "", ""],
        false => {
            let boundary = |at: &usize| text.is_char_boundary(*at);
            let head = (0..=half).rev().find(boundary).unwrap_or(0);
            let tail = (text.len() - half..).find(boundary).unwrap_or(text.len());
            [&text[..head], GAP, &text[tail..]]
        }
    };
    let source = parts.into_iter().flat_map(str::bytes).filter(|&byte| byte != 0);
    bytes.iter_mut().zip(source).for_each(|(to, from)| *to = from);
    TEXT.with(|cell| {
        cell.set(bytes);
        record(errno, cell.as_ptr().cast());
    });
}

/// The message of this thread's last failure, or an empty one, as C sees it. It is valid until the
/// thread's next failure or its end.
pub fn last_error_ptr() -> *const c_char {
    match (MESSAGES.entry(), AUTHORS.entry()) {
        // Relaxed: only this thread writes them.
        (Some(entry), Some(author)) if author.value.load(Relaxed) == thread_id() => {
            std::ptr::with_exposed_provenance(entry.value.load(Relaxed) as usize)
        }
        _ => c"".as_ptr(),
    }
}

/// The cause of this thread's last failed `shm_*` or `ptr_*` call, in words, or an empty string.
/// Like `errno`, it is not cleared by a call that succeeds.
///
/// ```
/// assert!(shm_alloc::shm_malloc(1).is_null());
/// assert!(shm_alloc::shm_last_error().contains("shm_init"));
/// ```
pub fn shm_last_error() -> String {
    // SAFETY: it points to a constant or to this thread's `TEXT`, and both end with a zero.
    unsafe { CStr::from_ptr(last_error_ptr()) }.to_string_lossy().into_owned()
}
