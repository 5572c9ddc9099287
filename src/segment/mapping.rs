//! The address range of a heap. memmap2 cannot map at a chosen address, so this uses rustix.

use std::ffi::c_void;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustix::io::{Errno, Result};
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::core::{Layout, header};
use crate::shape::UNIT_ORDER;

/// Aligning further would only waste address space.
const MOST_ALIGNMENT_ORDER: u32 = 30;

pub fn page_size() -> usize {
    // SAFETY: a query with no arguments in memory.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Whether `madvise` does what it reports. One that accepts an advice which does not exist cannot be trusted.
pub fn heeds_advice() -> bool {
    // SAFETY: no kernel knows this advice, and the range is empty.
    super::keeping_errno(|| unsafe { libc::madvise(pointer(page_size()), 0, i32::MAX) != 0 })
}

/// Takes the fault of writing to each page of a range, whoever else is writing there.
///
/// # Safety
/// The range is writable, and consists of whole aligned words.
pub unsafe fn touch_pages(start: *mut u8, len: usize) {
    // The last word is for a range that does not start at a page.
    for at in (0..len).step_by(page_size()).chain(len.checked_sub(8)) {
        // SAFETY: an aligned word in the range.
        let word = unsafe { AtomicU64::from_ptr(start.add(at).cast()) };
        // Relaxed: exchanging it for itself is a write that changes nothing.
        let _ = word.fetch_update(Relaxed, Relaxed, |value| Some(std::hint::black_box(value)));
    }
}

/// Where a mapping goes.
#[derive(Clone, Copy, Debug)]
pub enum Address {
    /// Anywhere, with offset 0 aligned for the largest block.
    Any,
    /// At `start`. The first `replace` bytes are the caller's to overwrite; the rest must be vacant.
    At { start: usize, replace: usize },
}

/// What a mapping shows.
#[derive(Clone, Copy)]
pub enum Pages<'a> {
    /// A file, from this position on.
    File(BorrowedFd<'a>, u64),
    /// New pages, which a forked child shares.
    Shared,
    /// New pages, of which it gets a copy.
    Private,
}

pub struct Mapping {
    start: NonNull<u8>,
    len: usize,
    /// False for the caller's memory.
    owned: bool,
    pub page: u64,
}

// SAFETY: a mapping is only an address range, and any thread may unmap it.
unsafe impl Send for Mapping {}
// SAFETY: its shared methods make system calls and nothing else.
unsafe impl Sync for Mapping {}

fn pointer(address: usize) -> *mut c_void {
    std::ptr::with_exposed_provenance_mut(address)
}

/// Claims vacant address space: at `start`, or anywhere for 0.
fn claim(start: usize, len: usize) -> Result<usize> {
    let fixed = if start == 0 { MapFlags::empty() } else { MapFlags::FIXED_NOREPLACE };
    let flags = MapFlags::PRIVATE | MapFlags::NORESERVE | fixed;
    // SAFETY: without MAP_FIXED this replaces nothing.
    let got =
        unsafe { mm::mmap_anonymous(pointer(start), len, ProtFlags::empty(), flags) }?.expose_provenance();
    if start != 0 && got != start {
        // A kernel before 4.17 takes the address for a hint.
        // SAFETY: mapped just above.
        unsafe { unmap(got..got + len) };
        return Err(Errno::EXIST);
    }
    Ok(got)
}

/// # Safety
/// Nothing refers into `range`.
unsafe fn unmap(range: Range<usize>) {
    if !range.is_empty() {
        // SAFETY: by this function's contract.
        let _ = unsafe { mm::munmap(pointer(range.start), range.len()) };
    }
}

impl Mapping {
    /// The unit at offset 0 is never writable.
    ///
    /// # Safety
    /// Nothing refers into the bytes that `address` says to replace.
    pub unsafe fn new(layout: &Layout, address: Address, pages: Pages<'_>, writable: bool) -> Result<Self> {
        let (len, data) = (layout.len as usize, layout.data as usize);
        let (start, replace) = match address {
            Address::Any => {
                let align = 1usize << layout.geometry.max_order.clamp(UNIT_ORDER, MOST_ALIGNMENT_ORDER);
                let wide = claim(0, len + align)?;
                let start = (wide + data).next_multiple_of(align) - data;
                // SAFETY: the ends of what was claimed just above.
                unsafe {
                    unmap(wide..start);
                    unmap(start + len..wide + len + align);
                }
                (start, 0)
            }
            Address::At { start, replace } => {
                start.checked_add(len).ok_or(Errno::NOMEM)?;
                if replace < len {
                    claim(start + replace, len - replace)?;
                }
                (start, replace.min(len))
            }
        };
        let access = if writable { ProtFlags::READ | ProtFlags::WRITE } else { ProtFlags::READ };
        let private = MapFlags::PRIVATE | MapFlags::NORESERVE | MapFlags::FIXED;
        // SAFETY: each byte of the range was claimed above or given up by the caller.
        let mapped = unsafe {
            let (start, shared) = (pointer(start), MapFlags::SHARED | MapFlags::FIXED);
            match pages {
                Pages::File(fd, position) => mm::mmap(start, len, access, shared, fd, position),
                Pages::Shared => mm::mmap_anonymous(start, len, access, shared | MapFlags::NORESERVE),
                Pages::Private => mm::mmap_anonymous(start, len, access, private),
            }
        }
        // SAFETY: claimed above.
        .inspect_err(|_| unsafe { unmap(start + replace..start + len) })?;
        let mapping = Self {
            start: NonNull::new(mapped.cast()).ok_or(Errno::INVAL)?,
            len,
            owned: true,
            page: page_size() as u64,
        };
        // SAFETY: inside the new mapping, where no block lies.
        unsafe { mm::mmap_anonymous(pointer(start + data), 1 << UNIT_ORDER, ProtFlags::READ, private) }?;
        Ok(mapping)
    }

    /// Private pages of zeros, which take memory only as they are written.
    pub fn scratch(len: u64) -> Result<Self> {
        let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::NORESERVE);
        // SAFETY: without MAP_FIXED this replaces nothing.
        let start = unsafe { mm::mmap_anonymous(pointer(0), len as usize, access, flags) }?;
        let start = NonNull::new(start.cast()).ok_or(Errno::INVAL)?;
        Ok(Self { start, len: len as usize, owned: true, page: page_size() as u64 })
    }

    /// # Safety
    /// The range stays readable and writable for as long as the mapping is used.
    pub unsafe fn foreign(start: NonNull<u8>, len: usize) -> Self {
        Self { start, len, owned: false, page: page_size() as u64 }
    }

    #[inline(always)]
    pub fn start(&self) -> NonNull<u8> {
        self.start
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_owned(&self) -> bool {
        self.owned
    }

    /// Records this mapping's address in the header unless one is there, and returns that one.
    pub fn record_address(&self) -> usize {
        let own = self.start.addr().get();
        // SAFETY: the word is aligned, inside the header, and only ever accessed atomically.
        let word = unsafe { self.start.add(header::ADDRESS as usize).cast::<AtomicU64>().as_ref() };
        // Relaxed: the number is all that it carries.
        word.compare_exchange(0, own as u64, Relaxed, Relaxed).map_or_else(|other| other as usize, |_| own)
    }

    /// The whole pages around `range`, within the mapping.
    fn pages(&self, range: Range<u64>) -> (*mut c_void, usize) {
        let end = range.end.min(self.len as u64);
        let start = (range.start / self.page * self.page).min(end);
        (self.start.as_ptr().wrapping_add(start as usize).cast(), (end - start) as usize)
    }

    /// # Safety
    /// If `advice` discards contents, nobody needs those of the pages around `range`.
    pub unsafe fn advise(&self, range: Range<u64>, advice: Advice) -> Result<()> {
        let (start, len) = self.pages(range);
        // SAFETY: inside the mapping; the rest is this function's contract.
        rustix::io::retry_on_intr(|| unsafe { mm::madvise(start, len, advice) })
    }

    /// Takes the faults of writing to `range` now. It needs Linux 5.14.
    pub fn populate(&self, range: Range<u64>) -> Result<()> {
        // SAFETY: the contents stay.
        unsafe { self.advise(range, Advice::LinuxPopulateWrite) }
    }

    /// As `populate`, for the faults of reading.
    pub fn populate_for_reading(&self, range: Range<u64>) -> Result<()> {
        // SAFETY: the contents stay.
        unsafe { self.advise(range, Advice::LinuxPopulateRead) }
    }

    /// As `populate`, for a range that is backed, on any kernel.
    pub fn prefault(&self, range: Range<u64>) -> Result<()> {
        let (start, len) = self.pages(range.clone());
        match self.populate(range) {
            // SAFETY: whole pages of the mapping.
            Err(Errno::INVAL) => unsafe { touch_pages(start.cast(), len) },
            result => return result,
        }
        Ok(())
    }

    pub fn lock(&self, range: Range<u64>) -> Result<()> {
        let (start, len) = self.pages(range);
        // SAFETY: inside the mapping.
        unsafe { mm::mlock(start, len) }
    }

    /// Says whether core dumps have the pages around `range`.
    pub fn dump(&self, range: Range<u64>, is_wanted: bool) -> Result<()> {
        // SAFETY: the contents stay.
        unsafe { self.advise(range, if is_wanted { Advice::LinuxDoDump } else { Advice::LinuxDontDump }) }
    }

    /// Says whether a fault in `range` reads ahead. That makes large folios, in which one store needs disk
    /// space for its neighbours too.
    pub fn read_ahead(&self, range: Range<u64>, is_wanted: bool) {
        // SAFETY: the contents stay.
        let _ = unsafe { self.advise(range, if is_wanted { Advice::Normal } else { Advice::Random }) };
    }

    /// Writes the file's changed pages to its disk, and waits.
    pub fn sync(&self) -> Result<()> {
        // SAFETY: the whole mapping, whose contents stay.
        unsafe { mm::msync(self.start.as_ptr().cast(), self.len, mm::MsyncFlags::SYNC) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if self.owned {
            // SAFETY: whatever refers into the mapping borrows its owner.
            let _ = unsafe { mm::munmap(self.start.as_ptr().cast(), self.len) };
        }
    }
}
