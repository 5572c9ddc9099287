//! Asking `/proc` who has a heap's file mapped, where no lock can say. In doubt, a process has.
//!
//! It allocates nothing, since any allocation from the heap may probe.

use std::ffi::CStr;
use std::mem::MaybeUninit;

use rustix::fs::{self, Mode, OFlags, RawDir};
use rustix::path::DecInt;
use rustix::process::getpid;

use super::file::{HeapFile, join};

/// Whether the process with this pid in this pid namespace may have `file` mapped. In another namespace
/// its pid means nothing here, so any process of that namespace that can be seen from here counts.
pub fn may_map(file: &HeapFile, namespace: u64, pid: u32, is_neighbour: bool) -> bool {
    // After a file was copied up, `fstat` may give another inode number than the maps show.
    let may_map = |name: &[u8]| shows(b"thread-self", file) != Some(true) || shows(name, file) != Some(false);
    if is_neighbour {
        return !has_own_pids() || may_map(DecInt::new(pid).as_bytes());
    }
    let Ok(all) = fs::open(c"/proc", OFlags::RDONLY | OFlags::CLOEXEC | OFlags::DIRECTORY, Mode::empty())
    else {
        return false;
    };
    let mut buffer = [MaybeUninit::uninit(); 512];
    let mut entries = RawDir::new(all, &mut buffer);
    while let Some(Ok(entry)) = entries.next() {
        let name = entry.file_name().to_bytes();
        let is_inside = in_proc(name, b"/ns/pid", |path| fs::stat(path).ok())
            .is_some_and(|found| found.st_ino == namespace);
        if is_inside && may_map(name) {
            return true;
        }
    }
    false
}

fn in_proc<T>(process: &[u8], rest: &[u8], look: impl FnOnce(&CStr) -> Option<T>) -> Option<T> {
    look(join(&mut [0; 64], [b"/proc/", process, rest])?)
}

/// A `/proc` that belongs to another pid namespace has other numbers.
fn has_own_pids() -> bool {
    let mut buffer = [0; 32];
    let len = fs::readlinkat_raw(fs::CWD, c"/proc/self", &mut buffer[..]);
    len.is_ok_and(|len| buffer.get(..len) == Some(DecInt::new(getpid().as_raw_pid()).as_bytes()))
}

/// Whether the maps of a process have the file's inode number, or `None` if they do not say.
fn shows(process: &[u8], file: &HeapFile) -> Option<bool> {
    let (mut pattern, mut buffer) = ([0; 32], [0; 512]);
    let pattern = join(&mut pattern, [b" ", DecInt::new(file.inode()).as_bytes(), b" "])?.to_bytes();
    let maps = in_proc(process, b"/maps", |path| {
        fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok()
    })?;
    let (mut matched, mut is_empty) = (0, true);
    loop {
        let len = rustix::io::retry_on_intr(|| rustix::io::read(&maps, &mut buffer[..])).ok()?;
        for &byte in buffer.iter().take(len) {
            matched = if pattern.get(matched) == Some(&byte) { matched + 1 } else { (byte == b' ').into() };
            if matched == pattern.len() {
                return Some(true);
            }
        }
        if len == 0 {
            // The maps are those of the main thread, and are empty once that has ended. The folder of the
            // threads has two links of its own, and one for each thread, that one included.
            let is_alone = || {
                in_proc(process, b"/task", |path| fs::stat(path).ok())
                    .is_some_and(|threads| threads.st_nlink <= 3)
            };
            return (!is_empty || is_alone()).then_some(false);
        }
        is_empty = false;
    }
}
