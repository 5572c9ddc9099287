//! The executable's globals and statics: finding them, and moving them into the job's file and out.
//!
//! With static linking the variables of the C library and of this one are among them. So between
//! copying a part and mapping the copy over it, the code here writes only to its stack.

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::{io, ptr, slice};

use rustix::mm::{self, MapFlags, MremapFlags};
use rustix::param::page_size;
use shm_alloc_compat::signals::SignalsBlocked;

use crate::file::{JobFile, READ_WRITE};

/// Whole pages of variables.
struct Part {
    addresses: Range<usize>,
    /// From here on, a page that was never touched holds zeros.
    blank_from: usize,
    /// Where it lies among a PE's globals in the file.
    offset: usize,
}

#[derive(Default)]
pub struct Image {
    parts: Vec<Part>,
    /// All that is loaded from the executable, constants included.
    segments: Vec<Range<usize>>,
}

impl Image {
    pub fn of_executable() -> Self {
        unsafe extern "C" fn first(info: *mut libc::dl_phdr_info, _: usize, image: *mut c_void) -> c_int {
            // SAFETY: the loader describes an object, and `image` is the one below.
            unsafe {
                let headers = slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
                *image.cast() = Image::new((*info).dlpi_addr as usize, headers);
            }
            1
        }
        let mut image = Self::default();
        // SAFETY: `first` gets the pointer that it expects. The first object is the executable.
        unsafe { libc::dl_iterate_phdr(Some(first), (&raw mut image).cast()) };
        image
    }

    fn new(bias: usize, headers: &[libc::Elf64_Phdr]) -> Self {
        let (mut image, page) = (Self::default(), page_size());
        let span = |header: &libc::Elf64_Phdr| {
            let start = bias.wrapping_add(header.p_vaddr as usize);
            start..start + header.p_memsz as usize
        };
        // The loader has made this read-only, up to the last page boundary in it.
        let sealed = headers.iter().find(|header| header.p_type == libc::PT_GNU_RELRO).map_or(0..0, span);
        for header in headers.iter().filter(|header| header.p_type == libc::PT_LOAD) {
            let segment = span(header);
            let start = if sealed.contains(&segment.start) { sealed.end } else { segment.start };
            if header.p_flags & libc::PF_W != 0 && start < segment.end {
                image.parts.push(Part {
                    addresses: start / page * page..segment.end.next_multiple_of(page),
                    blank_from: segment.start + header.p_filesz as usize,
                    offset: image.bytes(),
                });
            }
            image.segments.push(segment);
        }
        image
    }

    /// Where the executable starts.
    #[inline]
    pub fn start(&self) -> usize {
        self.segments.first().map_or(0, |segment| segment.start)
    }

    /// The room that the variables take.
    pub fn bytes(&self) -> usize {
        self.parts.iter().map(|part| part.addresses.len()).sum()
    }

    /// Where the `len` bytes at `address` lie among the variables.
    #[inline]
    pub fn offset_of(&self, address: usize, len: usize) -> Option<usize> {
        let part = self.parts.iter().find(|part| covers(&part.addresses, address, len))?;
        Some(part.offset + address - part.addresses.start)
    }

    /// Whether the `len` bytes at `address` belong to the executable.
    pub fn contains(&self, address: usize, len: usize) -> bool {
        self.segments.iter().any(|segment| covers(segment, address, len))
    }

    /// Moves the variables to `position` in the file, which is blank there and mapped at `copy`.
    ///
    /// # Safety
    /// As above, and no other thread writes to a variable meanwhile.
    pub unsafe fn share(&self, file: &JobFile, position: usize, copy: *mut u8) -> io::Result<()> {
        let (page, fd, pagemap) = (page_size(), file.fd()?, File::open("/proc/self/pagemap").ok());
        let _quiet = SignalsBlocked::now();
        for part in &self.parts {
            let Range { start, end } = part.addresses;
            for batch in (start..end).step_by(BATCH * page) {
                let touched = touched_pages(pagemap.as_ref(), batch / page);
                for (address, touched) in (batch..end).step_by(page).zip(touched) {
                    if touched || address < part.blank_from {
                        // SAFETY: a page of the executable, and its place in the copy.
                        unsafe { copy_page(address, copy.add(part.offset + address - start)) };
                    }
                }
            }
            let (flags, position) = (MapFlags::SHARED | MapFlags::FIXED, (position + part.offset) as u64);
            // SAFETY: the same bytes take the place of the old ones.
            unsafe {
                mm::mmap(
                    ptr::with_exposed_provenance_mut(start),
                    end - start,
                    READ_WRITE,
                    flags,
                    fd,
                    position,
                )
            }?;
        }
        Ok(())
    }

    /// Undoes [`share`](Self::share) in this process.
    ///
    /// # Safety
    /// The variables are shared at `position`, and the process has one thread.
    pub unsafe fn unshare(&self, file: &JobFile, position: usize) -> io::Result<()> {
        let _quiet = SignalsBlocked::now();
        for part in &self.parts {
            let (start, len, first) = (part.addresses.start, part.addresses.len(), position + part.offset);
            // SAFETY: pages of the part go to a new mapping of its size, which then takes its place.
            unsafe {
                let copy = mm::mmap_anonymous(ptr::null_mut(), len, READ_WRITE, MapFlags::PRIVATE)?;
                let mut next = first;
                while let Some(data) = file.next_data(next..first + len) {
                    next = data.end;
                    for at in (data.start - first..data.end - first).step_by(page_size()) {
                        copy_page(start + at, copy.cast::<u8>().add(at));
                    }
                }
                mm::mremap_fixed(
                    copy,
                    len,
                    len,
                    MremapFlags::MAYMOVE,
                    ptr::with_exposed_provenance_mut(start),
                )?;
            }
        }
        Ok(())
    }
}

#[inline]
fn covers(range: &Range<usize>, address: usize, len: usize) -> bool {
    range.contains(&address) && len <= range.end - address
}

/// Pages to ask the kernel about at once.
const BATCH: usize = 512;

/// Which pages from number `first` on are in memory or swapped out. All, if the kernel does not tell.
fn touched_pages(pagemap: Option<&File>, first: usize) -> [bool; BATCH] {
    const PRESENT_OR_SWAPPED: u64 = 3 << 62;
    let mut entries = [[0; 8]; BATCH];
    let known =
        pagemap.is_some_and(|map| map.read_exact_at(entries.as_flattened_mut(), first as u64 * 8).is_ok());
    entries.map(|entry| !known || u64::from_ne_bytes(entry) & PRESENT_OR_SWAPPED != 0)
}

/// Copies a page to a blank one, which takes no memory if the page is blank too. It does without
/// `memcpy`, in which a sanitizer would object to the gaps between variables.
///
/// # Safety
/// Both are mapped pages.
unsafe fn copy_page(from: usize, to: *mut u8) {
    for index in 0..page_size() / size_of::<u64>() {
        // SAFETY: a word of each page.
        unsafe {
            let word = ptr::with_exposed_provenance::<u64>(from).add(index).read_volatile();
            if word != 0 {
                to.cast::<u64>().add(index).write(word);
            }
        }
    }
}
