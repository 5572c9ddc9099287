//! Reserving and releasing the space of a heap's file.

use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::fs::{self, FallocateFlags, SeekFrom};
use rustix::io::{Errno, Result};

use super::HeapFile;

/// `struct fiemap` with room for one `struct fiemap_extent`.
#[derive(Default)]
#[repr(C)]
struct ExtentQuery {
    start: u64,
    len: u64,
    flags: u32,
    found: u32,
    room: u32,
    _reserved: u32,
    extent_start: u64,
    _physical: u64,
    extent_len: u64,
    _reserved_words: [u64; 2],
    extent_flags: u32,
    _reserved_halves: [u32; 3],
}

const FS_IOC_FIEMAP: rustix::ioctl::Opcode = rustix::ioctl::opcode::read_write::<[u64; 4]>(b'f', 11);
const FIEMAP_EXTENT_SHARED: u32 = 0x2000;

/// Whether the file system has blocks of the file's own for all of `range`.
fn is_allocated(fd: BorrowedFd<'_>, mut range: Range<u64>) -> bool {
    while !range.is_empty() {
        let mut query =
            ExtentQuery { start: range.start, len: range.end - range.start, room: 1, ..Default::default() };
        // SAFETY: the call fills no more extents than the query has room for.
        let is_answered = unsafe { libc::ioctl(fd.as_raw_fd(), FS_IOC_FIEMAP as _, &raw mut query) } == 0;
        let extent = query.extent_start..query.extent_start.saturating_add(query.extent_len);
        if !is_answered
            || query.found == 0
            || !extent.contains(&range.start)
            || query.extent_flags & FIEMAP_EXTENT_SHARED != 0
        {
            return false;
        }
        range.start = extent.end;
    }
    true
}

impl HeapFile {
    /// The space that the file takes.
    pub fn resident_bytes(&self) -> Option<u64> {
        Some(fs::fstat(self.fd()?).ok()?.st_blocks as u64 * 512)
    }

    /// The free space on the file system, or all the machine's memory if that sets no limit.
    pub fn room(&self) -> Option<u64> {
        let stat = fs::fstatfs(self.fd()?).ok()?;
        let on_file_system = (stat.f_blocks != 0).then(|| stat.f_bfree.saturating_mul(stat.f_bsize as u64));
        let in_memory = self.is_in_memory().then(super::machine_memory).flatten();
        on_file_system.into_iter().chain(in_memory).min()
    }

    /// Gives `range` backing. A signal undoes a call that it interrupts, so the pieces shrink
    /// until they fit between the signals of even a fast timer.
    pub fn allocate(&self, range: Range<u64>, page: u64) -> Result<()> {
        let (fd, mut range) =
            (self.fd().ok_or(Errno::BADF)?, self.position(range.start)..self.position(range.end));
        let mut piece = 2 << 20;
        while !range.is_empty() {
            let len = (range.end - range.start).min(piece);
            match fs::fallocate(fd, FallocateFlags::KEEP_SIZE, range.start, len) {
                Ok(()) => range.start += len,
                // A full XFS refuses even a range that has its blocks.
                Err(Errno::NOSPC | Errno::DQUOT) if is_allocated(fd, range.start..range.start + len) => {
                    range.start += len
                }
                Err(Errno::INTR) => piece = (len / 2 / page * page).max(page),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Gives backing to the page at `at`, and returns whether that took space, or may have.
    pub fn was_hole(&self, at: u64) -> bool {
        let (before, page) = (self.resident_bytes(), super::page_size() as u64);
        self.allocate(at..at + page, page).map_or_else(
            |error| matches!(error, Errno::NOSPC | Errno::DQUOT),
            |()| self.resident_bytes() != before,
        )
    }

    pub fn punch(&self, range: Range<u64>) -> Result<()> {
        let (fd, flags) =
            (self.fd().ok_or(Errno::BADF)?, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE);
        rustix::io::retry_on_intr(|| {
            fs::fallocate(fd, flags, self.position(range.start), range.end - range.start)
        })
    }

    /// The first position from `from` on whose page has been touched.
    pub fn next_touched(&self, from: u64) -> Option<u64> {
        Some(fs::seek(self.fd()?, SeekFrom::Data(self.position(from))).ok()? - self.position(0))
    }
}
