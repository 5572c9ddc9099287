//! The collective calls of the symmetric heap.
//!
//! An allocation takes three meetings: the PEs compare their arguments, hear the offset from PE 0,
//! and tell whether each could back its block. Whatever else a call decides follows from the
//! arguments and the ledger, which are the same everywhere.

use std::ops::Range;

use rustix::param::page_size;
use shm_alloc::{Creation, Heap, Offset, Options};

use crate::failure::cannot;
use crate::ledger::{GRAIN, Ledger, Refusal};
use crate::machine;
use crate::meeting::{Call, Meeting};
use crate::space::Space;

/// A block of this size has its pages to itself, and gives them back when it is freed. For smaller
/// ones, that costs more time than the memory is worth.
const LARGE: usize = 256 << 10;

/// Stands for every address outside the heap, since those differ between PEs.
const OUTSIDE: usize = usize::MAX;

/// The room that the core gives to a block.
pub fn room_for(size: usize) -> usize {
    size.max(GRAIN).next_power_of_two()
}

pub struct SymmetricHeap {
    pub ledger: Ledger,
    pub space: &'static Space,
    meeting: &'static Meeting,
    /// On PE 0 only.
    books: Option<Heap>,
}

impl SymmetricHeap {
    pub fn new(meeting: &'static Meeting, space: &'static Space, size: usize) -> Result<Self, String> {
        let books = (meeting.me == 0).then(|| open_books(space, Creation::OpenOrCreate)).transpose()?;
        Ok(Self { ledger: Ledger::new(size), space, meeting, books })
    }

    pub fn allocate(&mut self, size: usize, align: usize, zeroed: bool) -> Result<*mut u8, Refusal> {
        if size == 0 {
            self.meeting.skip();
            return Err(Refusal::BadSize);
        }
        self.agree(Call::Allocate { size, align, zeroed })?;
        if !align.is_power_of_two() || !self.ledger.admits(size, 0) {
            return Err(Refusal::NoMemory);
        }
        let offset = self.place(size, align, |block: *mut u8, blank: bool| {
            if zeroed && !blank {
                // SAFETY: the block is new, backed and `size` bytes long.
                unsafe { block.write_bytes(0, size) };
            }
        });
        Ok(self.record(offset.ok_or(Refusal::NoMemory)?, size))
    }

    pub fn free(&mut self, block: *mut u8) -> Result<(), Refusal> {
        let (offset, size) = self.agree_on_block(block, |offset| Call::Free { offset })?;
        self.ledger.remove(offset);
        self.discard(offset, size);
        Ok(())
    }

    /// `size` is not 0.
    pub fn resize(&mut self, block: *mut u8, size: usize) -> Result<*mut u8, Refusal> {
        let (offset, old) = self.agree_on_block(block, |offset| Call::Resize { offset, size })?;
        if !self.ledger.admits(size, old) {
            return Err(Refusal::ResizeFailed);
        }
        // SAFETY: two distinct blocks, both backed that far.
        let copy = |new: *mut u8, _: bool| unsafe { new.copy_from_nonoverlapping(block, old.min(size)) };
        let stays = room_for(size) == room_for(old);
        let moved = if stays { None } else { self.place(size, GRAIN, copy) };
        if moved.is_some() {
            self.discard(offset, old);
        } else if size <= old {
            self.release(offset, old, size);
            self.meeting.all(true);
        } else if !(stays && self.grow(offset, old..size)) {
            return Err(Refusal::ResizeFailed);
        }
        self.ledger.remove(offset);
        Ok(self.record(moved.unwrap_or(offset), size))
    }

    fn agree(&self, call: Call) -> Result<(), Refusal> {
        self.meeting.agree(call).map_err(|_| Refusal::Mismatch)
    }

    /// The offset and size of the block about which all PEs make the same call.
    fn agree_on_block(
        &self,
        block: *mut u8,
        call: impl Fn(usize) -> Call,
    ) -> Result<(usize, usize), Refusal> {
        let offset = self.space.offset_in_heap(block, 1);
        self.agree(call(offset.unwrap_or(OUTSIDE)))?;
        let offset = offset.ok_or(Refusal::NotInHeap)?;
        Ok((offset, self.ledger.size_at(offset)?))
    }

    fn record(&mut self, offset: usize, size: usize) -> *mut u8 {
        self.ledger.insert(offset, size);
        self.space.base.wrapping_add(offset)
    }

    fn all_have_room(&self, bytes: usize) -> bool {
        machine::has_room(bytes * self.meeting.job.pes())
    }

    /// Collective: finds and backs a block. Before any PE returns, all have run `fill`, which
    /// learns whether the block is blank.
    fn place(&self, size: usize, align: usize, fill: impl FnOnce(*mut u8, bool)) -> Option<usize> {
        let books = self.books.as_ref().filter(|_| self.all_have_room(size));
        let found = books.and_then(|books| books.allocate_aligned(size, align).ok());
        let offset = self.meeting.highest(found.map_or(0, |offset| offset.get() as usize));
        if offset == 0 {
            return None;
        }
        // Small blocks may have left pages here.
        let blank = self.release(offset, size, 0);
        let backed = self.space.file.reserve(self.space.in_file(offset..offset + size)).is_ok();
        if backed {
            fill(self.space.base.wrapping_add(offset), blank);
        }
        if self.meeting.all(backed) {
            return Some(offset);
        }
        self.discard(offset, size);
        None
    }

    /// Collective: backs more `bytes` of a block's room.
    fn grow(&self, offset: usize, bytes: Range<usize>) -> bool {
        let more = self.space.in_file(offset + bytes.start..offset + bytes.end);
        let grown = self.meeting.all(self.books.is_none() || self.all_have_room(bytes.len()))
            && self.meeting.all(self.space.file.reserve(more).is_ok());
        if !grown {
            self.release(offset, bytes.end, bytes.start);
        }
        grown
    }

    /// Gives back the pages of a large block beyond its first `kept` bytes. True if they are now blank.
    fn release(&self, offset: usize, size: usize, kept: usize) -> bool {
        let [start, end] = [kept, size].map(|bytes| offset + bytes.next_multiple_of(page_size()));
        size >= LARGE && self.space.file.release(self.space.in_file(start..end))
    }

    fn discard(&self, offset: usize, size: usize) {
        self.release(offset, size, 0);
        if let Some(books) = &self.books {
            // SAFETY: nothing uses a block of the books. If they refuse, `check` tells why.
            let _ = unsafe { books.free(Offset::new(offset as u64)) };
        }
    }

    /// Has the core check its books, and compares the ledger with them. PE 0 may be a call ahead
    /// or behind, but frees no block that any PE still lists outside a call.
    pub fn check(&self) -> Result<(), String> {
        let opened;
        let books = match &self.books {
            Some(books) => books,
            None => {
                opened = open_books(self.space, Creation::OpenExisting)?;
                &opened
            }
        };
        books.check().map_err(|damage| damage.to_string())?;
        self.ledger.blocks().try_for_each(|(offset, size)| match books.block_at(Offset::new(offset as u64)) {
            Ok(block) if block.offset.get() == offset as u64 && block.size >= size as u64 => Ok(()),
            _ => Err(format!("the block at {:p} is not allocated", self.space.base.wrapping_add(offset))),
        })
    }
}

fn open_books(space: &Space, creation: Creation) -> Result<Heap, String> {
    // SAFETY: the memory starts as zeros, stays mapped, and serves nothing else.
    unsafe { Options::new().creation(creation).open_memory(space.books()) }.map_err(cannot("open the heap"))
}
