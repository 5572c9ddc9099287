//! Recording which program and call site made each block, for a process that was started with `SHM_TRACK=1`.
//!
//! Such a process keeps no cache, so all its blocks come through here and the fast paths test nothing. Recording
//! takes no lock and no private memory. The block's mark says whether a record still holds, so other processes
//! need not know of the records.

mod records;
mod samples;
mod sites;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;

use super::Heap;
use crate::Offset;
use crate::core::{Core, Platform};
use crate::segment::{Segment, keeping_errno};
use records::Records;
use samples::Samples;
pub use sites::{Frame, Site, name_sites};

/// The table takes this share of a heap, within bounds. The largest has as many records as a sample can name.
const SHARE: u64 = 256;
const LEAST_BYTES: u64 = 64 << 10;
const MOST_BYTES: u64 = 4 << 20;

fn table_at(core: &Core<Segment>) -> u64 {
    core.sharing().look(&core.header().tracking)
}

fn table(core: &Core<Segment>) -> Option<(Samples<'_>, Records<'_>)> {
    let block = table_at(core);
    let bytes = core.usable_size(block).ok().filter(|&bytes| bytes >= LEAST_BYTES)?.min(MOST_BYTES);
    let (start, bytes) = (core.layout().data + block, 1 << bytes.ilog2());
    let start = core.platform().address(start..start + bytes)?.cast::<AtomicU64>();
    // SAFETY: an aligned block that is never freed, and that all use through atomics.
    let words = unsafe { std::slice::from_raw_parts(start.as_ptr(), bytes as usize / 8) };
    Some((Samples(&words[..words.len() / 2]), Records(words)))
}

fn track(core: &Core<Segment>, offset: u64) {
    if let Some(((samples, records), size)) = table(core).zip(core.track(offset)) {
        // Old samples name blocks that may be free, whose marks a trim would otherwise take away.
        let _reading = core.platform().begin_reading();
        samples.add(
            offset,
            size,
            |offset| core.tracked_size(offset),
            || keeping_errno(|| sites::here(records)),
        );
    }
}

impl Heap {
    /// A heap that has no room for the table goes untracked.
    pub(super) fn start_tracking(&mut self) {
        let bytes = (1 << (self.capacity() / SHARE).ilog2())
            .clamp(LEAST_BYTES, MOST_BYTES)
            .min(self.max_alloc() as u64);
        if table_at(self.core()) == 0 && bytes >= LEAST_BYTES {
            let _ =
                self.context().and_then(|context| context.extend(&self.core().header().tracking, bytes, 1));
        }
        self.attachment.kept_mut().tracker = table(self.core()).is_some().then_some(track);
    }

    pub(crate) fn tracking_block(&self) -> Offset {
        Offset::new(table_at(self.core()))
    }

    /// Where the live blocks of processes with `SHM_TRACK=1` were made, whether or not those still run. It only
    /// reads. `None` if no such process has opened the heap.
    pub fn sites(&self) -> Option<Vec<Site>> {
        let ((samples, records), _reading) = (table(self.core())?, self.segment().begin_reading());
        let mut sums = BTreeMap::<u64, (f64, f64)>::new();
        for (site, blocks, bytes) in samples.live(|offset| self.core().tracked_size(offset)) {
            let sum = sums.entry(site).or_default();
            *sum = (sum.0 + blocks, sum.1 + bytes);
        }
        Some(
            sums.into_iter()
                .map(|(site, (blocks, bytes))| {
                    sites::read(records, site, blocks.round() as u64, bytes.round() as u64)
                })
                .collect(),
        )
    }
}
