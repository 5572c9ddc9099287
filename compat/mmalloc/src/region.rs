//! A region: its heaps, its keys, and its blocks with and without guards.

use std::ffi::c_void;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI32, AtomicPtr, AtomicU32};

use shm_alloc::{Error, Heap, Offset};

use crate::frame::Frame;
use crate::parts::{ALIGNED, Parts, code};

const ROOT: &str = "mmalloc";

/// Freeing a block of more than this trims the region. Filling such a block takes far longer.
const HUGE: usize = 16 << 20;
/// Such a block starts at a multiple of this.
const HUGE_ALIGNMENT: u64 = 64 << 10;

/// Something has been allocated.
const USED: u32 = 1;
/// New blocks get guards.
const GUARDED: u32 = 2;
/// Some block may have a frame.
const FRAMED: u32 = 4;

/// What every process of every run shares, in a block under `ROOT`. It starts as zeros.
#[repr(C)]
struct Control {
    keys: [AtomicPtr<c_void>; 16],
    /// Bits are only ever set, and before the block that they describe exists. Relaxed: whatever
    /// passes that block to another thread passes them too.
    flags: AtomicU32,
}

/// C's `struct mstats`.
#[derive(Default)]
#[repr(C)]
pub struct Stats {
    bytes_total: usize,
    chunks_used: usize,
    bytes_used: usize,
    chunks_free: usize,
    bytes_free: usize,
}

pub type Handler = unsafe extern "C" fn();

pub struct Region {
    parts: Parts,
    /// It lies in the first heap.
    control: Offset,
    /// A `Handler`, or null to abort. Relaxed: code does not change.
    handler: AtomicPtr<()>,
    /// The outcome of this process's last call.
    pub errno: AtomicI32,
}

/// A live block that the caller has named.
struct Found<'a> {
    heap: &'a Heap,
    block: Offset,
    size: usize,
    frame: Option<Frame>,
}

