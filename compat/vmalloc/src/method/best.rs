//! `Vmbest`: the arena's own best fit.

use super::call::Call;
use super::interface::Method;
use crate::abi::Failure;
use crate::arena::{BUSY, Block};

pub struct Best;

/// Resizes a block of the arena without copying it.
pub fn resize(call: &mut Call<'_>, block: Block, size: usize, may_move: bool) -> Option<Block> {
    match call.arena.resize(block, size, call.supply) {
        true => Some(block),
        false => may_move.then(|| call.arena.remap(block, size, call.supply))?,
    }
}

impl Method for Best {
    fn letter(&self) -> char {
        'b'
    }

    fn allocate(&self, call: &mut Call<'_>, size: usize, align: usize) -> Result<usize, Failure> {
        call.arena.allocate(size, align, 0, call.supply).map(Block::data)
    }

    fn free(&self, call: &mut Call<'_>, address: usize) -> Result<usize, Failure> {
        let block = call.arena.block(address, BUSY).ok_or(Failure::BadAddress)?;
        let size = block.size();
        call.arena.free(block, call.supply);
        Ok(size)
    }

    fn resize(&self, call: &mut Call<'_>, address: usize, size: usize, may_move: bool) -> Option<usize> {
        resize(call, call.arena.block(address, BUSY)?, size, may_move).map(Block::data)
    }
}
