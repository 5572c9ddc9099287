//! Failures, and the calling thread's error text.

use std::cell::RefCell;
use std::ffi::{CStr, c_char};
use std::io::Write;

use shm_alloc_compat::errno;

pub const ALLOC: u32 = 1;
pub const CORE: u32 = 2;
const SYSTEM: u32 = 4;

const LONGEST: usize = 1024;

thread_local! {
    static TEXT: RefCell<Option<[u8; LONGEST + 1]>> = const { RefCell::new(None) };
}

#[derive(Clone, Copy)]
pub struct Failure {
    kind: u32,
    text: &'static str,
    code: i32,
}

pub const OUT_OF_MEMORY: Failure = Failure { kind: ALLOC, text: "out of memory", code: libc::ENOMEM };
pub const NOT_A_BLOCK: Failure =
    Failure { kind: ALLOC, text: "not a live block of this pool", code: libc::EINVAL };

impl Failure {
    /// A failure whose text ends with the meaning of `code`.
    pub fn system(kind: u32, text: &'static str, code: i32) -> Self {
        Self { kind: kind | SYSTEM, text, code }
    }

    /// For `map_err` on a system call.
    pub fn of_call(text: &'static str) -> impl Fn(rustix::io::Errno) -> Self {
        move |errno| Self::system(CORE, text, errno.raw_os_error())
    }

    #[cold]
    fn report(self) {
        errno::set(self.code);
        set(self.kind, Some(self.text.as_bytes()));
    }
}

/// The value of a success. A failure becomes the thread's error.
#[inline(always)]
pub fn reported<T>(result: Result<T, Failure>) -> Option<T> {
    result.map_err(Failure::report).ok()
}

/// Sets the text, cut to fit, or clears it. A signal handler that interrupts this call sets none.
pub fn set(kind: u32, text: Option<&[u8]>) {
    let code = errno::get();
    TEXT.with(|slot| {
        let Ok(mut slot) = slot.try_borrow_mut() else { return };
        *slot = text.map(|text| compose(kind, text, code));
    });
    errno::set(code);
}

fn compose(kind: u32, text: &[u8], code: i32) -> [u8; LONGEST + 1] {
    let prefix: &[u8] = match (kind & ALLOC, kind & CORE) {
        (0, 0) => b"",
        (0, _) => b"mm:core: ",
        _ => b"mm:alloc: ",
    };
    let mut buffer = [0; LONGEST + 1];
    let mut rest = &mut buffer[..LONGEST];
    let mut append = |parts: &[&[u8]]| parts.iter().for_each(|part| drop(rest.write(part)));
    append(&[prefix, text]);
    if kind & SYSTEM != 0 && code != 0 {
        let mut meaning = [0u8; 128];
        // SAFETY: the buffer is longer than the length given.
        unsafe { libc::strerror_r(code, meaning.as_mut_ptr().cast(), meaning.len() - 1) };
        append(&[b" (", CStr::from_bytes_until_nul(&meaning).unwrap_or_default().to_bytes(), b")"]);
    }
    buffer
}

pub fn get() -> *mut c_char {
    TEXT.with(|slot| Some(slot.try_borrow_mut().ok()?.as_mut()?.as_mut_ptr().cast())).unwrap_or_default()
}
