//! What every tier stands on: the mapped metadata, its layout, and the platform that backs it.

use std::ops::Range;
use std::sync::atomic as private;

use super::error::Error;
use super::format::{Generation, Header, Layout, Row, Table, header};
use super::platform::Platform;
use crate::sync::Ordering::Relaxed;
use crate::sync::Region;

pub struct Store<P> {
    region: Region,
    header: Table<Header>,
    layout: Layout,
    /// Whether the heap took memory from the system since this process last asked.
    grew: private::AtomicBool,
    platform: P,
}

impl<P: Platform> Store<P> {
    /// # Safety
    /// `region` spans `layout.data` bytes and stays mapped while the store lives. Nothing but the
    /// core writes to it.
    pub unsafe fn new(region: Region, layout: Layout, platform: P) -> Self {
        // SAFETY: the header is the start of the region, which lives as long as `self`.
        let header = unsafe { Table::new(&region, 0..header::BYTES) };
        Self { region, header, layout, grew: private::AtomicBool::new(false), platform }
    }

    /// # Safety
    /// `bytes` is the header or a table of the layout, and the result is used only while `self` lives.
    pub unsafe fn table<T: Row>(&self, bytes: Range<u64>) -> Table<T> {
        // SAFETY: the layout aligns every table and puts it inside the region.
        unsafe { Table::new(&self.region, bytes) }
    }

    pub fn region(&self) -> &Region {
        &self.region
    }

    #[inline(always)]
    pub fn header(&self) -> &Header {
        self.header.first()
    }

    #[inline(always)]
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    #[inline(always)]
    pub fn platform(&self) -> &P {
        &self.platform
    }

    /// A function that prefetches the data at an offset.
    #[inline(always)]
    pub fn prefetcher(&self) -> impl Fn(u64) {
        self.region.prefetcher(self.layout().data)
    }

    /// Makes `range` safe to touch.
    pub fn reserve(&self, range: Range<u64>) -> Result<(), Error> {
        if !range.is_empty() && self.platform.reserve(range)? {
            // Relaxed: a private hint.
            self.grew.store(true, Relaxed);
        }
        Ok(())
    }

    /// Whether `reserve` has made a system call since `take_growth` last returned true.
    #[inline(always)]
    pub fn has_grown(&self) -> bool {
        // Relaxed, here and below: a private hint.
        self.grew.load(Relaxed)
    }

    pub fn take_growth(&self) -> bool {
        self.has_grown() && self.grew.swap(false, Relaxed)
    }

    /// The generation of the stacks. See [`Stack`](super::format::Stack).
    #[inline]
    pub fn generation(&self) -> Generation<'_> {
        Generation(&self.header().generation, &self.header().audit_requests)
    }
}
