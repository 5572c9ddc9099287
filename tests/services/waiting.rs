//! Descriptors, futures, and waits that a signal ends.

use std::os::fd::BorrowedFd;
use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use shm_alloc::{Error, Heap, Queue, ShmArc, ShmBox, Topic, WhenSlow};
use test_support::Child;

use crate::{eventually, new_heap, resident};

fn is_readable(fd: BorrowedFd, milliseconds: i64) -> bool {
    let limit = Timespec { tv_sec: milliseconds / 1000, tv_nsec: milliseconds % 1000 * 1_000_000 };
    poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&limit)) == Ok(1)
}

fn queue(heap: &Heap, capacity: usize) -> Queue<'_, u32> {
    Queue::find_or_create(heap, "queue", capacity).unwrap()
}

fn send(heap: &Heap, n: u32) {
    queue(heap, 1).push(ShmBox::new(heap, n).unwrap()).unwrap();
}

fn threads() -> usize {
    std::fs::read_dir("/proc/self/task").unwrap().count()
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(future)
}

#[test]
fn a_descriptor_is_readable_from_a_message_until_none_is_found() {
    let heap = new_heap();
    let queue = queue(&heap, 4);
    send(&heap, 1);
    let fd = queue.fd().unwrap();
    assert!(is_readable(fd, 0) && queue.try_recv().is_ok() && is_readable(fd, 0));
    // Longer than the thread's nap.
    assert!(queue.try_recv().is_err() && !is_readable(fd, 250));
    Child::isolated(|| send(&heap, 2));
    assert!(is_readable(fd, 60_000) && queue.try_recv().is_ok() && queue.try_recv().is_err());
    queue.close();
    assert!(is_readable(fd, 60_000));
}

#[test]
fn polling_loses_no_wake() {
    const MESSAGES: u32 = 20_000;
    let heap = new_heap();
    let topic = Topic::<u32>::find_or_create(&heap, "topic", 2).unwrap();
    let subscription = topic.subscribe(WhenSlow::Wait).unwrap();
    let fd = subscription.fd().unwrap();
    let publisher =
        Child::fork(|| (0..MESSAGES).for_each(|n| topic.publish(&ShmArc::new(&heap, n).unwrap()).unwrap()));
    let mut next = 0;
    while next < MESSAGES {
        assert!(is_readable(fd, 60_000));
        while let Ok(n) = subscription.try_recv() {
            assert_eq!(std::mem::replace(&mut next, *n + 1), *n);
        }
    }
    publisher.join();
}

#[test]
fn the_thread_ends_with_the_handle_or_the_heap_and_a_child_gets_its_own() {
    Child::isolated(|| {
        let heap = new_heap();
        let (first, second) = (queue(&heap, 4), queue(&heap, 4));
        first.fd().and(second.fd()).unwrap();
        Child::isolated(|| {
            assert_eq!(threads(), 1);
            let fd = first.fd().unwrap();
            send(&heap, 1);
            assert!(is_readable(fd, 60_000) && first.try_recv().is_ok());
        });
        drop(first);
        eventually(|| threads() == 2);
        std::mem::forget(second);
        drop(heap);
        eventually(|| threads() == 1);
    });
}

#[test]
fn a_cancelled_future_loses_no_message() {
    let heap = new_heap();
    let queue = queue(&heap, 4);
    for n in 0..100 {
        {
            let mut future = pin!(queue.recv_async());
            assert!(future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
            send(&heap, n);
        }
        assert_eq!(*block_on(queue.recv_async()).unwrap(), n);
    }
}

#[test]
fn futures_on_both_sides_wake_each_other() {
    fn is_send<T: Send>(future: T) -> T {
        future
    }
    let heap = new_heap();
    let queue = queue(&heap, 1);
    let sender = Child::fork(|| {
        block_on(async {
            for n in 0..2000 {
                is_send(queue.room()).await.unwrap();
                queue.try_send(ShmBox::new(&heap, n).unwrap()).unwrap();
            }
        });
        queue.close();
    });
    let count = || async {
        let mut count = 0;
        while is_send(queue.recv_async()).await.is_ok() {
            count += 1;
        }
        count
    };
    let (one, other) = block_on(async { tokio::join!(count(), count()) });
    assert_eq!(one + other, 2000);
    sender.join();
}

#[test]
fn a_publishing_future_outlasts_a_dead_subscriber() {
    Child::isolated(|| {
        let heap = new_heap();
        let topic = Topic::<u32>::find_or_create(&heap, "topic", 1).unwrap();
        let (message, mut subscriber) =
            (ShmArc::new(&heap, 1).unwrap(), resident(|| topic.subscribe(WhenSlow::Wait)));
        topic.publish(&message).unwrap();
        let (published, _) = block_on(async {
            tokio::join!(biased; topic.publish_async(&message), async { subscriber.kill() })
        });
        assert_eq!(published, Ok(()));
    });
}

#[test]
fn a_signal_ends_only_the_calls_that_just_wait() {
    extern "C" fn ignore(_: i32) {}
    Child::isolated(|| {
        let heap = new_heap();
        let (queue, topic) = (queue(&heap, 1), Topic::<u32>::find_or_create(&heap, "topic", 1).unwrap());
        let subscription = topic.subscribe(WhenSlow::Wait).unwrap();
        let period = libc::timeval { tv_sec: 0, tv_usec: 2000 };
        // SAFETY: the handler does nothing, and `signal` sets SA_RESTART.
        unsafe {
            libc::signal(libc::SIGALRM, ignore as extern "C" fn(i32) as usize);
            libc::syscall(libc::SYS_setitimer, libc::ITIMER_REAL, &[period, period], 0);
        }
        assert_eq!([queue.wait(None), subscription.wait(None)], [Err(Error::Interrupted); 2]);
        assert_eq!(queue.recv_timeout(Duration::from_millis(20)).unwrap_err(), Error::TimedOut);
        assert_eq!([queue.wait_for_room(None), topic.wait_for_room(None)], [Ok(()); 2]);
        send(&heap, 1);
        topic.publish(&ShmArc::new(&heap, 1).unwrap()).unwrap();
        assert_eq!([queue.wait(None), subscription.wait(None)], [Ok(()); 2]);
        assert_eq!([queue.wait_for_room(None), topic.wait_for_room(None)], [Err(Error::Interrupted); 2]);
        assert_eq!(queue.wait_for_room(Some(Duration::ZERO)), Err(Error::TimedOut));
    });
}
