//! What a process does between mapping a heap and using it.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

use rustix::io::Errno;

use super::Heap;
use crate::core::Wait;
use crate::core::header::seal_of;
use crate::{Error, OpenError};

impl Heap {
    /// Reading a hole takes a page on tmpfs. In a copy that no writer has reserved again, a reader
    /// takes the metadata's pages now, while a lack of them is still an error.
    pub(super) fn fill_holes(&self) -> Result<(), Error> {
        let (core, segment) = (&self.core, self.segment());
        // Acquire: pairs with the swap in `finish_opening`.
        if segment
            .file()
            .is_none_or(|file| !file.is_in_memory() || core.header().file_id.load(Acquire) == file.id())
        {
            return Ok(());
        }
        core.for_each_backed(|range| {
            let is_metadata = !range.is_empty() && range.start < core.layout().data;
            match is_metadata.then(|| segment.mapping.populate_for_reading(range)) {
                Some(Err(Errno::FAULT | Errno::NOMEM)) => Err(Error::NoSpace),
                _ => Ok(()),
            }
        })
    }

    /// Joins the heap, completes its creation if need be, and cleans up after an unclean end.
    pub(super) fn finish_opening(&self, sealed: bool) -> Result<(), OpenError> {
        let core = &self.core;
        let mut alone = false;
        if let Some(file) = self.segment().file() {
            // A copy may have a hole there.
            file.back_header_page()?;
            alone = file.is_in_use() == Some(false);
            file.hold_shared_lock(core.processes().fresh_token());
            // Acquire and Release: the id is stored once its file is backed.
            let (id, known) = (file.id(), &core.header().file_id);
            if known.load(Acquire) != id {
                core.back_again()?;
                if known.swap(id, AcqRel) != 0 {
                    // A copy may have caught anything half done.
                    core.reaper().request_full_audit();
                }
            }
        }
        let process = self.process()?;
        if !sealed {
            self.segment().mapping.record_address();
            core.format(process)?;
            // Release: whoever sees the seal sees the formatted heap.
            core.header().seal.store(seal_of(core.layout().geometry.pack()), Release);
        }
        if alone {
            core.reaper().recover(process, Wait::Never);
        }
        Ok(())
    }
}
