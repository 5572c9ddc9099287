//! The heaps of a region. Its file grows by a heap at a time, each about as large as all before it, and
//! they lie in a row both in the file and in memory.
//!
//! A program may follow a pointer into a heap that another process has just added. So the rest of the
//! region's addresses are mapped to the file beforehand, beyond its end: the *reserve*.

use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use rustix::process::{Resource, getrlimit};
use shm_alloc::{Creation, Error, Fit, Heap, Options};

use crate::attach::extent;
use crate::name::Name;
use crate::turn::Turn;

/// Enough to double from the first heap to the full size, and then to fill the rest with ever smaller ones.
const MOST: usize = 40;
const SMALLEST: usize = 1 << 21;

/// Heaps start at multiples of this. So does the data of each that has more than `ALIGNED` bytes.
const STRIDE: usize = shm_alloc::Options::FILE_STRIDE as usize;
pub const ALIGNED: usize = 16 << 20;

/// The reserve where the whole room cannot be mapped and no limit says why, as under Valgrind.
const SMALL_RESERVE: usize = 64 << 20;

/// Unlike `malloc`, mmalloc can say that the disk is what ran out.
#[cold]
pub fn code(error: Error) -> i32 {
    if error == Error::NoSpace { libc::ENOSPC } else { error.errno() }
}

pub struct Parts {
    first: Heap,
    /// Null or boxed. Release and Acquire publish each in one step, which a `fork` cannot split.
    later: [AtomicPtr<Heap>; MOST],
    name: Option<Name>,
    /// The index of the heap that last had room, where 0 is the first. Relaxed: a hint.
    current: AtomicUsize,
    /// The lengths from the region's start into which it may grow, and up to the end of the reserve.
    room: usize,
    reserved: usize,
}

fn start_of(heap: &Heap) -> usize {
    heap.mapping().addr().get()
}

fn end_of(heap: &Heap) -> usize {
    start_of(heap) + heap.mapping().len()
}

impl Parts {
    /// The caller has the turn.
    pub fn new(first: Heap, room: usize) -> Result<Self, i32> {
        let mut parts = Self {
            name: first.fd().and_then(Name::of),
            first,
            later: [const { AtomicPtr::new(null_mut()) }; _],
            current: AtomicUsize::new(0),
            room,
            reserved: 0,
        };
        let first_len = parts.first.mapping().len();
        // Under a limit, most addresses are for the program.
        let share =
            getrlimit(Resource::As).current.map_or(room, |limit| room.min((limit as usize / 8) >> 16 << 16));
        parts.reserved = match parts.map_file(first_len..share, MapFlags::FIXED_NOREPLACE) {
            Ok(()) => share,
            Err(libc::EEXIST) => return Err(libc::EEXIST),
            Err(_) => parts
                .map_file(first_len..SMALL_RESERVE.min(room), MapFlags::FIXED_NOREPLACE)
                .map_or(0, |()| SMALL_RESERVE.min(room)),
        };
        while parts.has_unattached() && parts.attach(None)? {}
        Ok(parts)
    }

    #[inline(always)]
    pub fn first(&self) -> &Heap {
        &self.first
    }

    /// A number whose low zeros the base of every heap has, now and later.
    #[inline(always)]
    pub fn alignment(&self) -> usize {
        if self.room == 0 { self.first.base().addr().get() } else { start_of(&self.first) | 1 << 16 }
    }

    /// The same for the heaps of more than `ALIGNED` bytes that it has or may get.
    pub fn alignment_of_large(&self) -> usize {
        if self.room == 0 { self.alignment() } else { start_of(&self.first) | STRIDE }
    }

    #[inline(always)]
    fn get(&self, index: usize) -> Option<&Heap> {
        let Some(later) = index.checked_sub(1) else { return Some(&self.first) };
        // SAFETY: it is null, or a box that only `drop` frees.
        unsafe { self.later.get(later)?.load(Acquire).as_ref() }
    }

