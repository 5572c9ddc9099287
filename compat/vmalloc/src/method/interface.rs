//! What every method implements.

use super::call::{Call, report_header};
use crate::abi::{Failure, Stat};
use crate::arena::{BUSY, Block};

/// The defaults suit a method whose blocks are exactly the arena's.
pub trait Method {
    /// Stands for the method in traces.
    fn letter(&self) -> char;

    /// `size` is not 0, and `align` is a multiple of 16.
    fn allocate(&self, call: &mut Call<'_>, size: usize, align: usize) -> Result<usize, Failure>;

    /// Returns the size that was freed.
    fn free(&self, call: &mut Call<'_>, address: usize) -> Result<usize, Failure>;

    /// Resizes, without a copy, a block that `before_resize` has accepted.
    fn resize(&self, call: &mut Call<'_>, address: usize, size: usize, may_move: bool) -> Option<usize>;

    /// The address and size that the caller knows a busy block of the arena by.
    fn view(&self, block: Block) -> (usize, usize) {
        (block.data(), block.size())
    }

    fn size(&self, call: &Call<'_>, address: usize) -> Option<usize> {
        call.arena.block(address, BUSY).map(Block::size)
    }

    /// The bytes that resizing may carry over.
    fn before_resize(&self, call: &mut Call<'_>, address: usize) -> Result<usize, Failure> {
        self.size(call, address).ok_or(Failure::BadAddress)
    }

    /// How far into a live block `address` is.
    fn offset(&self, call: &Call<'_>, address: usize) -> Option<usize> {
        let (start, size) = self.view(call.arena.block_around(address)?);
        address.checked_sub(start).filter(|&offset| offset < size)
    }

    fn count(&self, call: &Call<'_>, stat: &mut Stat) {
        for block in call.arena.blocks() {
            match block.state() {
                BUSY => stat.add_busy(self.view(block).1),
                _ => stat.add_free(1, block.size()),
            }
        }
    }

    /// Returns to the arena what the method holds back.
    fn flush(&self, _call: &mut Call<'_>) {}

    /// Announces that every block is about to be freed.
    fn before_clear(&self, _call: &mut Call<'_>) {}

    /// Reports the damaged blocks, and counts them.
    fn check(&self, call: &Call<'_>) -> usize {
        call.arena.damage().map(|(_, address)| report_header(call, address)).count()
    }
}
