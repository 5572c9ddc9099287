//! Lines of output, each built on the stack and sent in one write, so that they never interleave.

use std::ffi::{CStr, c_char, c_int};
use std::fmt;
use std::io::{Cursor, Write};

use shm_alloc_compat::errno;

/// Longer file names lose their start.
const LONGEST_NAME: usize = 512;

/// Where a call was made. Without `-DVMFL` the file is empty.
#[derive(Clone, Copy, Default)]
pub struct Site<'a> {
    pub file: &'a [u8],
    pub line: u32,
}

impl Site<'_> {
    /// As a reference, it costs a fast path nothing to pass on.
    pub const UNKNOWN: &'static Site<'static> = &Site { file: &[], line: 0 };

    /// # Safety
    /// `file` is null, or a C string that outlives the result.
    pub unsafe fn new(file: *const c_char, line: c_int) -> Self {
        // SAFETY: by this function's contract.
        let name = if file.is_null() { &[] } else { unsafe { CStr::from_ptr(file) }.to_bytes() };
        Self { file: &name[name.len().saturating_sub(LONGEST_NAME)..], line: line as u32 }
    }
}

/// Shows bytes that should be text.
pub struct Text<'a>(pub &'a [u8]);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .utf8_chunks()
            .try_for_each(|chunk| write!(f, "{}{}", chunk.valid(), chunk.invalid().escape_ascii()))
    }
}

/// Writes `text` and a newline, and says whether that worked. `errno` stays.
pub fn print(fd: c_int, text: fmt::Arguments<'_>) -> bool {
    let mut buffer = [b'\n'; 2 * LONGEST_NAME];
    let mut cursor = Cursor::new(&mut buffer[..2 * LONGEST_NAME - 1]);
    let _ = cursor.write_fmt(text);
    let len = cursor.position() as usize;
    let mut rest = &buffer[..=len];
    errno::preserved(|| {
        while !rest.is_empty() {
            // SAFETY: `rest` is readable.
            match unsafe { libc::write(fd, rest.as_ptr().cast(), rest.len()) } {
                written @ 1.. => rest = &rest[written as usize..],
                -1 if errno::get() == libc::EINTR => {}
                _ => return false,
            }
        }
        true
    })
}
