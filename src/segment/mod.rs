//! The memory under a heap: a file, a memfd, private pages or the caller's own. Every system call
//! of the allocator is made from this folder.
//!
//! What the core calls through [`Platform`] is async-signal-safe and leaves `errno` alone.

mod after_fork;
pub mod callers;
mod checker;
mod errno;
mod fence;
mod file;
mod fork_wiped;
pub mod futex;
mod gate;
pub mod huge;
mod liveness;
mod locks;
mod mappers;
mod mapping;
mod message;
mod replacement;
mod signature;
mod space;
pub mod this_thread;
mod thread_slots;
mod ticker;
mod unload;
mod window;

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::mm::Advice;
use rustix::thread::{Timespec, nanosleep};

pub use after_fork::AfterFork;
pub use checker::Checker;
pub use errno::{keeping_errno, set_errno};
pub use fence::register_if_free as register_for_fences;
pub use file::{HeapFile, avoiding_stdio};
pub use fork_wiped::{ForkWiped, Zeroable};
pub use gate::{MemoryGate, may_be_alive, wait_at_gate};
pub use liveness::{LivenessLock, Loan};
pub use locks::{FILE_STRIDE, MAX_POSITION};
pub use mapping::{Address, Mapping, Pages, page_size};
pub use message::Message;
pub use replacement::Replacement;
pub use signature::Found;
pub use thread_slots::SlotValues;
pub use ticker::{Ticker, Work};
pub use unload::is_inside_dlclose;
pub use window::Window;

use crate::core::{Error, Identity, Platform, Reach};

/// Where the pages come from.
pub enum Backing {
    File(HeapFile),
    /// Private pages: a forked child gets a copy.
    Private,
    /// Memory with no file: the caller's, which may be shared in ways that are not known here, or ours.
    Foreign,
}

pub struct Segment {
    pub mapping: Mapping,
    pub backing: Backing,
    pub window: Window,
    /// For a reader of an earlier format, the upgraded copy of the metadata that its core uses.
    pub metadata_copy: Option<Mapping>,
    /// Whether the whole heap is reserved and may not be released. Relaxed: set while opening.
    pinned: AtomicBool,
}

impl Segment {
    pub fn new(mapping: Mapping, backing: Backing) -> Self {
        Self {
            mapping,
            backing,
            window: Window::whole(),
            metadata_copy: None,
            pinned: AtomicBool::new(false),
        }
    }

    pub fn file(&self) -> Option<&HeapFile> {
        match &self.backing {
            Backing::File(file) => Some(file),
            _ => None,
        }
    }

    /// The file's descriptor, unless the program has closed it behind our back.
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.file()?.fd()
    }

    /// Copies `range` to the same place in `copy`. It leaves the holes of a file as they are.
    ///
    /// # Safety
    /// The range consists of aligned words and lies in both mappings, and nothing else uses it in `copy`.
    pub unsafe fn read_into(&self, copy: &Mapping, range: Range<u64>) -> Result<(), Error> {
        let (mut at, end) = (range.start as usize, range.end as usize);
        while at < end {
            // SAFETY: by this function's contract.
            let (from, to) = unsafe { (self.mapping.start().add(at), copy.start().add(at)) };
            at += match self.file() {
                Some(file) => {
                    // SAFETY: as above.
                    let rest = unsafe { std::slice::from_raw_parts_mut(to.as_ptr(), end - at) };
                    let read = rustix::io::retry_on_intr(|| {
                        rustix::io::pread(file.fresh_fd(), &mut *rest, file.position(at as u64))
                    });
                    read.ok().filter(|&read| read > 0).ok_or(Error::Backing)?
                }
                None => {
                    // SAFETY: as above. Relaxed: the caller finds out whether anyone wrote meanwhile.
                    unsafe { to.cast().write(from.cast::<AtomicU64>().as_ref().load(Relaxed)) };
                    8
                }
            };
        }
        Ok(())
    }

    /// Promises that everything is reserved and that nobody will release any of it.
    pub fn pin(&self) {
        self.pinned.store(true, Relaxed);
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        self.window.close(&self.mapping);
    }
}

impl Platform for Segment {
    #[inline(always)]
    fn note_used(&self, end: u64) {
        self.window.include(&self.mapping, end);
    }

