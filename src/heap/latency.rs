//! Paying for memory when a heap is opened, so that no allocation pays later.

use super::{Heap, Options};
use crate::Error;
use crate::core::Platform;
use crate::error::OpenError;
use crate::segment::{huge, machine_memory, this_thread};

impl Heap {
    pub(super) fn apply_latency_options(&self, options: &Options) -> Result<(), OpenError> {
        let mapping = &self.segment().mapping;
        if options.exclude_from_dumps {
            mapping
                .dump(0..u64::MAX, false)
                .map_err(OpenError::system("leave the heap out of core dumps"))?;
        }
        if !(options.prefault || options.lock || options.huge_pages) {
            return Ok(());
        }
        let layout = self.core().layout();
        let data = layout.data_of(layout.units.clone());
        if options.huge_pages {
            huge::request(mapping, data.clone())?;
        }
        self.reserve_for_good()?;
        self.attachment.prefault();
        this_thread::prefault_table();
        for range in self.core().backing().everything() {
            mapping.prefault(range.clone()).map_err(OpenError::system("prefault the heap"))?;
            if options.lock {
                mapping
                    .lock(range)
                    .map_err(OpenError::system("lock the heap in memory (see RLIMIT_MEMLOCK)"))?;
            }
        }
        if options.huge_pages {
            huge::confirm(mapping, data)?;
        }
        Ok(())
    }

    /// Reserves the whole heap and stops everyone from trimming it.
    fn reserve_for_good(&self) -> Result<(), OpenError> {
        let (segment, process) = (self.segment(), self.process()?);
        let total: u64 = self.core().backing().everything().map(|range| range.end - range.start).sum();
        let resident = segment.file().and_then(|file| file.resident_bytes()).unwrap_or(0);
        if machine_memory().is_some_and(|memory| total > memory) {
            return Err(OpenError::system("prefault a heap that is larger than the machine's memory")(
                rustix::io::Errno::NOMEM,
            ));
        }
        if !segment.has_room(total.saturating_sub(resident)) {
            return Err(Error::NoSpace.into());
        }
        // A trimmer that missed the ban has an intent. If it is stopped there, it may still
        // punch a hole, so allocations keep reserving for themselves.
        let safe = segment.file().is_none_or(|file| {
            file.forbid_trimming() && self.core().reaper().wait_for_trimmers(process, u32::MAX)
        });
        self.core().backing().back_everything()?;
        if safe {
            self.core().backing().record_everything();
            segment.pin();
        }
        Ok(())
    }
}
