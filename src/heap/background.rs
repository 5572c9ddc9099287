//! What a background thread needs of a heap. A `Heap` may move, but its core and its attachment do not.

use std::ffi::CStr;
use std::io;
use std::ptr::NonNull;
use std::sync::Arc;

use super::Heap;
use super::attachment::{Attached, Attachment};
use crate::core::{Core, Process};
use crate::segment::{Segment, Ticker, Work};

pub struct View(NonNull<Attachment>);

// SAFETY: it is a shared view of a `Heap`, which is `Sync`.
unsafe impl Send for View {}
// SAFETY: as for `Send`.
unsafe impl Sync for View {}

impl View {
    pub fn core(&self) -> &Core<Segment> {
        // SAFETY: by the contract of `Heap::view`.
        unsafe { Attached::kept_beside(self.0) }
    }

    /// This process's record, if it has joined.
    pub fn process(&self) -> Option<Process> {
        // SAFETY: by the contract of `Heap::view`.
        unsafe { self.0.as_ref() }.membership.process(self.core())
    }
}

impl Heap {
    /// # Safety
    /// The result is used only by work that is passed to `start_thread` of this heap.
    pub(crate) unsafe fn view(&self) -> View {
        View(self.attachment.address())
    }

    /// Starts a thread that ends with the ticker, and at the latest as this heap is dropped.
    pub(crate) fn start_thread(&self, name: &'static CStr, work: Arc<dyn Work>) -> io::Result<Ticker> {
        Ticker::start(name, self.identity(), work)
    }

    pub(super) fn end_threads(&self) {
        Ticker::end_all_of(self.identity());
    }

    /// Two handles may have one mapping, in supplied memory, but each has its own attachment.
    fn identity(&self) -> usize {
        self.attachment.address().addr().get()
    }
}