    fn with_file<T>(&self, work: impl FnOnce(BorrowedFd<'_>) -> T) -> Result<T, i32> {
        match self.first.fd() {
            Some(fd) => Ok(work(fd)),
            None => self.name.as_ref().and_then(Name::open).map(|file| work(file.as_fd())).ok_or(libc::EBADF),
        }
    }

    #[inline(always)]
    fn attached(&self) -> impl Iterator<Item = &Heap> {
        (0..).map_while(|index| self.get(index))
    }

    /// Where the heap after the attached ones starts.
    fn len(&self) -> usize {
        (self.attached().last().map_or(0, end_of) - start_of(&self.first)).next_multiple_of(STRIDE)
    }

    /// Maps a range of the file at its own place in the region.
    fn map_file(&self, range: std::ops::Range<usize>, fixed: MapFlags) -> Result<(), i32> {
        if range.is_empty() {
            return Ok(());
        }
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let wanted = std::ptr::with_exposed_provenance_mut(start_of(&self.first) + range.start);
        // SAFETY: the addresses are vacant, or the caller's part of the reserve. Only the new mapping is changed.
        unsafe {
            let flags = MapFlags::SHARED | fixed;
            let got =
                self.with_file(|fd| mm::mmap(wanted, range.len(), access, flags, fd, range.start as u64))?;
            match got.map_err(|errno| errno.raw_os_error())? {
                got if got == wanted => Ok(_ = mm::madvise(got, range.len(), Advice::LinuxDontDump)),
                // A kernel before 4.17 takes the address for a hint.
                got => (mm::munmap(got, range.len()), Err(libc::EEXIST)).1,
            }
        }
    }

    fn has_unattached(&self) -> bool {
        let size =
            || self.with_file(|fd| rustix::fs::fstat(fd)).ok()?.ok().map(|about| about.st_size as usize);
        self.room != 0 && size().is_some_and(|size| size > self.len())
    }

    /// Attaches the next heap, which is made with `size` if there is none. The caller has the turn. False
    /// if there is none, and no size is given.
    fn attach(&self, size: Option<usize>) -> Result<bool, i32> {
        let (position, slot) =
            (self.len(), self.later.iter().find(|slot| slot.load(Acquire).is_null()).ok_or(libc::ENOMEM)?);
        let start = NonNull::new(std::ptr::with_exposed_provenance_mut(start_of(&self.first) + position))
            .ok_or(libc::ENOMEM)?;
        let mut options = Options::new();
        options.fit(Fit::Tight).file_position(position as u64);
        match size {
            Some(size) => options.size(size as u64),
            None => options.creation(Creation::OpenExisting),
        };
        // SAFETY: the reserve is ours, and whoever uses it finds the same bytes of the file there afterwards.
        unsafe {
            options
                .replace_range(NonNull::slice_from_raw_parts(start, self.reserved.saturating_sub(position)))
        };
        match self.with_file(|fd| options.open_fd(fd))? {
            Ok(heap) => {
                slot.store(Box::into_raw(Box::new(heap)), Release);
                Ok(true)
            }
            Err(error) => {
                // It may have unmapped its part of the reserve.
                let _ = self.map_file(position..self.reserved, MapFlags::FIXED);
                if matches!(error, shm_alloc::OpenError::NotFound) { Ok(false) } else { Err(error.errno()) }
            }
        }
    }

    /// Attaches the heaps that other processes have added, as far as that can be done.
    #[cold]
    pub fn catch_up(&self) {
        if self.has_unattached() {
            let _turn = Turn::take();
            while self.has_unattached() && self.attach(None) == Ok(true) {}
        }
    }

    /// The same, if a pointer into such a heap would otherwise lead to no memory.
    #[inline]
    pub fn cover_pointers(&self) {
        if self.reserved < self.room {
            self.catch_up();
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Heap> {
        self.catch_up();
        self.attached()
    }

    /// The heap in which `pointer` lies, or one that refuses it.
    #[inline(always)]
    pub fn of(&self, pointer: NonNull<u8>) -> &Heap {
        let has_it = |heap: &&Heap| pointer.addr().get() < end_of(heap);
        self.attached().find(has_it).or_else(|| self.all().find(has_it)).unwrap_or(&self.first)
    }

    /// The block that `allocate` gets from any heap. It asks for `size` bytes, or that alignment.
    #[inline(always)]
    pub fn allocate(
        &self,
        size: usize,
        allocate: impl Fn(&Heap) -> Result<NonNull<u8>, Error>,
    ) -> Result<NonNull<u8>, i32> {
        allocate(self.get(self.current.load(Relaxed)).unwrap_or(&self.first))
            .or_else(|error| self.search(size, error, &allocate))
    }

    #[cold]
    fn search(
        &self,
        size: usize,
        error: Error,
        allocate: &dyn Fn(&Heap) -> Result<NonNull<u8>, Error>,
    ) -> Result<NonNull<u8>, i32> {
        let (mut worst, mut index) = (error, 0);
        if self.room == 0 {
            return Err(code(error));
        }
        loop {
            while let Some(heap) = self.get(index) {
                match allocate(heap) {
                    Ok(block) => return (self.current.store(index, Relaxed), Ok(block)).1,
                    Err(Error::OutOfMemory | Error::TooLarge) => {}
                    Err(error) => worst = error,
                }
                index += 1;
            }
            if !matches!(worst, Error::OutOfMemory | Error::TooLarge) {
                return Err(code(worst));
            }
            let _turn = Turn::take();
            if self.get(index).is_none() {
                self.grow(size)?;
            }
        }
    }

    /// Adds a heap with room for `size` bytes, unless another process has added one. The caller has the turn.
    fn grow(&self, size: usize) -> Result<(), i32> {
        if self.has_unattached() && self.attach(None)? {
            return Ok(());
        }
        // The first 64 KiB of a heap hold no block.
        let least = size
            .checked_add(1 << 17)
            .and_then(usize::checked_next_power_of_two)
            .ok_or(libc::ENOMEM)?
            .max(SMALLEST);
        let so_far: usize = self.attached().map(|heap| heap.capacity() as usize).sum();
        let sizes = std::iter::successors(Some(so_far.next_power_of_two().max(least)), |size| Some(size / 2));
        let left = self.room.saturating_sub(self.len());
        let mut sizes = sizes
            .take_while(|&size| size >= least)
            .filter(|&size| size < left && extent(size) <= left)
            .peekable();
        let disk = self
            .with_file(|fd| rustix::fs::fstatvfs(fd).ok())
            .ok()
            .flatten()
            .filter(|disk| disk.f_blocks != 0);
        // A hopeless request must not leave the file long.
        if sizes.peek().is_some()
            && disk.is_some_and(|disk| size as u64 > disk.f_bfree.saturating_mul(disk.f_frsize))
        {
            return Err(libc::ENOSPC);
        }
        let mut outcomes = sizes.map(|size| self.attach(Some(size)));
        let is_too_large = |outcome: &Result<bool, i32>| {
            matches!(outcome, Err(libc::EFBIG | libc::ENOMEM | libc::EEXIST | libc::EINVAL))
        };
        outcomes.find(|outcome| !is_too_large(outcome)).unwrap_or(Err(libc::ENOMEM)).map(drop)
    }
}

impl Drop for Parts {
    fn drop(&mut self) {
        let end = start_of(&self.first) + self.reserved;
        let gaps = self.attached().map(end_of).zip(self.attached().skip(1).map(start_of).chain([end]));
        for (from, to) in gaps.map(|(from, to)| (from, to.min(end))) {
            if from < to {
                // SAFETY: a rest of the reserve, which nothing uses any more.
                let _ = unsafe { mm::munmap(std::ptr::with_exposed_provenance_mut(from), to - from) };
            }
        }
        for heap in self.later.iter_mut().map(AtomicPtr::get_mut).filter(|heap| !heap.is_null()) {
            // SAFETY: `attach` has boxed it, and nothing uses it any more.
            drop(unsafe { Box::from_raw(*heap) });
        }
    }
}
