//! `Vmlast`: blocks without headers, cut one after another from a run, which is one block of the
//! arena. Only the latest is remembered.

use super::call::Call;
use super::interface::Method;
use super::state::Run;
use crate::abi::{ALIGN, Failure, Stat};
use crate::arena::BUSY;

pub struct Last;

/// Takes all the room that the arena has after the run.
fn widen(call: &mut Call<'_>) {
    if let Some(block) = call.arena.block(call.state.last.start, BUSY) {
        call.arena.widen(block);
        call.state.last.end = block.data() + block.size();
    }
}

impl Method for Last {
    fn letter(&self) -> char {
        'l'
    }

    fn allocate(&self, call: &mut Call<'_>, size: usize, align: usize) -> Result<usize, Failure> {
        let Run { top, latest, size: latest_size, .. } = call.state.last;
        if top
            .checked_next_multiple_of(align)
            .and_then(|address| call.state.last.cut(address, size))
            .is_none()
        {
            self.flush(call);
            let start = call.arena.allocate(size, align, 0, call.supply)?.data();
            call.state.last.start = start;
            widen(call);
            call.state.last.cut(start, size);
        }
        let run = &mut call.state.last;
        if latest != 0 {
            (run.earlier, run.bytes) = (run.earlier + 1, run.bytes + latest_size);
            run.largest = run.largest.max(latest_size);
        }
        Ok(run.latest)
    }

    fn free(&self, call: &mut Call<'_>, address: usize) -> Result<usize, Failure> {
        let Some(size) = self.size(call, address) else {
            return Err(if call.arena.covers(address, 1) { Failure::Refused } else { Failure::BadAddress });
        };
        (call.state.last.top, call.state.last.latest) = (address, 0);
        Ok(size)
    }

    fn resize(&self, call: &mut Call<'_>, address: usize, size: usize, _may_move: bool) -> Option<usize> {
        self.size(call, address)?;
        call.state.last.cut(address, size).or_else(|| {
            let run = call.arena.block(call.state.last.start, BUSY)?;
            call.arena
                .resize(run, (address - run.data()).checked_add(size)?, call.supply)
                .then(|| widen(call))?;
            call.state.last.cut(address, size)
        })
    }

    fn size(&self, call: &Call<'_>, address: usize) -> Option<usize> {
        (address != 0 && address == call.state.last.latest).then_some(call.state.last.size)
    }

    /// The size of an earlier block is not known, so all that was cut after it counts too.
    fn before_resize(&self, call: &mut Call<'_>, address: usize) -> Result<usize, Failure> {
        let earlier = || {
            let run = call.arena.block_around(address).filter(|run| run.data() <= address)?;
            let is_current = run.data() == call.state.last.start;
            let top = if is_current { call.state.last.top } else { run.data() + run.size() };
            (address < top && address.is_multiple_of(ALIGN)).then(|| top - address)
        };
        self.size(call, address).or_else(earlier).ok_or(Failure::BadAddress)
    }

    fn offset(&self, call: &Call<'_>, address: usize) -> Option<usize> {
        let run = &call.state.last;
        address.checked_sub(run.latest).filter(|&offset| run.latest != 0 && offset < run.size)
    }

    fn count(&self, call: &Call<'_>, stat: &mut Stat) {
        let run = &call.state.last;
        (stat.n_busy, stat.s_busy) = (run.earlier.try_into().unwrap_or(i32::MAX), run.bytes);
        stat.m_busy = run.largest;
        if run.latest != 0 {
            stat.add_busy(run.size);
        }
        stat.add_free((run.top < run.end).into(), run.end - run.top);
        call.arena
            .blocks()
            .filter(|block| block.state() == 0)
            .for_each(|block| stat.add_free(1, block.size()));
    }

    fn flush(&self, call: &mut Call<'_>) {
        let run = &mut call.state.last;
        let Some(block) = call.arena.block(run.start, BUSY) else { return };
        if run.top == run.start {
            call.arena.free(block, call.supply);
            (run.start, run.top) = (0, 0);
        } else {
            call.arena.resize(block, run.top - run.start, call.supply);
        }
        run.end = run.top;
    }
}
