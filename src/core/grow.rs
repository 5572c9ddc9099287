//! Giving a new, larger heap the blocks of an old one, at the same offsets.

use std::ops::Range;

use super::Core;
use super::error::Error;
use super::format::Process;
use super::platform::Platform;
use crate::shape::PAGE_ORDER;
use crate::sync::Ordering::Relaxed;

impl<P: Platform> Core<P> {
    /// Makes each live block of `old` in this empty heap, and calls `copy` with the offsets whose
    /// bytes go with them, which are backed in both. Nobody else uses either heap.
    pub fn import(&self, me: Process, old: &Self, mut copy: impl FnMut(Range<u64>)) -> Result<(), Error> {
        self.processes().import(self.store(), old.processes())?;
        // Relaxed: nobody else has either heap.
        self.header().tracking.store(old.sharing().look(&old.header().tracking), Relaxed);
        self.sharing().import(old.sharing())?;
        self.processes().counted(me, || {
            for span in old.spans().all() {
                let live = || old.spans().live_in(span);
                let Some(last) = live().last() else { continue };
                let start = span.start.offset();
                let pages = (last.offset + last.usable - start).div_ceil(1 << PAGE_ORDER);
                self.spans().import(me, span, pages as u32, live().map(|live| live.offset))?;
                live().try_for_each(|live| self.owners().import(old.owners(), live))?;
                copy(start..start + (pages << PAGE_ORDER));
            }
            Ok(())
        })
    }
}
