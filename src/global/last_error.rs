//! Each thread's last error, recorded in a way that is safe in a signal handler.
//!
//! It lies in the thread's slot, which a thread takes at its first failure. Recording makes no system call.

use std::ffi::{CStr, c_char};
use std::fmt;
use std::path::Path;

use crate::segment::{Message, set_errno, this_thread};
use crate::{Error, OpenError};

/// Sets `errno`, and passes this thread's message and id to `write`.
fn record(errno: i32, write: impl FnOnce(&Message, u32)) {
    if let Some(slot) = this_thread::claim_slot() {
        write(this_thread::message(slot), this_thread::id());
    }
    set_errno(errno);
}

/// Sets `errno` and [`shm_last_error`], as a failing `shm_*` function does. It is for layers that
/// offer a heap to C, and is safe in a signal handler.
#[cold]
pub fn report_error(error: Error) {
    record(error.errno(), |message, thread| message.set(thread, error.message()));
}

/// As [`report_error`], with any `errno` and a text that is cut off after [`Message::MAX_LEN`] bytes.
/// It is safe in a signal handler if the arguments are numbers and strings.
#[cold]
pub(crate) fn report_formatted(errno: i32, text: fmt::Arguments<'_>) {
    record(errno, |message, thread| message.format(thread, text));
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

/// As [`report_error`], with any `errno` and text. A text of over 255 bytes is shortened in the middle.
#[cold]
pub fn report_error_text(errno: i32, text: &str) {
    const GAP: &str = "...";
    // It is a long path that gives way, so that the cause after it stays.
    const HEAD: usize = Message::MAX_LEN / 4;
    const TAIL: usize = Message::MAX_LEN - HEAD - GAP.len();
    if text.len() <= Message::MAX_LEN {
        return report_formatted(errno, format_args!("{text}"));
    }
    let boundary = |at: &usize| text.is_char_boundary(*at);
    let head = (0..=HEAD).rfind(boundary).unwrap_or(0);
    let tail = (text.len() - TAIL..).find(boundary).unwrap_or(text.len());
    report_formatted(errno, format_args!("{}{GAP}{}", &text[..head], &text[tail..]));
}

/// The message of this thread's last failure, or an empty one, as C sees it. It is valid until the
/// thread's next failure or its end.
pub fn last_error_ptr() -> *const c_char {
    this_thread::slot()
        .and_then(|slot| this_thread::message(slot).get(this_thread::id()))
        .unwrap_or(c"".as_ptr())
}

/// The cause of this thread's last failed `shm_*` or `ptr_*` call, in words, or an empty string.
/// Like `errno`, it is not cleared by a call that succeeds.
///
/// ```
/// assert!(shm_alloc::shm_malloc(1).is_null());
/// assert!(shm_alloc::shm_last_error().contains("shm_init"));
/// ```
pub fn shm_last_error() -> String {
    // SAFETY: it points to a constant or to this thread's buffer, and both end with a zero.
    unsafe { CStr::from_ptr(last_error_ptr()) }.to_string_lossy().into_owned()
}
