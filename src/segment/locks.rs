//! The byte-range locks on a heap's file. Nobody waits for one but at the gate: they are only looked at.

use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;

use super::file::HeapFile;
use super::keeping_errno;

/// Locked by every process that has prefaulted the heap. Tokens start at 1.
const PIN_BYTE: u64 = 0;
/// From here on, above all tokens, each byte is locked by a [`Reading`].
const READER_BYTES: u64 = 1 << 48;
/// This byte and the next, above those of the readers, are the gate's.
pub const GATE_BYTE: u64 = 1 << 49;

/// The heaps of one file start at multiples of this, and below `MAX_POSITION`.
pub const FILE_STRIDE: u64 = 2 << 20;
pub const MAX_POSITION: u64 = 8 << 40;

/// The byte of the file that stands for `byte` of the heap at `position`. Above the first heap's bytes, each
/// possible position has 2^40 of its own: a quarter each for tokens, readers and the gate. Two tokens that share
/// a byte there lie 2^38 attachments apart, and could only make a dead process look alive.
fn byte_in_file(position: u64, byte: u64) -> u64 {
    match position / FILE_STRIDE {
        0 => byte,
        place => (1 << 50) + (place << 40) + ((byte / READER_BYTES) << 38) + byte % (1 << 38),
    }
}

/// `fd` leads to `file`.
pub fn fcntl_lock(
    file: &HeapFile,
    fd: BorrowedFd<'_>,
    command: i32,
    kind: i32,
    bytes: Range<u64>,
) -> Result<libc::flock, Errno> {
    let [byte, last] = [bytes.start, bytes.end - 1].map(|byte| byte_in_file(file.position(0), byte));
    let len = last + 1 - byte;
    // SAFETY: all zeros is a valid `flock`.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = kind as libc::c_short;
    lock.l_whence = libc::SEEK_SET as libc::c_short;
    (lock.l_start, lock.l_len) = (byte as libc::off_t, len as libc::off_t);
    // SAFETY: the locking commands take a pointer to one `flock`.
    keeping_errno(|| match unsafe { libc::fcntl(fd.as_raw_fd(), command, &raw mut lock) } {
        0 => Ok(lock),
        _ => Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)),
    })
}

pub fn lock(file: &HeapFile, fd: BorrowedFd<'_>, byte: u64) -> bool {
    fcntl_lock(file, fd, libc::F_OFD_SETLK, libc::F_RDLCK, byte..byte + 1).is_ok()
}

/// `None` if the kernel would not say. The classic query sees the locks of every description, the
/// asking one included.
pub fn is_locked(file: &HeapFile, byte: u64, len: u64) -> Option<bool> {
    Some(
        i32::from(fcntl_lock(file, file.fd()?, libc::F_GETLK, libc::F_WRLCK, byte..byte + len).ok()?.l_type)
            != libc::F_UNLCK,
    )
}

pub fn is_pinned(file: &HeapFile) -> bool {
    is_locked(file, PIN_BYTE, 1) != Some(false)
}

/// Keeps trimming away from the side tables. It is a classic lock, which needs no right to write,
/// ends with its process, and is not inherited.
pub struct Reading<'a> {
    file: &'a HeapFile,
    byte: u64,
}

impl<'a> Reading<'a> {
    pub fn begin(file: &'a HeapFile) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        // Relaxed: readers in one process only need different bytes.
        let reading = Self { file, byte: READER_BYTES + u64::from(COUNT.fetch_add(1, Relaxed)) };
        reading.set(libc::F_RDLCK);
        reading
    }

    fn set(&self, kind: i32) {
        self.file
            .fd()
            .and_then(|fd| fcntl_lock(self.file, fd, libc::F_SETLK, kind, self.byte..self.byte + 1).ok());
    }
}

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        self.set(libc::F_UNLCK);
    }
}

/// The query of a description sees the classic locks of every process, the asking one included.
pub fn has_readers(file: &HeapFile) -> bool {
    let found = file.fd().and_then(|fd| {
        fcntl_lock(file, fd, libc::F_OFD_GETLK, libc::F_WRLCK, READER_BYTES..READER_BYTES + (1 << u32::BITS))
            .ok()
    });
    found.is_none_or(|lock| i32::from(lock.l_type) != libc::F_UNLCK)
}

impl HeapFile {
    /// Locks `token` for as long as this process or any forked child has the heap open.
    pub fn hold_shared_lock(&self, token: u64) {
        if lock(self, self.fresh_fd(), token) {
            self.shared_lock.store(token, Relaxed);
        }
    }

    /// Forbids trimming for as long as this process or any forked child has the heap open.
    pub fn forbid_trimming(&self) -> bool {
        lock(self, self.fresh_fd(), PIN_BYTE)
    }

    /// Whether anyone has the heap open for writing, or `None` if the kernel would not say.
    pub fn is_in_use(&self) -> Option<bool> {
        is_locked(self, PIN_BYTE + 1, READER_BYTES - 1)
    }
}
