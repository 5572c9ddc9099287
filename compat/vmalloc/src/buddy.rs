//! A heap of the lock-free core, seen as the blocks of a region: all of a `vmmopen` region, and the
//! part of `Vmheap` that `malloc` uses.
//!
//! In a shared heap the first word of a block may be a mark, which is a constant mixed with the
//! block's address. And the bytes beyond the size asked for are zero, for the sake of `VM_RSZERO`.

use shm_alloc::{Heap, Offset};

use crate::abi::{ALIGN, Failure, Stat};
use crate::recycling;

/// The block is the library's own.
const HIDDEN: usize = 0x766d_6d5f_6869_6465;
/// The caller's address is further in, and is the second word.
const SHIFTED: usize = 0x766d_6d5f_7368_6966;
/// Up to this, an offset that is aligned has an address that is.
const BASE_ALIGNMENT: usize = 1 << 16;

/// What the first word of the library's own block at `address` holds.
pub fn hidden_mark(address: usize) -> usize {
    HIDDEN ^ address
}

#[derive(Clone, Copy)]
pub struct Buddy<'a> {
    pub heap: &'a Heap,
    pub shared: bool,
}

/// A live block as the caller knows it.
#[derive(Clone, Copy)]
pub struct Live {
    offset: Offset,
    pub address: usize,
    pub size: usize,
}

impl Buddy<'_> {
    pub fn segment(self) -> (usize, usize) {
        (self.heap.mapping().addr().get(), self.heap.mapping().len())
    }

    pub fn contains(self, address: usize) -> bool {
        address.wrapping_sub(self.segment().0) < self.segment().1
    }

    fn view(self, offset: Offset) -> Option<Live> {
        let (start, size) = (self.heap.pointer(offset) as usize, self.heap.usable_size(offset).ok()?);
        // SAFETY: a block has at least two words. Its owner may be writing them, but not a mark.
        let word = |index: usize| unsafe { (start as *const usize).add(index).read_volatile() };
        let address = match self.shared.then(|| word(0) ^ start) {
            Some(HIDDEN) => return None,
            Some(SHIFTED) => word(1).clamp(start, start + size),
            _ => start,
        };
        Some(Live { offset, address, size: start + size - address })
    }

    pub fn around(self, address: usize) -> Option<Live> {
        let live = self.view(self.heap.block_at(self.heap.offset_of(address as *const u8)).ok()?.offset)?;
        (address.wrapping_sub(live.address) < live.size).then_some(live)
    }

    pub fn at(self, address: usize) -> Option<Live> {
        let live = self.view(self.heap.offset_of(address as *const u8)).or_else(|| self.around(address));
        live.filter(|live| live.address == address)
    }

    pub fn blocks(self) -> impl Iterator<Item = Live> {
        self.heap.blocks().filter_map(move |block| self.view(block.offset))
    }

    fn clear_beyond(self, live: Live, size: usize) {
        if self.shared {
            // SAFETY: the end of a block that the caller holds, and has no use for.
            unsafe { ((live.address + size) as *mut u8).write_bytes(0, live.size - size) };
        }
    }

    pub fn allocate(self, size: usize, align: usize) -> Result<usize, Failure> {
        let direct = align.is_power_of_two() && align <= BASE_ALIGNMENT;
        let offset = match direct {
            true => self.heap.allocate_aligned(size, align),
            false => self.heap.allocate(size.saturating_add(align)),
        };
        let offset = offset.map_err(|_| Failure::NoMemory(size))?;
        let start = self.heap.pointer(offset) as usize;
        let address = if direct { start } else { (start + ALIGN).next_multiple_of(align) };
        // SAFETY: the block is new. This also wipes any mark that an earlier one has left.
        unsafe { (start as *mut [usize; 2]).write(if direct { [0; 2] } else { [SHIFTED ^ start, address] }) };
        self.clear_beyond(self.view(offset).ok_or(Failure::Refused)?, size);
        Ok(address)
    }

    fn note_change(self, from: usize, to: usize) {
        if !self.shared {
            recycling::note_change(self.heap, from, to);
        }
    }

    pub fn free(self, live: Live) -> Result<usize, Failure> {
        // SAFETY: the C caller gives the block up.
        unsafe { self.heap.free(live.offset) }.map_err(|_| Failure::BadAddress)?;
        self.note_change(live.size, 0);
        Ok(live.size)
    }

    /// Resizes a block where it is. One that may move does not stay in twice the room it needs.
    pub fn resize(self, live: Live, size: usize, may_move: bool) -> bool {
        if size <= live.size {
            let stays = !may_move || size.max(ALIGN) > live.size / 2;
            if stays {
                self.clear_beyond(live, size);
            }
            return stays;
        }
        // `malloc`'s blocks leave the core as they grow large, for where growing takes no copy.
        let may_grow = self.shared || !may_move || size <= recycling::LARGEST_CACHED;
        let is_whole = self.heap.pointer(live.offset) as usize == live.address;
        // SAFETY: the caller holds the block.
        let grown =
            may_grow && is_whole && unsafe { self.heap.resize_in_place(live.offset, size) } == Ok(true);
        let finish = |new: Live| {
            self.clear_beyond(new, size);
            self.note_change(live.size, new.size);
        };
        grown && self.view(live.offset).map(finish).is_some()
    }

    /// Of a private heap, which is mostly address space, only the part that has been used counts.
    pub fn count(self, stat: &mut Stat) {
        let before = stat.s_busy;
        self.blocks().for_each(|live| stat.add_busy(live.size));
        if self.shared {
            let stats = self.heap.stats();
            let odd = stats.sizes.into_iter().filter(|size| !size.block_size.is_power_of_two());
            for order in stats.orders.into_iter().chain(odd) {
                stat.add_free(order.free_blocks as usize, order.block_size as usize);
            }
            return stat.add_segment(self.segment().1);
        }
        let mut extent = 0;
        for area in self.heap.areas().filter(|area| area.resident_bytes > 0) {
            extent += area.resident_bytes as usize;
            match area.resident_bytes.checked_div(area.block_size) {
                Some(room) => {
                    stat.add_free(room.saturating_sub(area.live_blocks) as usize, area.block_size as usize)
                }
                None => stat.add_free(1, area.resident_bytes as usize),
            }
        }
        stat.add_segment(extent.max(stat.s_busy - before));
    }
}
