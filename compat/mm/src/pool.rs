//! A pool: blocks from a heap, paid for from a quota.
//!
//! The quota is charged before a block is taken and repaid after it is freed. So a process that is
//! killed in between leaves the pool poorer by that one block, and never overdrawn.

use std::ffi::CStr;
use std::ptr::NonNull;

use rustix::process::{Resource, getrlimit};
use shm_alloc::{Error, Fit, Heap, Offset, Options};

use crate::area::{Area, MAX_SIZE};
use crate::error::{ALLOC, Failure, NOT_A_BLOCK, OUT_OF_MEMORY};
use crate::lock::Lock;
use crate::quota::Quota;

const MIN_SIZE: usize = 8192;
/// What programs expect of the largest pool.
const ORIGINAL_MAX_SIZE: usize = 64 << 20;

/// How many times larger than the quota the heap is. The heap cuts new room for a size only when
/// that size has none free, so each of about 100 sizes can tie up little more than the quota that is
/// left. Keeping that room takes a live block in each span, which for the longer sizes soon uses the
/// quota up: size after size, it comes to about 50 quotas. It costs only address space.
const ROOM: usize = 64;
/// Room for every thread's partly used spans, and enough thread caches for a server's processes.
const SLACK: usize = 256 << 20;
/// Room for a span of each size.
const LEAST_SLACK: usize = 2 << 20;

/// What precedes the caller's bytes in a block.
#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    /// What the quota was charged. Shrinking leaves it, as in the original.
    cost: usize,
    size: usize,
}

const HEADER: usize = size_of::<Header>();

pub struct Pool {
    heap: Heap,
    /// Holds the quota.
    area: Area,
    size: usize,
    /// The offsets below this can be read, whether or not a block is there.
    readable: u64,
}

/// The addresses that a heap takes unasked. Under a limit, the rest is for the program.
fn share_of_addresses() -> usize {
    getrlimit(Resource::As).current.map_or(usize::MAX, |limit| limit as usize / 16)
}

/// Whether a smaller heap might do. Valgrind refuses a long mapping with `EINVAL`.
fn is_too_large(code: i32) -> bool {
    matches!(code, libc::ENOMEM | libc::EFBIG | libc::EINVAL)
}

/// Where address space is limited, settles for less room, down to twice the quota.
fn roomy_heap(size: usize) -> Result<Heap, i32> {
    let share = share_of_addresses().max(4 * size + LEAST_SLACK);
    let mut capacity = (size * ROOM + SLACK).min(MAX_SIZE * ROOM).min(share);
    loop {
        match Options::new().size(capacity as u64).fit(Fit::Tight).anonymous().map_err(|error| error.errno())
        {
            Err(code) if is_too_large(code) && capacity / 2 >= 2 * size + LEAST_SLACK => capacity /= 2,
            result => return result,
        }
    }
}

/// The size and the heap of a pool that is to be as large as limits allow.
fn largest_heap() -> Result<(usize, Heap), i32> {
    let mut size = (share_of_addresses() / 4).clamp(ORIGINAL_MAX_SIZE, MAX_SIZE);
    loop {
        match roomy_heap(size) {
            Err(code) if is_too_large(code) && size / 2 >= MIN_SIZE => size /= 2,
            result => return result.map(|heap| (size, heap)),
        }
    }
}

#[cold]
fn refusal(error: Error) -> Failure {
    match error.errno() {
        libc::ENOMEM => OUT_OF_MEMORY,
        libc::EINVAL => NOT_A_BLOCK,
        code => Failure::system(ALLOC, "cannot use the pool", code),
    }
}

impl Pool {
    pub fn new(size: usize, file: Option<&CStr>) -> Result<Self, Failure> {
        let area = Area::new(size_of::<Quota>(), file)?;
        let made = if size == 0 || size >= MAX_SIZE {
            largest_heap()
        } else {
            let size = size.max(MIN_SIZE);
            roomy_heap(size).map(|heap| (size, heap))
        };
        let (size, heap) = made.map_err(|code| Failure::system(ALLOC, "cannot create the pool", code))?;
        // SAFETY: the memory is new, and has a quota's size and alignment.
        unsafe { area.memory().cast::<Quota>().write(Quota::new(size as u64)) };
        let readable = heap.offset_of(heap.mapping().as_ptr().wrapping_byte_add(heap.mapping().len())).get();
        Ok(Self { heap, area, size, readable })
    }

    #[inline(always)]
    fn quota(&self) -> &Quota {
        // SAFETY: `new` wrote it, and it changes only through atomics.
        unsafe { &*self.area.memory().cast() }
    }