pub fn page_size() -> usize {
    // SAFETY: a query without pointers.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

#[inline(always)]
fn start_of(heap: &Heap, block: Offset) -> NonNull<u8> {
    // SAFETY: every caller has the offset from the heap, or has had it checked there.
    unsafe { heap.base().add(block.get() as usize) }
}

impl Region {
    /// `room` is the length of the addresses into which it may grow, or 0.
    pub fn new((heap, room): (Heap, usize)) -> Result<Self, i32> {
        let control = heap.find_or_create_block(ROOT, size_of::<Control>(), |_| {}).map_err(code)?;
        Ok(Self {
            parts: Parts::new(heap, room)?,
            control,
            handler: AtomicPtr::default(),
            errno: AtomicI32::new(0),
        })
    }

    pub fn descriptor(&self) -> *mut c_void {
        self.parts.first().mapping().as_ptr().cast()
    }

    #[inline(always)]
    fn control(&self) -> &Control {
        // SAFETY: the block is long enough, holds only atomics, and is never freed.
        unsafe { start_of(self.parts.first(), self.control).cast().as_ref() }
    }

    #[inline(always)]
    fn has(&self, flag: u32) -> bool {
        self.control().flags.load(Relaxed) & flag != 0
    }

    #[inline(always)]
    fn raise(&self, flag: u32) {
        if !self.has(flag) {
            self.control().flags.fetch_or(flag, Relaxed);
        }
    }

    #[inline(always)]
    fn is_control(&self, pointer: NonNull<u8>) -> bool {
        pointer == start_of(self.parts.first(), self.control)
    }

    #[inline(always)]
    fn obtain(
        &self,
        size: usize,
        allocate: impl Fn(&Heap) -> Result<Offset, Error>,
    ) -> Result<NonNull<u8>, i32> {
        self.parts.allocate(size, |heap| allocate(heap).map(|block| start_of(heap, block)))
    }

    fn slot(&self, number: i32) -> Result<&AtomicPtr<c_void>, i32> {
        self.control().keys.get(number as usize).ok_or(libc::EINVAL)
    }

    pub fn key(&self, number: i32) -> Result<*mut c_void, i32> {
        // Acquire: pairs with `set_key`.
        let key = self.slot(number)?.load(Acquire);
        self.parts.cover_pointers();
        Ok(key)
    }

    pub fn set_key(&self, number: i32, key: *mut c_void) -> Result<(), i32> {
        // Release: whoever gets the key sees what it points to.
        self.slot(number).map(|slot| slot.store(key, Release))
    }

    /// Sets the handler, and turns guards on unless the region is in use and `force` is false.
    pub fn guard(&self, handler: Option<Handler>, force: bool) -> bool {
        self.handler.store(handler.map_or(null_mut(), |handler| handler as *mut ()), Relaxed);
        let turn_on = |flags: u32| (force || flags & USED == 0).then_some(flags | GUARDED);
        self.control().flags.fetch_update(Relaxed, Relaxed, turn_on).is_ok()
    }

    /// `size` and `align` are not 0.
    #[inline(always)]
    pub fn allocate(&self, size: usize, align: usize) -> Result<NonNull<u8>, i32> {
        self.raise(USED);
        let suits = |alignment: usize| align.is_power_of_two() && alignment & (align - 1) == 0;
        if self.has(GUARDED) || !suits(self.parts.alignment_of_large()) {
            return self.allocate_framed(size, align);
        }
        if suits(self.parts.alignment()) {
            return self.obtain(size.max(align.saturating_mul(2)), |heap| heap.allocate_aligned(size, align));
        }
        // A frame takes memory for its padding too.
        let aligned = |heap: &Heap| match suits(heap.base().addr().get()) {
            true => heap.allocate_aligned(size, align),
            false => Err(shm_alloc::Error::OutOfMemory),
        };
        self.obtain(size.max(ALIGNED), aligned).or_else(|_| self.allocate_framed(size, align))
    }

    pub fn allocate_zeroed(&self, size: usize) -> Result<NonNull<u8>, i32> {
        self.raise(USED);
        if self.has(GUARDED) {
            // SAFETY: the bytes are new, and that many.
            return self.allocate_framed(size, 1).inspect(|bytes| unsafe { bytes.write_bytes(0, size) });
        }
        self.obtain(size, |heap| heap.allocate_zeroed(size))
    }

    #[cold]
    fn allocate_framed(&self, size: usize, align: usize) -> Result<NonNull<u8>, i32> {
        self.raise(FRAMED);
        let room = Frame::room(size, align);
        let block = self.obtain(room, |heap| heap.allocate(room))?;
        // SAFETY: the block is new and has that room.
        Ok(unsafe { Frame::build(block, size, align) }.bytes())
    }

    fn locate(&self, pointer: NonNull<u8>) -> Option<Found<'_>> {
        let heap = self.parts.of(pointer);
        let block = heap.block_at(heap.offset_of(pointer.as_ptr())).ok()?.offset;
        let (start, room) = (start_of(heap, block), heap.usable_size(block).ok()?);
        // SAFETY: the block is live, and the caller's.
        let frame = self.has(FRAMED).then(|| unsafe { Frame::within(start, room) }).flatten();
        let (bytes, size) = frame.as_ref().map_or((start, room), |frame| (frame.bytes(), frame.size()));
        (bytes == pointer && !self.is_control(start)).then_some(Found { heap, block, size, frame })
    }

    /// The block at `pointer`. With guards on, anything amiss goes to the handler first.
    fn examine(&self, pointer: NonNull<u8>) -> Result<Found<'_>, i32> {
        let found = self.locate(pointer);
        if !self.has(GUARDED) {
            return found.ok_or(libc::EINVAL);
        }
        found.filter(|found| found.frame.as_ref().is_none_or(Frame::is_intact)).ok_or_else(|| {
            // SAFETY: the word is null or came from a handler, which the caller vouched for.
            unsafe {
                match std::mem::transmute::<*mut (), Option<Handler>>(self.handler.load(Relaxed)) {
                    Some(handler) => handler(),
                    None => libc::abort(),
                }
            }
            libc::EINVAL
        })
    }

    /// # Safety
    /// Nothing uses the block any more.
    unsafe fn release(&self, found: Found<'_>) -> Result<(), i32> {
        if let Some(frame) = found.frame {
            frame.erase();
        }
        // SAFETY: by this function's contract.
        unsafe { found.heap.free(found.block) }.map_err(code)?;
        if found.size > HUGE {
            // If it fails, the space merely stays for later blocks.
            self.parts.all().for_each(|heap| _ = heap.trim());
        }
        Ok(())
    }

    /// The offset of `pointer`, if the heap alone can judge it.
    #[inline(always)]
    fn plain(&self, pointer: NonNull<u8>) -> Option<(&Heap, Offset)> {
        let heap = self.parts.of(pointer);
        let block = heap.offset_of(pointer.as_ptr());
        (!self.has(GUARDED | FRAMED) && !self.is_control(pointer) && !block.is_null())
            .then_some((heap, block))
    }

    /// # Safety
    /// If `pointer` is a live block, nothing uses it any more.
    #[inline(always)]
    pub unsafe fn free(&self, pointer: NonNull<u8>) -> Result<(), i32> {
        // SAFETY: by this function's contract.
        unsafe {
            match self.plain(pointer).filter(|(_, block)| !block.get().is_multiple_of(HUGE_ALIGNMENT)) {
                Some((heap, block)) => heap.free(block).map_err(code),
                None => self.release(self.examine(pointer)?),
            }
        }
    }

    /// # Safety
    /// As for `free`, unless the call fails.
    pub unsafe fn resize(&self, pointer: NonNull<u8>, size: usize) -> Result<NonNull<u8>, i32> {
        // SAFETY: by this function's contract.
        let in_heap =
            |heap: &Heap, block| unsafe { heap.reallocate(block, size) }.ok().map(|new| start_of(heap, new));
        let plain = self.plain(pointer);
        if let Some(new) = plain.and_then(|(heap, block)| in_heap(heap, block)) {
            return Ok(new);
        }
        let found = self.examine(pointer)?;
        let is_untried = plain.is_none() && found.frame.is_none() && !self.has(GUARDED);
        if let Some(new) = is_untried.then(|| in_heap(found.heap, found.block)).flatten() {
            return Ok(new);
        }
        let new = self.allocate(size, 1)?;
        // SAFETY: two live blocks of the caller's, each at least that long.
        unsafe {
            new.copy_from_nonoverlapping(pointer, found.size.min(size));
            self.release(found)?;
        }
        Ok(new)
    }

    pub fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        for area in self.parts.all().flat_map(Heap::areas) {
            let (chunks_free, bytes_free) = match area.len.checked_div(area.block_size) {
                Some(blocks) => {
                    let free = blocks.saturating_sub(area.live_blocks);
                    (free, free * area.block_size)
                }
                None => (u64::from(area.resident_bytes != 0), area.resident_bytes),
            };
            stats.chunks_used += area.live_blocks as usize;
            stats.bytes_used += (area.live_blocks * area.block_size) as usize;
            stats.chunks_free += chunks_free as usize;
            stats.bytes_free += bytes_free as usize;
        }
        let first = self.parts.first();
        for own in first.roots().into_iter().filter_map(|root| first.block_at(root.offset).ok()) {
            stats.chunks_used = stats.chunks_used.saturating_sub(1);
            stats.bytes_used = stats.bytes_used.saturating_sub(own.size as usize);
        }
        Stats { bytes_total: stats.bytes_used + stats.bytes_free, ..stats }
    }
}
