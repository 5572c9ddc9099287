//! Holding the locks across `fork`.

use crate::lock::{self, Miss};
use crate::method::profile;
use crate::region::Region;
use crate::registry::{Entry, REGISTRY};
use crate::standard::HEAP;
use crate::survey::region_of;

fn forking(entries: &[Entry]) -> impl Iterator<Item = &Region> {
    entries.iter().rev().filter(|entry| entry.joins_fork).map(region_of).chain([&HEAP])
}

/// Takes every lock, so that the child's copy of each region is whole.
extern "C" fn before_fork() {
    while let Some(entries) = REGISTRY.acquire() {
        lock::begin_fork();
        let take = |region: &Region| match region.lock().map(|lock| lock.acquire_briefly()) {
            Some(Ok(mut guard)) => {
                guard.mend_if_inherited();
                guard.keep_for_fork();
                true
            }
            outcome => !matches!(outcome, Some(Err(Miss::Busy))),
        };
        if forking(&entries).all(take) {
            if let Some(books) = profile::BOOKS.acquire() {
                books.keep_for_fork();
            }
            return entries.keep_for_fork();
        }
        release(&entries);
        drop(entries);
        std::thread::sleep(std::time::Duration::from_micros(200));
    }
}

fn release(entries: &[Entry]) {
    forking(entries).filter_map(Region::lock).for_each(|lock| lock.release_after_fork());
    profile::BOOKS.release_after_fork();
    lock::end_fork();
}

extern "C" fn after_fork() {
    if let Some(entries) = REGISTRY.acquire() {
        release(&entries);
    }
    REGISTRY.release_after_fork();
}

extern "C" fn watch_forks() {
    // SAFETY: the handlers are removed if the library is unloaded.
    unsafe { libc::pthread_atfork(Some(before_fork), Some(after_fork), Some(after_fork)) };
}

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = watch_forks;
