//! The lock.

use std::time::Duration;

use shm_alloc::{Error, Heap, Options, ShmMutex, ShmMutexGuard};
use test_support::{Child, scratch, skip};

use crate::{new_heap, resident, until_asleep};

fn counter(heap: &Heap) -> &ShmMutex<u64> {
    heap.find_or_create("counter", ShmMutex::default).unwrap()
}

fn is_told(heap: &Heap) -> bool {
    ShmMutexGuard::holder_died(&counter(heap).lock(heap).unwrap())
}

#[test]
fn threads_and_processes_take_turns() {
    let heap = new_heap();
    let mutex = counter(&heap);
    let count = || (0..20_000).for_each(|_| *mutex.lock(&heap).unwrap() += 1);
    let in_two_threads = || std::thread::scope(|scope| (scope.spawn(count), count()).1);
    [(); 3].map(|()| Child::fork(in_two_threads)).into_iter().for_each(Child::join);
    assert_eq!(*mutex.lock(&heap).unwrap(), 120_000);
}

#[test]
fn a_stopped_holder_keeps_it_and_a_sleeper_is_told_of_its_death() {
    Child::isolated(|| {
        let heap = new_heap();
        let mut holder = resident(|| counter(&heap).lock(&heap).unwrap());
        holder.stop();
        heap.recover().unwrap();
        assert_eq!(counter(&heap).try_lock(&heap).unwrap_err(), Error::Locked);
        assert_eq!(
            counter(&heap).lock_timeout(&heap, Duration::from_millis(2)).unwrap_err(),
            Error::TimedOut
        );
        let sleeper = Child::fork(|| assert!(is_told(&heap)));
        until_asleep(&sleeper);
        holder.kill();
        sleeper.join();
        assert!(!is_told(&heap));
    });
}

#[test]
fn a_newcomer_with_the_holders_record_or_pid_is_not_taken_for_it() {
    Child::isolated(|| {
        let heap = new_heap();
        // SAFETY: it takes no pointer.
        let enter_namespace = || unsafe { libc::unshare(libc::CLONE_NEWPID) } == 0;
        Child::isolated(|| {
            if !enter_namespace() {
                skip("cannot make a pid namespace, so the pids differ");
            }
            Child::isolated(|| std::mem::forget(counter(&heap).lock(&heap).unwrap()));
        });
        heap.recover().unwrap();
        Child::isolated(|| (enter_namespace(), Child::isolated(|| assert!(is_told(&heap)))).1);
        let _holder = resident(|| counter(&heap).lock(&heap).unwrap());
        let is_locked = || assert_eq!(counter(&heap).try_lock(&heap).unwrap_err(), Error::Locked);
        Child::isolated(|| (enter_namespace(), Child::isolated(is_locked)).1);
    });
}

#[test]
fn a_panic_or_a_closed_heap_counts_as_a_death() {
    let folder = scratch();
    let path = folder.path().join("heap");
    Child::isolated(|| {
        let heap = Options::new().size(4 << 20).open(&path).unwrap();
        let fail = || {
            let _guard = counter(&heap).lock(&heap).unwrap();
            std::panic::resume_unwind(Box::new(()));
        };
        assert!(std::thread::scope(|scope| scope.spawn(fail).join()).is_err() && is_told(&heap));
        std::mem::forget(counter(&heap).lock(&heap).unwrap());
        drop(heap);
        Heap::grow_file(&path, 8 << 20).unwrap();
        assert!(is_told(&Options::new().open(&path).unwrap()));
    });
}

#[test]
fn it_works_only_in_the_heap_and_a_child_cannot_unlock_it() {
    let heap = new_heap();
    assert_eq!(ShmMutex::new(0u8).lock(&heap).unwrap_err(), Error::Foreign);
    let mut guard = Some(counter(&heap).lock(&heap).unwrap());
    Child::isolated(|| drop(guard.take()));
    assert_eq!(counter(&heap).try_lock(&heap).unwrap_err(), Error::Locked);
}
