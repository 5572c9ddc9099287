//! Topics.

use std::time::Duration;

use shm_alloc::{Error, Heap, Queue, ShmArc, Structure, Subscription, Topic, WhenSlow};
use test_support::Child;

use crate::{eventually, live_blocks, new_heap, resident, until_asleep};

fn numbers(heap: &Heap, capacity: usize) -> Topic<'_, u64> {
    Topic::find_or_create(heap, "numbers", capacity).unwrap()
}

fn publish<'h>(heap: &'h Heap, topic: &Topic<'h, u64>, numbers: impl IntoIterator<Item = u64>) {
    numbers.into_iter().for_each(|n| topic.publish(&ShmArc::new(heap, n).unwrap()).unwrap());
}

fn drain(subscription: &Subscription<u64>) -> Vec<u64> {
    std::iter::from_fn(|| subscription.try_recv().ok().map(|n| *n)).collect()
}

#[test]
fn all_subscribers_get_every_message_in_one_order() {
    const EACH: u64 = 5000;
    let heap = new_heap();
    let (topic, digests) = (numbers(&heap, 7), Queue::<u64>::find_or_create(&heap, "digests", 9).unwrap());
    let read = || {
        let (subscription, mut next, mut digest) = (topic.subscribe(WhenSlow::Wait).unwrap(), [0; 3], 0u64);
        for _ in 0..3 * EACH {
            let n = *subscription.recv().unwrap();
            assert_eq!(std::mem::replace(&mut next[(n / EACH) as usize], n % EACH + 1), n % EACH);
            digest = digest.wrapping_mul(31).wrapping_add(n);
        }
        digests.push(shm_alloc::ShmBox::new(&heap, digest).unwrap()).unwrap();
    };
    let readers: Vec<_> = (0..9).map(|_| Child::fork(read)).collect();
    eventually(|| topic.subscribers() == 9);
    let writers: Vec<_> =
        (0..3).map(|n| Child::fork(|| publish(&heap, &topic, n * EACH..(n + 1) * EACH))).collect();
    writers.into_iter().chain(readers).for_each(Child::join);
    let first = *digests.recv().unwrap();
    (0..8).for_each(|_| assert_eq!(*digests.recv().unwrap(), first));
    // SAFETY: nobody uses it any more.
    unsafe { Topic::<u64>::destroy(&heap, "numbers") }.unwrap();
    assert_eq!(live_blocks(&heap), 1);
}

#[test]
fn a_slow_subscriber_loses_the_oldest_and_is_told_how_many() {
    for capacity in [1, 2, 5] {
        let heap = new_heap();
        let topic = numbers(&heap, capacity as usize);
        publish(&heap, &topic, [77]);
        let subscription = topic.subscribe(WhenSlow::DropOldest).unwrap();
        for round in 1..4 {
            publish(&heap, &topic, 0..100);
            assert_eq!(drain(&subscription), Vec::from_iter(100 - capacity..100));
            assert_eq!(subscription.missed(), round * (100 - capacity));
        }
    }
}

#[test]
fn a_late_subscriber_can_start_with_the_last_message() {
    let heap = new_heap();
    let topic = numbers(&heap, 3);
    let first = topic.subscribe_from_last(WhenSlow::DropOldest).unwrap();
    assert_eq!(first.recv_timeout(Duration::from_millis(1)).unwrap_err(), Error::TimedOut);
    Child::isolated(|| publish(&heap, &topic, 1..=5));
    let (late, plain) =
        (topic.subscribe_from_last(WhenSlow::Wait).unwrap(), topic.subscribe(WhenSlow::Wait).unwrap());
    publish(&heap, &topic, 6..=7);
    assert_eq!(topic.try_publish(&ShmArc::new(&heap, 8).unwrap()), Err(Error::Full));
    assert_eq!((drain(&late), drain(&plain), late.missed()), (vec![5, 6, 7], vec![6, 7], 0));
}

