//! The symmetric address space: where each PE's heap and globals are, in the file and in this process.

use std::io;
use std::ops::Range;
use std::ptr::NonNull;

use rustix::mm;

use crate::failure::cannot;
use crate::file::JobFile;
use crate::image::Image;
use crate::machine;
use crate::meeting::{Call, Meeting, TABLE_END};

/// Offsets per byte of symmetric size. The core rounds blocks up to powers of two, its largest is
/// under half of its offsets, and a block that is resized exists twice for a moment.
const ROOMINESS: usize = 8;
/// From enough for large alignments in a small heap, to the core's largest heap.
const SPANS: Range<usize> = 256 << 20..1 << 40;
/// Neighbouring addresses to try for the heap.
const ATTEMPTS: usize = 64;

pub struct Space {
    pub file: JobFile,
    /// This PE's heap. The address is the same on all, and a multiple of `span`.
    pub base: *mut u8,
    /// The length of a heap in offsets, a power of two.
    pub span: usize,
    image: Image,
    /// The books, and then every PE's part.
    window: *mut u8,
    /// The length of a PE's part.
    stride: usize,
    me: usize,
    pes: usize,
}

// SAFETY: the pointers are addresses of mappings that last as long as the process.
unsafe impl Send for Space {}
// SAFETY: as for `Send`.
unsafe impl Sync for Space {}

impl Space {
    /// Collective: lays out heaps of `size` bytes, and makes this PE's globals reachable.
    ///
    /// # Safety
    /// No other thread writes to a global of the executable meanwhile.
    pub unsafe fn new(meeting: &Meeting, file: JobFile, size: usize) -> Result<Self, String> {
        let (me, pes, image) = (meeting.me, meeting.job.pes(), Image::of_executable());
        if meeting.agree(Call::Start { size, globals: image.bytes() }).is_err() {
            return Err("the PEs differ in their program or in their symmetric size".into());
        }
        let span = (size.next_power_of_two() * ROOMINESS).clamp(SPANS.start, SPANS.end);
        let stride = span + image.bytes();
        let end = TABLE_END + span + pes * stride;
        let purpose = format!("map {} MiB of addresses for a symmetric size of {size} bytes", end >> 20);
        file.extend(end).map_err(cannot(&purpose))?;
        let heap = TABLE_END + span + me * stride;
        let base = map_alike(meeting, &file, heap..heap + span).map_err(cannot(&purpose))?;
        let window = file.map(TABLE_END..end, None).map_err(cannot(&purpose))?;
        let space = Self { file, base, span, image, window, stride, me, pes };
        // SAFETY: by this function's contract.
        unsafe { space.share_globals() }.map_err(cannot("share the program's globals"))?;
        Ok(space)
    }

    /// Whether the globals lie in the file. A lone PE leaves them where they are.
    pub fn shares_globals(&self) -> bool {
        self.pes > 1
    }

    /// # Safety
    /// As for [`new`](Self::new).
    unsafe fn share_globals(&self) -> io::Result<()> {
        if !self.shares_globals() {
            return Ok(());
        }
        let globals = self.in_file(self.span..self.stride);
        if machine::accounts_strictly() {
            self.file.reserve(globals.clone())?;
        }
        // SAFETY: that range is new, and this is its place in the window.
        unsafe { self.image.share(&self.file, globals.start, self.in_window(self.me, self.span)) }
    }

    /// Gives a forked child globals of its own.
    ///
    /// # Safety
    /// The globals are shared, and the process has one thread.
    pub unsafe fn unshare_globals(&self) -> io::Result<()> {
        // SAFETY: by this function's contract.
        unsafe { self.image.unshare(&self.file, self.in_file(self.span..self.stride).start) }
    }

    /// The memory for the core's heap.
    pub fn books(&self) -> NonNull<[u8]> {
        NonNull::slice_from_raw_parts(NonNull::new(self.window).expect("a mapping"), self.span)
    }

    /// The positions in the file of some offsets in this PE's part.
    pub fn in_file(&self, offsets: Range<usize>) -> Range<usize> {
        let part = TABLE_END + self.span + self.me * self.stride;
        part + offsets.start..part + offsets.end
    }

    #[inline]
    fn in_window(&self, pe: usize, offset: usize) -> *mut u8 {
        self.window.wrapping_add(self.span + pe * self.stride + offset)
    }

    /// Where the `len` bytes at `local` lie in the heap.
    #[inline]
    pub fn offset_in_heap(&self, local: *const u8, len: usize) -> Option<usize> {
        Some(local.addr().wrapping_sub(self.base.addr()))
            .filter(|&offset| offset < self.span && len <= self.span - offset)
    }

    /// Where this process reaches what `pe` has in the place of the `len` bytes at `local`.
    #[inline]
    pub fn locate(&self, local: *const u8, len: usize, pe: usize) -> Option<*mut u8> {
        let global = || Some(self.span + self.image.offset_of(local.addr(), len)?);
        let offset = self.offset_in_heap(local, len).or_else(global).filter(|_| pe < self.pes)?;
        Some(if pe == self.me { local.cast_mut() } else { self.in_window(pe, offset) })
    }

    /// A symmetric address in a form that is the same on every PE, wherever each has its executable.
    #[inline]
    pub fn portable(&self, local: *const u8) -> usize {
        self.offset_in_heap(local, 0)
            .unwrap_or_else(|| self.span.wrapping_add(local.addr().wrapping_sub(self.image.start())))
    }

    /// The reverse of [`portable`](Self::portable).
    #[inline]
    pub fn local(&self, portable: usize) -> *mut u8 {
        match portable.checked_sub(self.span) {
            None => self.base.wrapping_add(portable),
            Some(offset) => std::ptr::with_exposed_provenance_mut(self.image.start().wrapping_add(offset)),
        }
    }

    /// As [`locate`](Self::locate), for reading only. Constants are the same on every PE.
    #[inline]
    pub fn locate_source(&self, local: *const u8, len: usize, pe: usize) -> Option<*mut u8> {
        let constant =
            || (pe < self.pes && self.image.contains(local.addr(), len)).then_some(local.cast_mut());
        self.locate(local, len, pe).or_else(constant)
    }
}

/// Collective: maps each PE's `range`, a power of two in length, at one address aligned to that.
fn map_alike(meeting: &Meeting, file: &JobFile, range: Range<usize>) -> io::Result<*mut u8> {
    let len = range.len();
    // Halfway up to the stack lies far from executables and from what the kernel places.
    let middle = meeting.highest((&raw const len).addr() / 2) / len;
    let mut error = io::Error::other("no address is vacant on all PEs");
    // ThreadSanitizer keeps all of that for itself, and leaves the lowest addresses.
    let lower = (1..=middle.max(1).ilog2()).map(|halvings| middle >> halvings);
    for slot in (1..=middle).rev().take(ATTEMPTS).chain(lower) {
        let mapped = file.map(range.clone(), Some(slot * len));
        match (meeting.all(mapped.is_ok()), mapped) {
            (true, mapped) => return mapped,
            // SAFETY: the mapping is new and unused.
            (false, Ok(start)) => unsafe { mm::munmap(start.cast(), len) }?,
            (false, Err(failure)) => error = failure,
        }
    }
    Err(error)
}
