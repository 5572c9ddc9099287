//! The table in which a thread finds its cache.

use crate::machine::{Work, model, race_in_one_process, race_processes};
use crate::rig::memory::Memory;
use crate::rig::trap::interrupt;
use crate::segment::thread_table::ThreadTable;
use crate::segment::threads::set_thread_key;
use crate::sync::Ordering::Relaxed;

fn empty_table() -> &'static ThreadTable {
    let memory = Memory::new(size_of::<ThreadTable>() as u64, size_of::<ThreadTable>() as u64);
    // SAFETY: the memory is large enough and aligned, and zeros are an empty table. It lives until
    // the test makes another, and no test uses an earlier table.
    unsafe { memory.start().cast().as_ref() }
}

/// Keys that all start their search at one entry, since the hash ignores their upper halves.
fn colliding_key(thread: u64) -> u64 {
    thread << 32 | 0x1000
}

fn register(table: &ThreadTable, value: u64) {
    let entry = table.entry().unwrap();
    entry.value.store(value, Relaxed);
    entry.publish();
}

fn value(table: &ThreadTable) -> u64 {
    table.entry().unwrap().value.load(Relaxed)
}

#[test]
fn colliding_threads_get_an_entry_each() {
    model(2, || {
        let table = empty_table();
        let thread = |thread: u64| -> Work {
            Box::new(move || {
                set_thread_key(colliding_key(thread));
                assert_eq!(table.quick(), None);
                register(table, thread);
            })
        };
        race_processes(vec![[1, 2, 3].map(thread).into()]);
        let quick = [1, 2, 3].map(|thread| {
            set_thread_key(colliding_key(thread));
            assert_eq!(value(table), thread);
            table.quick().inspect(|&value| assert_eq!(value, thread))
        });
        assert_eq!(quick.iter().flatten().count(), 1);
    });
}

/// A signal handler runs here as a second thread with the same key. That allows all that a compiler
/// could make of the two, and more.
#[test]
fn a_thread_and_its_handler_share_one_entry_and_see_it_whole() {
    model(3, || {
        let table = empty_table();
        let write = || {
            set_thread_key(colliding_key(1));
            register(table, 7);
            std::ptr::from_ref(table.entry().unwrap().value)
        };
        let read = || {
            set_thread_key(colliding_key(1));
            assert!(matches!(table.quick(), None | Some(7)), "a key is published before its value");
            std::ptr::from_ref(table.entry().unwrap().value)
        };
        let (written, read) = race_in_one_process(write, read);
        assert_eq!(written, read);
    });
}

#[test]
fn a_handler_before_any_write_takes_no_second_entry() {
    for writes in 0.. {
        let table = empty_table();
        set_thread_key(colliding_key(1));
        let handler = move || {
            assert_eq!(table.quick(), None);
            register(table, 8);
        };
        let interrupted = interrupt(writes, handler, || register(table, 7));
        assert_eq!(table.quick(), Some(value(table)));
        if !interrupted {
            return assert_eq!(writes, 3);
        }
    }
}

#[test]
fn a_thread_that_finds_no_entry_takes_none_from_the_others() {
    let table = empty_table();
    let has_entry = |&thread: &u64| {
        set_thread_key(colliding_key(thread));
        table.entry().inspect(|entry| entry.value.store(thread, Relaxed)).is_some()
    };
    let served: Vec<u64> = (1..100).take_while(has_entry).collect();
    assert_eq!((served.len(), table.quick()), (64, None));
    for thread in served {
        set_thread_key(colliding_key(thread));
        assert_eq!(value(table), thread);
    }
}