#[test]
fn a_publisher_goes_on_once_the_subscriber_leaves_or_dies() {
    Child::isolated(|| {
        let heap = new_heap();
        let topic = numbers(&heap, 2);
        let own = topic.subscribe(WhenSlow::Wait).unwrap();
        let mut other = resident(|| topic.subscribe(WhenSlow::Wait).unwrap());
        publish(&heap, &topic, 0..2);
        let message = ShmArc::new(&heap, 2).unwrap();
        assert_eq!(topic.publish_timeout(&message, Duration::from_millis(1)), Err(Error::TimedOut));
        let publisher = Child::fork(|| publish(&heap, &topic, 2..9));
        until_asleep(&publisher);
        drop(own);
        other.stop();
        let Some(Structure::Topic { published, subscribers, slowest, .. }) = heap.structure(&heap.roots()[0])
        else {
            panic!("it is no topic")
        };
        assert_eq!((published, subscribers, slowest), (2, 1, Some((other.pid() as u32, 2))));
        other.kill();
        publisher.join();
        assert_eq!(topic.subscribers(), 0);
    });
}

#[test]
fn large_messages_are_not_copied_and_go_once_all_have_read_them() {
    let heap = new_heap();
    let topic = <Topic>::find_or_create(&heap, "frames", 16).unwrap();
    let [quick, slow] = [WhenSlow::Wait, WhenSlow::DropOldest].map(|when| topic.subscribe(when).unwrap());
    for _ in 0..10 {
        let frame = ShmArc::from_slice(&heap, &[1; 100_000]).unwrap();
        topic.publish(&frame).unwrap();
        assert_eq!(ShmArc::offset(&quick.recv().unwrap()), ShmArc::offset(&frame));
    }
    for left in (6..10).rev() {
        slow.recv().unwrap();
        assert_eq!(heap.stats().shared_values, left);
    }
    drop(slow);
    assert_eq!(heap.stats().shared_values, 1);
}

#[test]
fn subscribers_come_and_die_without_end() {
    Child::isolated(|| {
        let heap = new_heap();
        let topic = numbers(&heap, 2);
        (0..100).for_each(|_| drop(resident(|| topic.subscribe(WhenSlow::DropOldest).unwrap())));
        assert_eq!(live_blocks(&heap), 2);
        let many: Vec<_> = (0..500).map(|_| topic.subscribe(WhenSlow::Wait).unwrap()).collect();
        publish(&heap, &topic, [7]);
        assert!(many.iter().all(|subscription| drain(subscription) == [7]));
    });
}

#[test]
fn misuse_is_refused() {
    let (heap, other) = (new_heap(), new_heap());
    let topic = numbers(&heap, 2);
    assert_eq!(topic.publish(&ShmArc::new(&other, 1).unwrap()), Err(Error::Foreign));
    assert_eq!(Topic::<u32>::find(&heap, "numbers").unwrap_err(), Error::WrongType);
    assert_eq!(Queue::<u64>::find(&heap, "numbers").unwrap_err(), Error::WrongType);
    assert_eq!(Topic::<u64>::find_or_create(&heap, "none", 0).unwrap_err(), Error::BadCapacity);
    assert_eq!(Topic::<u64>::find_or_create(&heap, "none", usize::MAX).unwrap_err(), Error::TooLarge);
    let mut subscription = Some(topic.subscribe(WhenSlow::Wait).unwrap());
    publish(&heap, &topic, [1]);
    Child::isolated(|| assert_eq!(subscription.take().unwrap().try_recv().unwrap_err(), Error::NotOwner));
    assert_eq!(drain(&subscription.unwrap()), [1]);
}

/// The cells count laps in 26 bits, so only the tail knows the true position after a long stop.
#[test]
fn a_publisher_that_was_stopped_never_sets_the_tail_back() {
    let heap = new_heap();
    let topic = Topic::<u8>::find_or_create(&heap, "topic", 1).unwrap();
    let publish = |message: &mut ShmArc<'_, u8>| topic.try_publish(message).unwrap();
    let warmed = || {
        let mut message = ShmArc::new(&heap, 1).unwrap();
        (publish(&mut message), message).1
    };
    // SAFETY: by the format, that word of the topic is its tail.
    let tail = unsafe { &*heap.pointer(topic.offset()).add(128).cast::<std::sync::atomic::AtomicU64>() };
    for steps in (0..).step_by(40) {
        let Some(mut slow) = test_support::Traced::fork(warmed, publish) else { return };
        let is_done = slow.step(steps) < steps;
        (0..3).for_each(|_| drop(warmed()));
        let before = tail.load(std::sync::atomic::Ordering::SeqCst);
        slow.finish();
        assert!(tail.load(std::sync::atomic::Ordering::SeqCst) >= before, "after {steps} steps");
        if is_done {
            break;
        }
    }
}
