//! `Vmpool`: blocks of one size. Freed ones wait on a stack, unmerged, for the next request.

use super::call::Call;
use super::interface::Method;
use crate::abi::Failure;
use crate::arena::{BUSY, Block, PARKED};

pub struct Pool;

/// A link lies in freed data, which the caller may have overwritten, so it is verified.
fn pop(call: &mut Call<'_>) -> Option<Block> {
    let block = call.arena.block(call.state.pool.top, BUSY | PARKED)?;
    call.state.pool.top = block.next();
    call.arena.unpark(block);
    Some(block)
}

impl Method for Pool {
    fn letter(&self) -> char {
        'p'
    }

    fn allocate(&self, call: &mut Call<'_>, size: usize, align: usize) -> Result<usize, Failure> {
        if ![0, size].contains(&call.state.pool.size) {
            return Err(Failure::Refused);
        }
        let block = match call.state.pool.top.is_multiple_of(align).then(|| pop(call)).flatten() {
            Some(block) => block,
            None => call.arena.allocate(size, align, 0, call.supply).or_else(|_| {
                self.flush(call);
                call.arena.allocate(size, align, 0, call.supply)
            })?,
        };
        call.state.pool.size = size;
        Ok(block.data())
    }

    fn free(&self, call: &mut Call<'_>, address: usize) -> Result<usize, Failure> {
        let block = call.arena.block(address, BUSY).ok_or(Failure::BadAddress)?;
        call.arena.park(block);
        block.set_next(std::mem::replace(&mut call.state.pool.top, address));
        Ok(block.size())
    }

    fn resize(&self, call: &mut Call<'_>, address: usize, size: usize, _may_move: bool) -> Option<usize> {
        (size == call.state.pool.size).then_some(address)
    }

    fn flush(&self, call: &mut Call<'_>) {
        while let Some(block) = pop(call) {
            call.arena.free(block, call.supply);
        }
    }
}
