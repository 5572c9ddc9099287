//! A thread's last message: a constant, or a short text that is formatted without `malloc`.

use std::ffi::{CStr, c_char};
use std::fmt::{self, Write};
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicU32, AtomicU64, compiler_fence};

/// Only one thread and its signal handlers use a message at a time, so the orderings here restrain
/// just the compiler. Each method takes that thread's id, because a thread may come by a message
/// that its last user never cleared.
pub struct Message {
    /// The id of the thread that wrote it, or 0.
    author: AtomicU32,
    /// Counts texts, so that a writer notices a signal handler that wrote one in between.
    writes: AtomicU32,
    /// A constant or `buffer`, unless `author` is 0.
    text: AtomicPtr<c_char>,
    /// What a fuller text can be made of if anyone asks, or 0. Any new text clears it.
    note: AtomicU64,
    /// The last byte stays zero.
    buffer: [AtomicU8; Self::MAX_LEN + 1],
}

impl Message {
    /// The bytes of a formatted text. The rest is cut off.
    pub const MAX_LEN: usize = 255;

    pub const fn new() -> Self {
        Self {
            author: AtomicU32::new(0),
            writes: AtomicU32::new(0),
            text: AtomicPtr::new(null_mut()),
            note: AtomicU64::new(0),
            buffer: [const { AtomicU8::new(0) }; Self::MAX_LEN + 1],
        }
    }

    /// The C string that `thread` wrote last, if it wrote any.
    pub fn get(&self, thread: u32) -> Option<*const c_char> {
        // Acquire: pairs with `publish`.
        (self.author.load(Acquire) == thread).then(|| self.text.load(Acquire).cast_const())
    }

    pub fn set(&self, thread: u32, text: &'static CStr) {
        self.publish(thread, text.as_ptr());
    }

    /// As `set`, with a `note` that is not 0.
    pub fn set_with_note(&self, thread: u32, text: &'static CStr, note: u64) {
        self.set(thread, text);
        // Release: pairs with `note`.
        self.note.store(note, Release);
    }

    /// The note that goes with the text that `thread` wrote last.
    pub fn note(&self, thread: u32) -> Option<u64> {
        // Acquire: pairs with `set_with_note`.
        self.get(thread).map(|_| self.note.load(Acquire)).filter(|&note| note != 0)
    }

    /// It is safe in a signal handler if formatting the arguments is, as for numbers and strings.
    pub fn format(&self, thread: u32, text: fmt::Arguments<'_>) {
        let mut line = Line { bytes: [0; Self::MAX_LEN + 1], len: 0 };
        // An error only says that the text was cut off.
        let _ = line.write_fmt(text);
        loop {
            let write = self.writes.load(Relaxed).wrapping_add(1);
            self.writes.store(write, Relaxed);
            // A handler that only reads finds no text instead of half of one.
            self.set(thread, c"");
            // SeqCst, both: a handler that runs during the copy does so between the uses of `writes`.
            compiler_fence(SeqCst);
            self.buffer.iter().zip(&line.bytes[..=line.len]).for_each(|(to, &from)| to.store(from, Relaxed));
            compiler_fence(SeqCst);
            if self.writes.load(Relaxed) == write {
                return self.publish(thread, self.buffer.as_ptr().cast());
            }
        }
    }

    fn publish(&self, thread: u32, text: *const c_char) {
        // Relaxed: the stores below order it.
        self.note.store(0, Relaxed);
        // Release, both: pair with `get`.
        self.text.store(text.cast_mut(), Release);
        self.author.store(thread, Release);
    }

    pub fn clear(&self) {
        // Relaxed: giving up the slot orders it. The test keeps an unused message's page unused.
        if self.author.load(Relaxed) != 0 {
            self.author.store(0, Relaxed);
        }
    }
}

/// Whole characters other than NUL, and then zeros.
struct Line {
    bytes: [u8; Message::MAX_LEN + 1],
    len: usize,
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for part in text.split('\0') {
            let room = Message::MAX_LEN - self.len;
            let len = (0..=part.len().min(room)).rfind(|&len| part.is_char_boundary(len)).unwrap_or(0);
            self.bytes[self.len..][..len].copy_from_slice(&part.as_bytes()[..len]);
            self.len += len;
            if len < part.len() {
                return Err(fmt::Error);
            }
        }
        Ok(())
    }
}
