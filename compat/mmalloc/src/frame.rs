//! Blocks whose bytes do not start where the heap's block does: guarded ones, and those with an
//! alignment that the heap cannot give.
//!
//! ```text
//! | record | padding | guard | the caller's bytes | guard |
//! ```

use std::ptr::NonNull;

const TAG: usize = 0x6d6d_6672_616d_6521;
/// It has no byte that is zero, all ones or ASCII, which are what stray writes tend to be.
const GUARD: [u8; 8] = [0xd7, 0x9b, 0xe3, 0xb5, 0xc9, 0x8d, 0xf1, 0xa7];
const LEAST_LEAD: usize = size_of::<Record>() + GUARD.len();

#[derive(Clone, Copy)]
#[repr(C)]
struct Record {
    /// `TAG` mixed with the record's address, so that a copy of a frame is not one.
    tag: usize,
    /// From the record to the caller's bytes.
    lead: usize,
    size: usize,
}

pub struct Frame {
    start: NonNull<u8>,
    record: Record,
}

impl Frame {
    /// The bytes that a frame needs in a block that is aligned to 16.
    pub fn room(size: usize, align: usize) -> usize {
        let padding = if 16usize.is_multiple_of(align) { 0 } else { align - 1 };
        size.saturating_add(padding).saturating_add(LEAST_LEAD + GUARD.len())
    }

    /// # Safety
    /// `start` is a new block of `room(size, align)` bytes.
    pub unsafe fn build(start: NonNull<u8>, size: usize, align: usize) -> Self {
        let address = start.addr().get();
        let lead = (address + LEAST_LEAD).next_multiple_of(align) - address;
        let frame = Self { start, record: Record { tag: TAG ^ address, lead, size } };
        // SAFETY: all three lie within the room.
        unsafe {
            start.cast().write(frame.record);
            frame.guards().into_iter().for_each(|guard| guard.write(GUARD));
        }
        frame
    }

    /// The frame in a block, if it has one.
    ///
    /// # Safety
    /// `start` is a block of `room` bytes that stays live while the frame is used.
    pub unsafe fn within(start: NonNull<u8>, room: usize) -> Option<Self> {
        // SAFETY: the block is aligned and long enough. Any bytes are a valid record.
        let record = (room > LEAST_LEAD).then(|| unsafe { start.cast::<Record>().read() })?;
        let end = record.lead.checked_add(record.size)?.checked_add(GUARD.len())?;
        (record.tag == TAG ^ start.addr().get() && record.lead >= LEAST_LEAD && end <= room)
            .then_some(Self { start, record })
    }

    pub fn bytes(&self) -> NonNull<u8> {
        // SAFETY: both constructors keep the whole frame inside the block.
        unsafe { self.start.add(self.record.lead) }
    }

    pub fn size(&self) -> usize {
        self.record.size
    }

    fn guards(&self) -> [NonNull<[u8; GUARD.len()]>; 2] {
        // SAFETY: as in `bytes`.
        unsafe { [self.bytes().sub(GUARD.len()).cast(), self.bytes().add(self.size()).cast()] }
    }

    pub fn is_intact(&self) -> bool {
        // SAFETY: as in `bytes`.
        self.guards().into_iter().all(|guard| unsafe { guard.read() } == GUARD)
    }

    /// Keeps the block's next use from looking like a frame.
    pub fn erase(self) {
        // SAFETY: as in `bytes`.
        unsafe { self.start.cast::<usize>().write(0) }
    }
}
