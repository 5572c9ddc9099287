//! Mapping a heap whose layout is known, and making a `Heap` of it.

use rustix::io::Errno;

use super::quarantine::Quarantine;
use super::upgrade::{upgrade_in_place, upgraded_copy};
use super::{Heap, Options};
use crate::core::{Core, Layout, Wait};
use crate::error::OpenError;
use crate::segment::{Address, ForkWiped, Mapping, Pages, Segment, Window, this_thread};
use crate::sync::Region;

/// What is known about a heap before it is mapped.
pub(super) struct Arrival {
    pub layout: Layout,
    pub sealed: bool,
    pub created: bool,
    pub outdated: bool,
}

impl Options {
    pub(super) fn map(
        &self,
        layout: &Layout,
        address: Address,
        pages: Pages<'_>,
    ) -> Result<Mapping, OpenError> {
        // SAFETY: only `replace_range`, whose caller vouches for it, gives an address a range to replace.
        unsafe { Mapping::new(layout, address, pages, !self.read_only) }.map_err(|errno| match address {
            Address::At { start, .. } if errno == Errno::EXIST => OpenError::AddressInUse { address: start },
            Address::At { .. } => OpenError::system("map the heap at the address given")(errno),
            Address::Any => OpenError::system("map the heap")(errno),
        })
    }

    pub(super) fn attach(
        &self,
        mut segment: Segment,
        Arrival { layout, sealed, created, outdated }: Arrival,
    ) -> Result<Heap, OpenError> {
        this_thread::prepare();
        if outdated && self.read_only {
            segment.metadata_copy = upgraded_copy(&segment, &layout)?;
        }
        segment.window = Window::new(&segment.mapping, &layout, !self.exclude_from_dumps);
        let start = segment.mapping.start();
        let quarantine = (segment.window.checker().filter(|_| !self.read_only)).and_then(|checker| {
            Quarantine::new(checker, start.addr().get() + layout.data as usize, layout.geometry.capacity)
        });
        let metadata = segment.metadata_copy.as_ref().map_or(start, Mapping::start);
        // SAFETY: the data starts inside the mapping.
        let base = unsafe { start.add(layout.data as usize) };
        // SAFETY: the metadata is the page-aligned start of a mapping, which the core keeps.
        // Other processes reach it through the same core. `build` gives that its value.
        let attachment = unsafe {
            let region = Region::new(metadata, layout.data);
            ForkWiped::keeping(|place| _ = Core::build(place, region, layout, self.fit, segment))
        };
        let heap = Heap {
            base,
            attachment: attachment
                .map_err(|source| OpenError::System { action: "map the thread table", source })?,
            purger: Default::default(),
            quarantine,
            serves_containers: false.into(),
            writable: !self.read_only,
            created,
        };
        let upgrading = outdated && heap.writable;
        if upgrading {
            upgrade_in_place(heap.core())?;
        }
        heap.core().inspect().check_header().map_err(OpenError::Damaged)?;
        if heap.writable {
            heap.finish_opening(sealed)?;
        } else {
            heap.fill_holes()?;
        }
        if upgrading {
            // The audit lists the free memory.
            heap.core().reaper().recover(heap.process()?, Wait::Never);
        }
        Ok(heap)
    }
}
