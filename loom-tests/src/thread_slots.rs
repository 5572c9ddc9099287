//! The slots through which threads find their caches, and pass them on when they finish.

use std::cell::Cell;
use std::rc::Rc;

use crate::alone::must_notice;
use crate::machine::{Work, model, race_in_one_process, race_processes, write_plain};
use crate::rig::memory::Memory;
use crate::rig::trap::interrupt;

#[path = "../../src/segment/thread_slots.rs"]
#[allow(dead_code)]
mod shipped;
use shipped::{SlotTable, SlotValues, WINDOW};

/// A process with one heap, whose caches are the numbers from 1 up.
#[repr(C)]
struct Process {
    table: SlotTable,
    caches: SlotValues,
    created: Cell<u64>,
}

impl Process {
    fn new() -> &'static Self {
        let memory = Memory::new(size_of::<Self>() as u64, size_of::<Self>() as u64);
        // SAFETY: the memory is large enough and aligned, and zeros are a process with no threads. It
        // lives until the test makes another, and no test uses an earlier process.
        unsafe { memory.start().cast().as_ref() }
    }

    /// The fast path.
    fn find(&self, key: u64) -> Option<u64> {
        self.caches.get(self.table.find(key)?)
    }

    /// The slow path.
    fn get(&self, key: u64) -> Option<u64> {
        self.caches.get_or_fill(&self.table, self.table.claim(key)?, || {
            let cache = self.created.get() + 1;
            self.created.set(cache);
            Some(use_cache(cache))
        })
    }

    fn finish(&self, key: u64) {
        self.table.vacate(self.table.find(key).unwrap());
    }

    /// The whole life of a thread.
    fn run(&self, key: u64) {
        use_cache(self.get(key).unwrap());
        self.finish(key);
    }

    /// The verdict, once all threads have finished: new ones get each cache once before any is created.
    fn account(&self) {
        let created = self.created.get();
        let mut caches: Vec<_> =
            (0..created).map(|thread| self.get(elsewhere(100 + thread)).unwrap()).collect();
        caches.sort_unstable();
        assert_eq!(caches, Vec::from_iter(1..=created));
    }
}

/// The model fails unless all uses of a cache are ordered.
fn use_cache(cache: u64) -> u64 {
    write_plain(16 * cache..16 * cache + 16);
    cache
}

/// Keys with one home, since the hash ignores their upper halves.
fn colliding(thread: u64) -> u64 {
    thread << 32 | 0x1000
}

/// Keys with another home.
fn elsewhere(thread: u64) -> u64 {
    thread << 32 | 0x2000
}

#[test]
fn colliding_threads_get_a_slot_and_a_cache_each() {
    model(2, || {
        let process = Process::new();
        let thread = |thread: u64| -> Work {
            Box::new(move || {
                assert_eq!(process.find(colliding(thread)), None);
                let cache = use_cache(process.get(colliding(thread)).unwrap());
                assert_eq!(process.find(colliding(thread)), Some(cache));
            })
        };
        race_processes(vec![[1, 2].map(thread).into()]);
        assert_ne!(process.find(colliding(1)), process.find(colliding(2)));
    });
}

#[test]
fn a_cache_passes_on_from_a_thread_that_is_finishing() {
    for successor in [colliding(2), elsewhere(2)] {
        model(2, move || {
            let process = Process::new();
            race_in_one_process(|| process.run(colliding(1)), || process.run(successor));
            process.account();
        });
    }
}

#[test]
fn a_cache_that_passes_on_unordered_is_noticed() {
    for weakening in ["store Release to Relaxed", "update Acquire to Relaxed"] {
        must_notice(
            "thread_slots::a_cache_passes_on_from_a_thread_that_is_finishing",
            &format!("src/segment/thread_slots.rs {weakening}"),
        );
    }
}

/// The rival of the adopter would inherit the cache with its slot, or is a second adopter.
#[test]
fn a_cache_that_was_left_goes_to_one_thread() {
    for rival in [colliding(2), elsewhere(2)] {
        model(2, move || {
            let process = Process::new();
            process.run(colliding(1));
            let keys = [elsewhere(3), rival];
            let get = |key| use_cache(process.get(key).unwrap());
            let (one, other) = race_in_one_process(|| get(keys[0]), || get(keys[1]));
            assert_eq!((one.min(other), one.max(other)), (1, 2));
            assert_eq!(keys.map(|key| process.find(key)), [Some(one), Some(other)]);
            keys.into_iter().for_each(|key| process.finish(key));
            process.account();
        });
    }
}

/// A signal handler runs here as a second thread with the same key. That allows all that a compiler
/// could make of the two, and more.
#[test]
fn a_thread_finds_whole_the_cache_that_its_handler_got() {
    for inherits in [false, true] {
        model(2, move || {
            let process = Process::new();
            let predecessor = || inherits.then(|| process.run(colliding(1)));
            race_processes(vec![vec![
                Box::new(|| _ = predecessor()),
                Box::new(|| _ = process.get(colliding(2))),
                Box::new(|| _ = process.find(colliding(2)).map(use_cache)),
            ]]);
        });
    }
}

/// The neighbour finishes in the handler, which then finds an earlier slot vacant than its thread did.
#[test]
fn a_handler_before_any_write_takes_no_second_slot_or_cache() {
    for writes in 0.. {
        let process = Process::new();
        let (neighbour, key) = (colliding(1), colliding(2));
        process.table.claim(neighbour).unwrap();
        process.run(elsewhere(3));
        let (in_handler, in_thread) = (Rc::new(Cell::new(None)), Cell::new(None));
        let result = in_handler.clone();
        let handler = move || {
            process.finish(neighbour);
            result.set(process.get(key));
        };
        let interrupted = interrupt(writes, handler, || in_thread.set(process.get(key)));
        assert!(matches!(in_handler.get(), None | Some(1)));
        assert_eq!((in_thread.get(), process.find(key), process.created.get()), (Some(1), Some(1), 1));
        process.finish(key);
        assert_eq!(process.table.find(key), None);
        process.account();
        if !interrupted {
            return assert!(writes > 5);
        }
    }
}

#[test]
fn a_thread_that_finds_no_slot_takes_none_from_the_others() {
    let process = Process::new();
    let served: Vec<u64> = (1..99).map_while(|thread| process.get(colliding(thread))).collect();
    assert_eq!(served.len(), WINDOW);
    process.finish(colliding(1));
    assert!(served[1..].iter().all(|&thread| process.find(colliding(thread)) == Some(thread)));
    assert_eq!(process.get(colliding(99)), Some(1));
}

#[test]
fn a_thread_that_got_no_cache_can_try_again() {
    let process = Process::new();
    let slot = process.table.claim(colliding(1)).unwrap();
    assert_eq!(process.caches.get_or_fill(&process.table, slot, || None), None);
    assert_eq!(process.get(colliding(1)), Some(1));
}
