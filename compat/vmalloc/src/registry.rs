//! The regions that this process has open, oldest first. `Vmheap` is not listed.
//!
//! A thread may take this lock while it holds a region's. So whoever holds it waits for a region
//! only briefly, and then lets go and starts again.

use crate::abi::Discipline;
use crate::lock::Lock;

#[derive(Clone, Copy)]
pub struct Entry {
    /// The address of the handle.
    pub region: usize,
    /// This process's discipline. A handle in shared memory may show another's.
    pub discipline: *mut Discipline,
    /// Whether `fork` waits until the region is idle.
    pub joins_fork: bool,
}

pub static REGISTRY: Lock<Vec<Entry>> = Lock::new(Vec::new());

/// Changes or reads the entry of a region.
pub fn with_entry<T>(region: usize, work: impl FnOnce(&mut Entry) -> T) -> Option<T> {
    REGISTRY.acquire()?.iter_mut().rfind(|entry| entry.region == region).map(work)
}

/// False in a signal handler that has interrupted another use of the list.
pub fn add(new: Entry) -> bool {
    remove(new.region);
    REGISTRY.acquire().is_some_and(|mut entries| entries.try_reserve(1).map(|()| entries.push(new)).is_ok())
}

pub fn remove(region: usize) {
    if let Some(mut entries) = REGISTRY.acquire()
        && let Some(index) = entries.iter().rposition(|entry| entry.region == region)
    {
        entries.remove(index);
    }
}
