//! Letting Memcheck and AddressSanitizer see overruns and uses after free.
//!
//! A checker knows only its own process, and any other may be handed a free block and pass it here. So
//! the only memory that is forbidden is in *quarantine*: blocks that this process owns and has no use
//! for. Those are the ones that it has freed lately, and a guard after each that it has allocated.
//!
//! Under a checker no thread gets a cache, so every call comes here and the fast paths test nothing.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::Heap;
use crate::core::{Caller, Request};
use crate::segment::{AfterFork, Checker, Mapping};
use crate::{Error, Offset};

const SLOT_ORDER: u32 = 14;

/// A slot has a block's offset / 16, and above these bits its size / 16.
const OFFSET_BITS: u32 = 36;

/// Pairs of blocks that are tried for one that lies side by side.
const TRIES: u32 = 8;

#[repr(C)]
struct Table {
    /// Each block has one slot, and takes it from any other. AcqRel and Acquire pass the blocks on.
    slots: [AtomicU64; 1 << SLOT_ORDER],
    /// Relaxed, both: the size of the blocks, and the next slot to empty if that is too much.
    bytes: AtomicU64,
    hand: AtomicU64,
    checker: Checker,
    base: usize,
}

impl Table {
    fn slot(&self, offset: u64) -> &AtomicU64 {
        &self.slots[(offset.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - SLOT_ORDER)) as usize]
    }

    fn has(&self, offset: u64) -> bool {
        let entry = self.slot(offset).load(Acquire);
        entry != 0 && block_in(entry).start == offset
    }

    fn forbid(&self, block: Range<u64>, is_forbidden: bool) {
        self.checker.forbid(self.base + block.start as usize..self.base + block.end as usize, is_forbidden);
    }

    /// Puts `entry` into a slot, and returns the offset of the block that was there, which is allowed again.
    fn replace(&self, slot: &AtomicU64, entry: u64) -> Option<u64> {
        let [new, old] = [entry, slot.swap(entry, AcqRel)].map(block_in);
        self.bytes.fetch_add((new.end - new.start).wrapping_sub(old.end - old.start), Relaxed);
        (!old.is_empty()).then(|| (self.forbid(old.clone(), false), old.start).1)
    }

    fn clear(&self) -> impl Iterator<Item = u64> {
        let full = self.slots.iter().filter(|slot| slot.load(Relaxed) != 0);
        full.filter_map(|slot| self.replace(slot, 0))
    }
}

fn block_in(entry: u64) -> Range<u64> {
    let start = (entry % (1 << OFFSET_BITS)) << 4;
    start..start + (entry >> OFFSET_BITS << 4)
}

pub struct Quarantine {
    _in_child: AfterFork,
    /// It holds a `Table`.
    memory: Mapping,
    budget: u64,
}

impl Quarantine {
    pub fn new(checker: Checker, base: usize, capacity: u64) -> Option<Self> {
        let memory = Mapping::scratch(size_of::<Table>() as u64).ok()?;
        let table = memory.start().cast::<Table>().as_ptr();
        // SAFETY: zeros are valid for the other fields, and the table outlives the handler. A child
        // forgets the blocks, which stay its parent's.
        let _in_child = unsafe {
            (&raw mut (*table).checker).write(checker);
            (&raw mut (*table).base).write(base);
            AfterFork::new(|table| (*table.cast::<Table>()).clear().for_each(drop), table.cast())?
        };
        Some(Self { _in_child, memory, budget: (capacity / 8).min(64 << 20) })
    }

    fn table(&self) -> &Table {
        // SAFETY: `new` has made one there.
        unsafe { self.memory.start().cast().as_ref() }
    }

    /// A block in quarantine is free as far as the program knows.
    pub fn refuse(&self, offset: Offset) -> Result<(), Error> {
        if self.table().has(offset.get()) { Err(Error::NotAllocated) } else { Ok(()) }
    }

    /// The room of a block, unless it is too large to be kept.
    fn room(&self, heap: &Heap, offset: u64) -> Option<u64> {
        heap.core()
            .inspect()
            .block_at(offset)
            .ok()
            .map(|block| block.size)
            .filter(|&size| size <= self.budget / 4)
    }

    pub fn free(&self, heap: &Heap, caller: Caller, offset: u64) -> Result<(), Error> {
        let table = self.table();
        self.refuse(Offset::new(offset))?;
        let Some(size) =
            self.room(heap, offset).filter(|_| heap.core().adopt(caller.process, offset).is_ok())
        else {
            return heap.core().free(caller, offset);
        };
        table.forbid(offset..offset + size, true);
        let mut leaving = table.replace(table.slot(offset), size >> 4 << OFFSET_BITS | offset >> 4);
        for _ in 0..=table.slots.len() {
            leaving.into_iter().for_each(|block| _ = heap.core().free(caller, block));
            if table.bytes.load(Relaxed) as i64 <= self.budget as i64 {
                break;
            }
            leaving =
                table.replace(&table.slots[table.hand.fetch_add(1, Relaxed) as usize % table.slots.len()], 0);
        }
        Ok(())
    }

    /// Frees every block. Returns whether there was one.
    pub fn lift(&self, heap: &Heap) -> bool {
        let mut was_any = false;
        for block in self.table().clear() {
            let _ = heap.caller_as_is().and_then(|caller| heap.core().free(caller, block));
            was_any = true;
        }
        was_any
    }

    /// A plain block that grows moves, so that the checker sees a use of the old one. `None` leaves the resize to
    /// the core.
    pub fn move_to_grow(
        &self,
        heap: &Heap,
        old: Offset,
        size: usize,
        copy: impl Fn(u64, u64, u64),
    ) -> Result<Option<Offset>, Error> {
        let usable = heap.usable_size(old)?;
        if size <= usable {
            return Ok(None);
        }
        let Some(new) = (heap.is_owned(old) == Ok(false)).then(|| heap.allocate(size).ok()).flatten() else {
            self.lift(heap);
            return Ok(None);
        };
        copy(old.get(), new.get(), usable as u64);
        self.free(heap, heap.caller()?, old.get()).map(|()| Some(new))
    }

    pub fn allocate(&self, heap: &Heap, caller: Caller, request: Request) -> Result<u64, Error> {
        let allocate = || heap.core().allocate(caller, request);
        let mut block = allocate().or_else(|error| if self.lift(heap) { allocate() } else { Err(error) })?;
        for _ in 0..TRIES {
            let Some(room) = self.room(heap, block) else { break };
            // All of it becomes usable, so that the guard follows the last usable byte.
            let _ = heap.core().resize_here(caller, block, room);
            let Some(next) = (!self.table().has(block + room)).then(allocate).and_then(Result::ok) else {
                break;
            };
            let guard = if next == block + room { next } else { std::mem::replace(&mut block, next) };
            self.free(heap, caller, guard)?;
        }
        Ok(block)
    }
}

impl Heap {
    /// Fails for a block that the program has freed, if a checker keeps it live.
    #[inline]
    pub(super) fn refuse_quarantined(&self, offset: Offset) -> Result<(), Error> {
        self.quarantine.as_ref().map_or(Ok(()), |quarantine| quarantine.refuse(offset))
    }

    /// Precedes a look at the whole heap, which must not count such blocks.
    pub(super) fn lift_quarantine(&self) {
        if let Some(quarantine) = &self.quarantine {
            quarantine.lift(self);
        }
    }

    /// Lets Memcheck know of the memory that other processes have put to use.
    #[inline(always)]
    pub(crate) fn catch_up(&self) {
        if self.segment().window.checker().is_some() {
            self.core().note_frontier();
        }
    }
}