    pub fn lock(&self) -> &Lock {
        &self.area.lock
    }

    pub fn available(&self) -> usize {
        (self.quota().available() as usize).min(self.size)
    }

    #[inline(always)]
    pub fn allocate(&self, size: usize, zeroed: bool) -> Result<NonNull<u8>, Failure> {
        if size > self.size {
            return Err(OUT_OF_MEMORY);
        }
        let cost = (size + HEADER).next_multiple_of(8);
        if !self.quota().take(cost as u64) {
            return Err(OUT_OF_MEMORY);
        }
        let block = if zeroed { self.heap.allocate_zeroed(cost) } else { self.heap.allocate(cost) };
        let block = block.inspect_err(|_| self.quota().give(cost as u64)).map_err(refusal)?;
        // SAFETY: the block is new, aligned to 16, and longer than a header.
        unsafe {
            let header = self.heap.base().add(block.get() as usize).cast::<Header>();
            header.write(Header { cost, size });
            Ok(header.add(1).cast())
        }
    }

    /// The block that `pointer` would belong to, and its header if that makes sense. Only the heap
    /// knows whether the block is live.
    #[inline(always)]
    fn presume(&self, pointer: *const u8) -> Result<(Offset, Header), Failure> {
        let block = self.heap.offset_of(pointer.wrapping_sub(HEADER));
        if block.get() >= self.readable || !block.get().is_multiple_of(HEADER as u64) {
            return Err(NOT_A_BLOCK);
        }
        // SAFETY: aligned, and inside the mapping of a memfd. Any bytes are a valid header.
        let header = unsafe { self.heap.pointer(block).cast::<Header>().read_volatile() };
        let is_sound = header.cost <= self.size && header.size < header.cost;
        if is_sound { Ok((block, header)) } else { Err(NOT_A_BLOCK) }
    }

    fn find(&self, pointer: *const u8) -> Result<(Offset, Header), Failure> {
        let (block, header) = self.presume(pointer)?;
        let room = self.heap.usable_size(block).map_err(refusal)?;
        if (HEADER + header.size..=room).contains(&header.cost) {
            Ok((block, header))
        } else {
            Err(NOT_A_BLOCK)
        }
    }

    pub fn size_of(&self, pointer: *const u8) -> Result<usize, Failure> {
        self.find(pointer).map(|(_, header)| header.size)
    }

    /// # Safety
    /// If `pointer` is a live block, nothing uses it any more.
    #[inline(always)]
    pub unsafe fn free(&self, pointer: *mut u8) -> Result<(), Failure> {
        let (block, header) = self.presume(pointer)?;
        // SAFETY: by this function's contract.
        unsafe { self.heap.free(block) }.map_err(refusal)?;
        self.quota().give(header.cost as u64);
        Ok(())
    }

    /// # Safety
    /// As for `free`, unless the call fails.
    pub unsafe fn resize(&self, pointer: NonNull<u8>, size: usize) -> Result<NonNull<u8>, Failure> {
        let (block, header) = self.find(pointer.as_ptr())?;
        if size <= header.cost - HEADER {
            // SAFETY: the block is live, and the caller's.
            unsafe { self.heap.pointer(block).cast::<Header>().write(Header { size, ..header }) };
            return Ok(pointer);
        }
        let new = self.allocate(size, false)?;
        // SAFETY: two live blocks of the caller's, of which the new one is the longer.
        unsafe {
            new.copy_from_nonoverlapping(pointer, header.size);
            self.free(pointer.as_ptr())?;
        }
        Ok(new)
    }

    /// # Safety
    /// Nothing uses the pool or its blocks during the call, nor the blocks after it.
    pub unsafe fn reset(&self) {
        for block in self.heap.blocks() {
            // SAFETY: by this function's contract.
            let _ = unsafe { self.heap.free(block.offset) };
        }
        self.quota().reset(self.size as u64);
    }

    pub fn describe(&self) -> String {
        let (stats, available) = (self.heap.stats(), self.available());
        let rows = [
            ("memory size", self.size as u64),
            ("bytes allocated", (self.size - available) as u64),
            ("bytes available", available as u64),
            ("blocks", stats.live_blocks),
            ("bytes resident", stats.resident_bytes),
            ("processes", stats.attached() as u64),
        ];
        let rows = rows.map(|(name, value)| format!("    {name:<15} = {value}\n"));
        format!("Information for MM\n{}", rows.concat())
    }
}
