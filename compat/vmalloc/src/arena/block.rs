//! The header before each block of an arena.
//!
//! ```text
//! busy:  word | seal | data ...
//! free:  word | seal | next | previous | ... | span (unless it is the smallest block)
//! ```
//!
//! The seal is a hash of the word, its address and the arena's secret. A header that stops being
//! one loses its seal, so a bad address passes for a block about once in 2^64 tries.

use crate::abi::ALIGN;

pub const HEADER: usize = 16;
pub const SMALLEST: usize = 32;

pub const BUSY: usize = 1;
/// With `BUSY`: the caller has freed the block, and the method is holding it back.
pub const PARKED: usize = 2;
const AFTER_FREE: usize = 4;
const AFTER_SMALLEST: usize = 8;
const AFTER: usize = AFTER_FREE | AFTER_SMALLEST;
/// The top byte of the word holds the padding, which makes sizes exact.
const PADDING_SHIFT: u32 = 56;
const SPAN: usize = (1 << PADDING_SHIFT) - ALIGN;

/// The bytes that a block with `size` bytes of data takes.
pub fn span_for(size: usize) -> usize {
    (HEADER + size.next_multiple_of(ALIGN)).max(SMALLEST)
}

/// An aligned address, with room for a header, in a segment of an arena whose lock is held.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Block(pub(super) usize);

impl Block {
    fn get(self, index: isize) -> usize {
        // SAFETY: by the type's invariant. Words outside the header are used only where a sealed
        // header says that they belong to a block.
        unsafe { (self.0 as *const usize).offset(index).read() }
    }

    fn set(self, index: isize, value: usize) {
        // SAFETY: as in `get`. Volatile keeps the order of writes, for the heir of a killed holder.
        unsafe { (self.0 as *mut usize).offset(index).write_volatile(value) }
    }

    fn seal(self, secret: usize) -> usize {
        (self.0 ^ secret).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29) ^ self.get(0) & !AFTER
    }

    fn write(self, word: usize, secret: usize) {
        self.set(0, word);
        self.set(1, self.seal(secret));
    }

    pub(super) fn is_sealed(self, secret: usize) -> bool {
        self.get(1) == self.seal(secret)
    }

    pub(super) fn unseal(self) {
        self.set(1, 0);
    }

    /// Starts a header at an address that had none.
    pub(super) fn fresh(address: usize) -> Self {
        Self(address).set(0, 0);
        Self(address)
    }

    pub(super) fn make_busy(self, span: usize, size: usize, secret: usize) {
        self.write((span - HEADER - size) << PADDING_SHIFT | span | self.get(0) & AFTER | BUSY, secret);
    }

    pub(super) fn make_free(self, span: usize, secret: usize) {
        if span > SMALLEST {
            Self(self.0 + span).set(-1, span);
        }
        self.write(span, secret);
    }

    /// Makes this the empty block that ends a segment.
    pub(super) fn make_end(self, secret: usize) {
        self.write(BUSY, secret);
    }

    pub(super) fn make_parked(self, secret: usize) {
        self.write(self.get(0) | PARKED, secret);
    }

    /// Records the span of the free block before this one, or 0 for none. The seal leaves that out,
    /// so this is one write, and a kill cannot spoil the header of someone else's block.
    pub(super) fn follow(self, span: usize) {
        let after = match span {
            0 => 0,
            SMALLEST => AFTER,
            _ => AFTER_FREE,
        };
        self.set(0, self.get(0) & !AFTER | after);
    }

    /// 0, `BUSY`, or `BUSY | PARKED`.
    pub fn state(self) -> usize {
        self.get(0) & (BUSY | PARKED)
    }

    pub fn span(self) -> usize {
        self.get(0) & SPAN
    }

    pub fn data(self) -> usize {
        self.0 + HEADER
    }

    /// The size that was asked for or, if the block is free, the size that fits.
    pub fn size(self) -> usize {
        self.span() - HEADER - (self.get(0) >> PADDING_SHIFT)
    }

    pub(super) fn after(self) -> Self {
        Self(self.0 + self.span())
    }

    pub(super) fn free_before(self) -> Option<Self> {
        match self.get(0) & AFTER {
            0 => None,
            AFTER => Some(Self(self.0 - SMALLEST)),
            _ => Some(Self(self.0 - self.get(-1))),
        }
    }

    /// The first word of the data, which links free and parked blocks.
    pub fn next(self) -> usize {
        self.get(2)
    }

    pub fn set_next(self, next: usize) {
        self.set(2, next);
    }

    pub(super) fn previous(self) -> usize {
        self.get(3)
    }

    pub(super) fn set_previous(self, previous: usize) {
        self.set(3, previous);
    }
}
