//! What a background thread needs of a heap. A `Heap` may move, so the thread has a view of its own.

use std::ffi::CStr;
use std::io;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::Arc;

use super::Heap;
use super::join::Membership;
use crate::core::{Core, Process};
use crate::segment::{Segment, Ticker, Work};
use crate::sync::Region;

pub struct View {
    /// It borrows the heap's mapping and descriptor.
    pub core: ManuallyDrop<Core<Segment>>,
    /// It lies in pages of the heap's, which do not move.
    membership: NonNull<Membership>,
}

// SAFETY: it is two shared views of a `Heap`, which is `Sync`.
unsafe impl Send for View {}
// SAFETY: as for `Send`.
unsafe impl Sync for View {}

impl View {
    /// This process's record, if it has joined.
    pub fn process(&self) -> Option<Process> {
        // SAFETY: by the contract of `Heap::view`.
        unsafe { self.membership.as_ref() }.process(&self.core)
    }
}

impl Heap {
    /// # Safety
    /// The result is used only by work that is passed to `start_thread` of this heap.
    pub(crate) unsafe fn view(&self) -> View {
        let (segment, layout) = (self.segment(), self.core.layout().clone());
        // SAFETY: the same region as the heap's core has, which outlives this one by the contract.
        // The alias is never dropped.
        let core = unsafe {
            Core::new(Region::new(segment.mapping.start(), layout.data), layout, self.fit(), segment.alias())
        };
        View { core: ManuallyDrop::new(core), membership: NonNull::from(&self.attachment.membership) }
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
        std::ptr::from_ref(&*self.attachment).addr()
    }
}
