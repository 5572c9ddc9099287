//! What is built on blocks, and the pipeline example, through the public interface.

mod bundles;
mod c_interface;
mod crash_points;
mod guards;
mod kills;
mod map;
mod map_model;
mod mutex;
mod pipeline;
mod queue;
mod roots;
mod shared;
mod storm;
mod topic;
mod typed;
mod waiting;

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

/// A process that has run `prepare`, and keeps the result until it is killed.
fn resident<T>(prepare: impl FnOnce() -> T) -> test_support::Child {
    let (mut ready, signal) = std::io::pipe().unwrap();
    let child = test_support::Child::fork(|| {
        let _kept = prepare();
        std::io::Write::write_all(&mut &signal, b"!").unwrap();
        loop {
            std::thread::park();
        }
    });
    drop(signal);
    std::io::Read::read_exact(&mut ready, &mut [0]).unwrap();
    child
}
