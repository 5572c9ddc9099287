//! What a process does between mapping a heap and using it.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

use rustix::io::Errno;

use super::Heap;
use crate::core::Wait;
use crate::core::header::seal_of;
use crate::segment::HeapFile;
use crate::{Error, OpenError};

/// In place of the hash of a file's identity: nobody knows whether its reserved pages are still there.
const IN_DOUBT: u64 = 1;

/// The least run of pages in which reading ahead is worth a mapping of its own, and the most such runs.
const SOLID_BYTES: u64 = 2 << 20;
const SOLID_RUNS: usize = 1000;

impl Heap {
    /// Lets a file on disk be read ahead where it has no holes.
    pub(super) fn read_ahead_where_solid(&self) {
        let runs = self.core().backing().solid_runs().filter(|run| run.end - run.start >= SOLID_BYTES);
        runs.take(SOLID_RUNS).for_each(|run| self.segment().mapping.read_ahead(run, true));
    }

    /// Reading a hole takes a page on tmpfs. In what may be a copy that no writer has reserved again, a reader
    /// takes the metadata's pages now, while a lack of them is still an error.
    pub(super) fn fill_holes(&self) -> Result<(), Error> {
        let (core, segment) = (self.core(), self.segment());
        // Acquire: pairs with the swap in `finish_opening`.
        let is_backed = |file: &HeapFile| {
            core.header().file_id.load(Acquire) == file.id() && file.is_in_use() == Some(true)
        };
        if segment.file().is_none_or(|file| !file.is_in_memory() || is_backed(file)) {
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
        let core = self.core();
        let mut alone = false;
        if let Some(file) = self.segment().file() {
            // A copy may have a hole there.
            file.back_header_page()?;
            alone = file.is_in_use() == Some(false);
            // Acquire and Release: the id is stored once its file is backed.
            let (id, known) = (file.id(), &core.header().file_id);
            // A backup may have been copied onto the same inode. That makes a hole of the page at offset 0,
            // which is reserved and never written. The doubt comes first, in case this opener gets no further.
            if alone
                && sealed
                && known.compare_exchange(id, IN_DOUBT, AcqRel, Acquire).is_ok()
                && !file.was_hole(core.layout().data)
            {
                known.store(id, Release);
            }
            file.hold_shared_lock(core.processes().fresh_token());
            if known.load(Acquire) != id {
                core.back_again()?;
                // Without this page, the next lone opener only has more work.
                let _ = file.was_hole(core.layout().data);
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
