//! The queue, with parties that live.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use shm_alloc::{Error, Offset, Options, Queue, ShmBox};
use test_support::{Child, Rng};

use crate::{live_blocks, new_heap, until_asleep};

#[test]
fn it_is_bounded_ordered_and_closes_after_its_last_message() {
    let heap = new_heap();
    for capacity in [1, 3, 1023, 1024] {
        let queue = Queue::<usize>::find_or_create(&heap, "queue", capacity).unwrap();
        let send = |n: usize| queue.try_send(ShmBox::new(&heap, n).unwrap());
        assert_eq!(queue.try_recv().unwrap_err(), Error::Empty);
        (0..capacity).for_each(|n| send(n).unwrap());
        for n in 0..5000 {
            let refused = send(n + capacity).unwrap_err();
            assert_eq!((refused.error, queue.len()), (Error::Full, capacity));
            assert_eq!(*queue.try_recv().unwrap(), n);
            queue.try_send(refused.message).unwrap();
        }
        assert!(!queue.is_closed());
        queue.close();
        assert_eq!(
            (send(0).unwrap_err().error, queue.is_closed(), queue.len()),
            (Error::Closed, true, capacity)
        );
        (0..capacity).for_each(|n| assert_eq!(*queue.recv().unwrap(), 5000 + n));
        assert_eq!(queue.recv().unwrap_err(), Error::Closed);
        // SAFETY: the queue's last use.
        unsafe { Queue::<usize>::destroy(&heap, "queue") }.unwrap();
    }
    assert_eq!(live_blocks(&heap), 0);
}

#[test]
fn lengths_survive_at_both_ends_of_the_largest_heap() {
    let heap = Options::new().size(1 << 40).anonymous().unwrap();
    let queue = Queue::find_or_create(&heap, "queue", 1).unwrap();
    let top = heap.allocate_aligned(4096, 1 << 39).unwrap();
    // SAFETY: each block is new, and comes back at once.
    let round_trip = |block: Offset, len: usize| unsafe {
        queue.send_block(block, len, None).unwrap();
        assert_eq!(queue.recv_block(None), Ok((block, len)));
    };
    for len in [0, 1, 16, 17, 4096, 65_536, 65_537, 3 << 20] {
        round_trip(heap.allocate_zeroed(len).unwrap(), len);
        round_trip(top, len.min(4096));
    }
}

#[test]
fn bad_input_is_refused_and_loses_nothing() {
    let (heap, other) = (new_heap(), new_heap());
    for (capacity, error) in
        [(0, Error::BadCapacity), (1 << 30, Error::TooLarge), (usize::MAX, Error::TooLarge)]
    {
        assert_eq!(Queue::<u8>::find_or_create(&heap, "queue", capacity).unwrap_err(), error);
    }
    let queue = Queue::<[u8]>::find_or_create(&heap, "queue", 5).unwrap();
    assert_eq!(Queue::<[u8]>::find_or_create(&heap, "queue", 9).unwrap().capacity(), 5);
    assert_eq!(Queue::<str>::find(&heap, "queue").unwrap_err(), Error::WrongType);
    assert_eq!(queue.send(ShmBox::from_slice(&other, b"x").unwrap()).unwrap_err().error, Error::Foreign);
    let block = heap.allocate_zeroed(16).unwrap();
    // SAFETY: the block is new, and the last call is the queue's last use.
    unsafe {
        assert_eq!(queue.send_block(block, 17, None), Err(Error::BadLength));
        assert_eq!(queue.send_block(Offset::new(block.get() + 1), 1, None), Err(Error::Interior));
        queue.send_block(block, 16, None).unwrap();
        assert_eq!(Queue::<str>::destroy(&heap, "queue"), Err(Error::WrongType));
        Queue::<[u8]>::destroy(&heap, "queue").unwrap();
    }
    assert_eq!((live_blocks(&heap), live_blocks(&other)), (0, 0));
}

