//! The log that `mmtrace` starts, in the lines that glibc's `mtrace` script reads.

use std::ffi::OsString;
use std::fmt::Arguments;
use std::fs::File;
use std::io::Write;
use std::ptr::NonNull;
use std::sync::OnceLock;

static LOG: OnceLock<File> = OnceLock::new();

/// The file to write, unless the program has more privilege than whoever set its environment.
fn path() -> Option<OsString> {
    // SAFETY: a query without pointers.
    std::env::var_os("MALLOC_TRACE").filter(|_| unsafe { libc::getauxval(libc::AT_SECURE) } == 0)
}

pub fn start() {
    if LOG.get().is_none()
        && let Some(file) = path().and_then(|path| File::create(path).ok())
        && let Ok(()) = LOG.set(file)
    {
        log(format_args!("= Start"));
    }
}

/// One write for each line, so that those of several threads do not mix.
#[cold]
fn log(text: Arguments<'_>) {
    let mut line = std::io::Cursor::new([0; 96]);
    if let (Some(mut file), Ok(())) = (LOG.get(), writeln!(line, "{text}")) {
        let _ = file.write_all(&line.get_ref()[..line.position() as usize]);
    }
}

#[inline(always)]
pub fn allocated(block: NonNull<u8>, size: usize) {
    if LOG.get().is_some() {
        log(format_args!("+ {block:p} {size:#x}"));
    }
}

#[inline(always)]
pub fn freeing(block: NonNull<u8>) {
    if LOG.get().is_some() {
        log(format_args!("- {block:p}"));
    }
}

pub fn resized(old: NonNull<u8>, new: NonNull<u8>, size: usize) {
    if LOG.get().is_some() {
        log(format_args!("< {old:p}\n> {new:p} {size:#x}"));
    }
}
