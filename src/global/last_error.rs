//! Each thread's last error, recorded in a way that is safe in a signal handler.
//!
//! It lies in the thread's slot, which a thread takes at its first failure. Recording makes no system call.
//!
//! A full heap that serves as a cache refuses all the time, and nobody reads why. So such a refusal only
//! leaves a note of its request, from which the first reader makes the text.

use std::ffi::{CStr, c_char};
use std::fmt;
use std::path::Path;

use super::{opening, with_opening};
use crate::segment::{Message, set_errno, this_thread};
use crate::{Error, Heap, OpenError};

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

/// A request that found no free block, in one word so that no signal handler sees half of it.
/// Bits 0-40 `size`, 41-46 the order of `align`, 47-62 `opening`, and 63 is set.
struct Note {
    size: u64,
    align: u64,
    opening: u16,
}

impl Note {
    const SIZE: u64 = (1 << 41) - 1;

    fn pack(&self) -> u64 {
        let order = u64::from(self.align.trailing_zeros() & 63);
        self.size.min(Self::SIZE) | order << 41 | u64::from(self.opening) << 47 | 1 << 63
    }

    fn unpack(word: u64) -> Self {
        Self { size: word & Self::SIZE, align: 1 << (word >> 41 & 63), opening: (word >> 47) as u16 }
    }
}

/// As [`report_error`], for a request of `size` bytes. If it was refused for its size, the message is that of
/// [`Heap::explain`].
#[cold]
pub fn report_refusal_by(heap: &Heap, error: Error, size: usize) {
    match Heap::global().is_some_and(|global| std::ptr::eq(global, heap)) {
        true => report_aligned_refusal(error, size, 1),
        false => report_formatted(error.errno(), format_args!("{}", heap.explain(error, size))),
    }
}

#[cold]
pub(super) fn report_aligned_refusal(error: Error, size: usize, align: usize) {
    let (size, align) = (size as u64, align as u64);
    match (error, Heap::global()) {
        (Error::OutOfMemory, _) => {
            let note = Note { size, align, opening: opening() }.pack();
            record(error.errno(), |message, thread| message.set_with_note(thread, error.message(), note));
        }
        (Error::TooLarge | Error::NoSpace, Some(heap)) => {
            report_formatted(error.errno(), format_args!("{}", heap.explain_aligned(error, size, align)));
        }
        _ => report_error(error),
    }
}

/// Turns a note into text. If another thread has closed the heap, the size is all that is known.
#[cold]
#[inline(never)]
fn write_out(message: &Message, thread: u32, Note { size, align, opening }: Note) {
    let error = Error::OutOfMemory;
    match with_opening(opening, |heap| heap.explain_aligned(error, size, align)) {
        Some(refusal) => message.format(thread, format_args!("{refusal}")),
        None => {
            let cause = error.message().to_str().unwrap_or_default();
            message.format(thread, format_args!("{cause} (asked for {size} bytes)"));
        }
    }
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
    let text = this_thread::slot().and_then(|slot| {
        let (message, thread) = (this_thread::message(slot), this_thread::id());
        if let Some(note) = message.note(thread) {
            write_out(message, thread, Note::unpack(note));
        }
        message.get(thread)
    });
    text.unwrap_or(c"".as_ptr())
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