#[test]
fn a_damaged_queue_hangs_nobody() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..20 {
        let heap = new_heap();
        let queue = Queue::<u64>::find_or_create(&heap, "queue", 5).unwrap();
        // SAFETY: the words of the ring, which nobody is using.
        (16..1072).for_each(|word| unsafe {
            heap.pointer(queue.offset()).cast::<u64>().add(word).write(rng.u64(..))
        });
        assert_eq!(queue.recv().unwrap_err(), Error::Damaged);
        assert_eq!(queue.send(ShmBox::new(&heap, 1).unwrap()).unwrap_err().error, Error::Damaged);
        queue.close();
    }
}

#[test]
fn timed_calls_wait_their_time() {
    let heap = new_heap();
    let queue = Queue::find_or_create(&heap, "queue", 1).unwrap();
    for timeout in [0, 20, 130].map(Duration::from_millis) {
        let start = Instant::now();
        assert_eq!(queue.recv_timeout(timeout).unwrap_err(), Error::TimedOut);
        let send = || queue.send_timeout(ShmBox::new(&heap, 1u8).unwrap(), timeout);
        send().unwrap();
        assert_eq!(send().unwrap_err().error, Error::TimedOut);
        assert!(start.elapsed() >= 2 * timeout);
        queue.recv_timeout(Duration::MAX).unwrap();
    }
}

#[test]
fn closing_ends_the_wait_of_both_sides() {
    let heap = new_heap();
    let [empty, full] = ["empty", "full"].map(|name| Queue::find_or_create(&heap, name, 1).unwrap());
    let send = || full.send(ShmBox::new(&heap, 1u8).unwrap()).map_err(Error::from);
    send().unwrap();
    let receiver = Child::fork(|| assert_eq!(empty.recv().unwrap_err(), Error::Closed));
    let sender = Child::fork(|| assert_eq!(send(), Err(Error::Closed)));
    for (child, queue) in [(receiver, &empty), (sender, &full)] {
        until_asleep(&child);
        queue.close();
        child.join();
    }
}

#[test]
fn many_to_many_delivers_each_message_once_and_in_order() {
    const PARTIES: usize = 3;
    const EACH: usize = 10_000;
    let heap = new_heap();
    let queue = Queue::<[usize; 2]>::find_or_create(&heap, "queue", 16).unwrap();
    let seen = ShmBox::<[AtomicU8]>::zeroed_slice(&heap, PARTIES * EACH).unwrap();
    let receive = || {
        let mut next = [0; PARTIES];
        while let Ok([sender, n]) = queue.recv().map(|message| *message) {
            assert!(n >= std::mem::replace(&mut next[sender], n + 1));
            seen[sender * EACH + n].fetch_add(1, Relaxed);
        }
    };
    let send = |sender| (0..EACH).for_each(|n| queue.send(ShmBox::new(&heap, [sender, n]).unwrap()).unwrap());
    let receivers = [(); PARTIES].map(|()| Child::fork(receive));
    let senders: [Child; PARTIES] = std::array::from_fn(|sender| Child::fork(|| send(sender)));
    senders.into_iter().for_each(Child::join);
    queue.close();
    receivers.into_iter().for_each(Child::join);
    assert!(seen.iter().all(|count| count.load(Relaxed) == 1));
    assert_eq!(live_blocks(&heap), 2);
}

#[test]
fn without_sleepers_it_makes_no_system_call() {
    let heap = new_heap();
    let queue = Queue::find_or_create(&heap, "queue", 8).unwrap();
    let mut sleeper = Child::fork(|| _ = queue.recv());
    until_asleep(&sleeper);
    sleeper.kill();
    Child::isolated(|| {
        let pass = || {
            for n in 0..5000u32 {
                queue.send(ShmBox::new(&heap, n).unwrap()).unwrap();
                assert_eq!(*queue.recv().unwrap(), n);
            }
        };
        pass();
        // SAFETY: from here on, any call but `read`, `write` and `exit` kills this child.
        unsafe {
            if libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_STRICT) != 0 {
                return test_support::skip("strict seccomp is not available");
            }
            pass();
            libc::syscall(libc::SYS_exit, 0);
        }
    });
}
