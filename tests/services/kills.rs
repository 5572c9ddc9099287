//! Parties that are stopped or killed in the middle of a call.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};
use std::time::Duration;

use shm_alloc::{Heap, Offset, Queue, ShmBox};
use test_support::{Child, Rng};

use crate::{eventually, live_blocks, new_heap, until_asleep};

/// Forks a child that repeats `step`, and stops it at a random moment.
fn stopped_in(steps: &AtomicU64, rng: &mut Rng, step: impl Fn()) -> Child {
    let before = steps.load(SeqCst);
    let mut child = Child::fork(|| {
        loop {
            step();
            steps.fetch_add(1, SeqCst);
        }
    });
    eventually(|| steps.load(SeqCst) > before);
    std::thread::sleep(Duration::from_micros(rng.u64(..200)));
    child.stop();
    child
}

#[test]
fn writers_of_roots_block_nobody_and_exhaust_nothing() {
    let (heap, mut rng, one) = (new_heap(), Rng::with_seed(4), Offset::new(1));
    let steps = ShmBox::new(&heap, AtomicU64::new(0)).unwrap();
    (1..Heap::MAX_ROOTS).for_each(|n| _ = heap.set_root(n.to_string(), one).unwrap());
    // Few kills fall while a draft is open, and it takes 89 of those to use up the spare records.
    for round in 2..8000 {
        let mut child = stopped_in(&steps, &mut rng, || _ = heap.set_root("1", one).unwrap());
        assert_eq!(heap.set_root("1", Offset::new(round)), Ok(Some(one)));
        assert_eq!(heap.set_root("last", one), Ok(None));
        assert_eq!(heap.remove_root("last"), Ok(Some(one)));
        child.kill();
    }
    assert_eq!((heap.roots().len(), live_blocks(&heap)), (Heap::MAX_ROOTS - 1, 1));
}

#[test]
fn a_creator_blocks_nobody_and_its_candidate_dies_with_it() {
    Child::isolated(|| {
        let heap = new_heap();
        let stall = || loop {
            std::thread::park();
        };
        let mut creator = Child::fork(|| _ = heap.find_or_create::<u64>("object", stall));
        eventually(|| heap.stats().live_blocks == 1);
        assert_eq!(heap.find_or_create("object", || 7u64), Ok(&7));
        creator.kill();
        assert_eq!(live_blocks(&heap), 1);
    });
}

#[test]
fn a_party_to_a_queue_loses_at_most_its_own_message() {
    const KILLS: usize = 150;
    let (heap, mut rng) = (new_heap(), Rng::with_seed(5));
    let queue = Queue::<usize>::find_or_create(&heap, "queue", 4).unwrap();
    let (steps, next) =
        (ShmBox::new(&heap, AtomicU64::new(0)).unwrap(), ShmBox::new(&heap, AtomicUsize::new(0)).unwrap());
    let seen = ShmBox::<[AtomicU8]>::zeroed_slice(&heap, 16 << 20).unwrap();
    let send = || queue.send(ShmBox::new(&heap, next.fetch_add(1, Relaxed)).unwrap()).unwrap();
    let note = |n: ShmBox<usize>| _ = seen.get(*n).map(|count| count.fetch_add(1, Relaxed));
    let pass = || {
        send();
        note(queue.recv().unwrap());
    };
    for round in 0..KILLS {
        let mut child = stopped_in(&steps, &mut rng, pass);
        // Now and then the child goes on after the ring has come round.
        if round % 4 == 0 {
            (0..1024).for_each(|_| pass());
            let before = steps.load(SeqCst);
            child.signal(libc::SIGCONT);
            eventually(|| steps.load(SeqCst) > before);
        }
        pass();
        child.kill();
        std::iter::from_fn(|| queue.try_recv().ok()).for_each(note);
    }
    let counts = || seen.iter().take(next.load(Relaxed)).map(|count| count.load(Relaxed));
    let lost = counts().filter(|&count| count == 0).count();
    assert!(counts().all(|count| count <= 1) && lost <= KILLS, "{lost} lost");
    assert_eq!(live_blocks(&heap), 4);
}

#[test]
fn a_message_is_owned_by_whoever_holds_it_and_by_nobody_while_queued() {
    Child::isolated(|| {
        let heap = new_heap();
        let queue = Queue::find_or_create(&heap, "queue", 2).unwrap();
        let mut sender =
            Child::fork(|| (1..=3u8).for_each(|n| queue.send(ShmBox::new(&heap, n).unwrap()).unwrap()));
        eventually(|| heap.stats().live_blocks == 4);
        until_asleep(&sender);
        sender.kill();
        assert_eq!(live_blocks(&heap), 3);
        Child::isolated(|| std::mem::forget(queue.recv().unwrap()));
        assert_eq!((live_blocks(&heap), *queue.recv().unwrap()), (2, 2));
    });
}

#[test]
fn a_sleeper_survives_a_sender_that_dies_before_waking_it() {
    let heap = new_heap();
    let queue = Queue::find_or_create(&heap, "queue", 2).unwrap();
    let receiver = Child::fork(|| assert_eq!(*queue.recv().unwrap(), 7u8));
    // SAFETY: the format has the receivers' wakeup word there.
    let wakeup = unsafe { &*heap.pointer(queue.offset()).add(16).cast::<std::sync::atomic::AtomicU32>() };
    eventually(|| wakeup.load(SeqCst) % 2 == 1);
    until_asleep(&receiver);
    // As a sender leaves it that dies between changing the word and the system call.
    wakeup.fetch_add(1, SeqCst);
    queue.send(ShmBox::new(&heap, 7).unwrap()).unwrap();
    receiver.join();
}