    fn reserve(&self, range: Range<u64>) -> Result<bool, Error> {
        let Some(file) = self.file().filter(|_| !self.pinned.load(Relaxed)) else { return Ok(false) };
        // A fault touches a whole page, whatever its size here.
        let page = self.mapping.page;
        let range = range.start / page * page..range.end.next_multiple_of(page);
        let result = keeping_errno(|| match file.allocate(range.clone(), page) {
            // Without `fallocate` or the descriptor, a prefault reports what a store would die of.
            Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::PERM | Errno::BADF) => self.mapping.populate(range),
            result => result,
        });
        match result {
            Ok(()) => Ok(true),
            Err(Errno::NOSPC | Errno::DQUOT | Errno::NOMEM | Errno::FAULT) => Err(Error::NoSpace),
            Err(_) => Err(Error::Backing),
        }
    }

    fn has_room(&self, bytes: u64) -> bool {
        // Below this, trying costs no more than asking.
        const WORTH_ASKING: u64 = 1 << 20;
        bytes < WORTH_ASKING
            || self.pinned.load(Relaxed)
            || keeping_errno(|| self.file()?.room()).is_none_or(|room| bytes <= room)
    }

    fn may_release(&self) -> bool {
        !self.pinned.load(Relaxed)
            && match &self.backing {
                Backing::File(file) => !locks::is_pinned(file),
                Backing::Private => mapping::heeds_advice(),
                Backing::Foreign => false,
            }
    }

    fn is_prefaulted(&self) -> bool {
        self.pinned.load(Relaxed)
    }

    fn now(&self) -> u64 {
        let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the call fills `now`, or leaves it if a sandbox refuses, which rustix does not allow for.
        keeping_errno(|| unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &raw mut now) });
        now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
    }

    fn begin_reading(&self) -> impl Sized {
        self.file().filter(|_| !self.pinned.load(Relaxed)).map(locks::Reading::begin)
    }

    fn has_readers(&self) -> bool {
        self.file().is_some_and(locks::has_readers)
    }

    fn release(&self, range: Range<u64>) -> bool {
        // A page that is only partly ours keeps all its backing.
        let page = self.mapping.page;
        let range = range.start.next_multiple_of(page)..range.end / page * page;
        range.is_empty()
            || keeping_errno(|| match &self.backing {
                Backing::File(file) => file.punch(range).is_ok(),
                // SAFETY: the core holds the units that these pages serve, and wants them zero.
                Backing::Private => unsafe { self.mapping.advise(range, Advice::LinuxDontNeed) }.is_ok(),
                Backing::Foreign => false,
            })
    }

    fn zero(&self, range: Range<u64>) {
        // SAFETY: the range lies in a backed block that the core has not yet handed to anyone.
        unsafe {
            self.mapping.start().add(range.start as usize).write_bytes(0, (range.end - range.start) as usize)
        }
    }

    #[inline(always)]
    fn word(&self, position: u64) -> &AtomicU64 {
        let position = (position as usize).min(self.mapping.len() - 8) & !7;
        // SAFETY: aligned and inside the mapping, and the core names only words that all use atomically.
        unsafe { self.mapping.start().add(position).cast().as_ref() }
    }

    #[inline(always)]
    fn address(&self, range: Range<u64>) -> Option<NonNull<u8>> {
        // SAFETY: inside the mapping.
        (range.start <= range.end && range.end <= self.mapping.len() as u64)
            .then(|| unsafe { self.mapping.start().add(range.start as usize) })
    }

    #[inline(always)]
    fn position(&self, word: &AtomicU64) -> Option<u64> {
        let position = word.as_ptr().addr().wrapping_sub(self.mapping.start().addr().get());
        (position < self.mapping.len()).then_some(position as u64)
    }

    fn heavy_fence(&self, reach: Reach) -> bool {
        fence::heavy_fence(reach);
        true
    }

    fn is_alive(&self, identity: Identity) -> bool {
        keeping_errno(|| liveness::is_alive(&self.backing, identity))
    }

    fn lasting_token(&self) -> Option<u64> {
        matches!(self.backing, Backing::Private).then_some(liveness::LASTING_TOKEN)
    }

    fn pause(&self, attempt: u32) -> bool {
        // Half a second in all: many time slices, so only a stopped process outlasts it.
        const ATTEMPTS: u32 = 540;
        if attempt <= ATTEMPTS {
            sleep(Duration::from_micros(if attempt <= 40 { 20 } else { 1000 }));
        }
        attempt <= ATTEMPTS
    }
}

/// The machine's memory and swap, in bytes, or `None` if a sandbox refuses the question. rustix
/// takes for granted that none does.
pub fn machine_memory() -> Option<u64> {
    // SAFETY: all zeros is a valid `sysinfo`, which the call fills.
    let mut machine: libc::sysinfo = unsafe { std::mem::zeroed() };
    // SAFETY: as above.
    keeping_errno(|| unsafe { libc::sysinfo(&raw mut machine) } == 0)
        .then(|| (machine.totalram + machine.totalswap).saturating_mul(machine.mem_unit.into()))
}

/// Lets `duration` pass. Where a sandbox refuses to sleep, this spins and the standard one panics.
pub fn sleep(duration: Duration) {
    let start = Instant::now();
    while let Some(left) = duration.checked_sub(start.elapsed()) {
        let left = Timespec { tv_sec: left.as_secs() as i64, tv_nsec: left.subsec_nanos().into() };
        let _ = keeping_errno(|| nanosleep(&left));
    }
}
