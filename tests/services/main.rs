//! Named roots, types, the queue and the pipeline example, through the public interface.

mod c_interface;
mod kills;
mod pipeline;
mod queue;
mod roots;
mod typed;

use shm_alloc::{Heap, Options};

fn new_heap() -> Heap {
    Options::new().size(64 << 20).anonymous().unwrap()
}

/// The live blocks of a sound heap, once the dead have been cleaned up after.
#[track_caller]
fn live_blocks(heap: &Heap) -> u64 {
    heap.recover().unwrap();
    heap.check().unwrap();
    heap.stats().live_blocks
}

/// Waits for what another process is bound to bring about.
#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !holds() {
        assert!(start.elapsed().as_secs() < 60, "it never happened");
        std::thread::sleep(std::time::Duration::from_micros(100));
    }
}

/// Waits until a process is asleep.
#[track_caller]
fn until_asleep(child: &test_support::Child) {
    eventually(|| std::fs::read_to_string(format!("/proc/{}/stat", child.pid())).unwrap().contains(") S "));
}
