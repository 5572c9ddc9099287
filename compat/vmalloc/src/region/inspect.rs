//! Questions about a region. None of them changes it.

use super::Region;
use crate::abi::{self, Stat};
use crate::arena::BUSY;
use crate::line::Site;
use crate::lock::Lock;
use crate::method::{Call, Method};

impl Region {
    fn ask<T>(&self, question: impl FnOnce(&dyn Method, &mut Call<'_>) -> T) -> Option<T> {
        self.locked(Site::default(), question)
    }

    pub fn is_busy(&self) -> bool {
        self.lock().is_some_and(Lock::is_held)
    }

    pub fn size(&self, address: usize) -> Option<usize> {
        match self.core_for(address) {
            Some(core) => core.at(address).map(|live| live.size),
            None => self.ask(|method, call| method.size(call, address))?,
        }
    }

    pub fn offset(&self, address: usize) -> Option<usize> {
        match self.core_for(address) {
            Some(core) => core.around(address).map(|live| address - live.address),
            None => self.ask(|method, call| {
                method.size(call, address).map(|_| 0).or_else(|| method.offset(call, address))
            })?,
        }
    }

    /// The start of the segment that contains `address`.
    pub fn segment(&self, address: usize) -> Option<usize> {
        match self.core().filter(|core| core.contains(address)) {
            Some(core) => Some(core.segment().0),
            None => self.ask(|_, call| call.arena.segment_of(address))?.map(|(start, _)| start),
        }
    }

    pub fn stat(&self) -> Option<Stat> {
        let mut stat = Stat { mode: self.flags(), ..Stat::default() };
        let counted = self.ask(|method, call| {
            method.count(call, &mut stat);
            call.arena.segments().for_each(|(_, len)| stat.add_segment(len));
        });
        self.core().inspect(|core| core.count(&mut stat));
        (counted.is_some() || self.is_mapped).then_some(stat)
    }

    /// Reports the damaged blocks and counts them. Damage to the core's tables counts as one.
    pub fn check(&self) -> Option<usize> {
        let in_core = self.core().map_or(0, |core| core.heap.check().is_err().into());
        let in_arena = self.ask(|method, call| method.check(call)).or(self.is_mapped.then_some(0))?;
        Some(in_core + in_arena)
    }

    /// `vmtrbusy`.
    pub fn trace_busy(&self) -> bool {
        let print =
            |(address, size): (usize, usize)| self.write_trace([0, address, size, 0], 'u', Site::default());
        let in_arena = |method: &dyn Method, call: &mut Call<'_>| {
            call.arena.blocks().filter(|block| block.state() == BUSY).all(|block| print(method.view(block)))
        };
        self.flags() & (abi::MTLAST | abi::MTPOOL) == 0
            && self.core().is_none_or(|core| core.blocks().all(|live| print((live.address, live.size))))
            && self.ask(in_arena).unwrap_or(self.is_mapped)
    }
}
