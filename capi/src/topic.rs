//! Topics. A `shm_topic *` is the address of the topic's own block, and a subscription is private memory.

use std::ffi::{c_char, c_int, c_void};
use std::os::fd::AsRawFd;

use shm_alloc::ffi::{into_hold, with_hold};
use shm_alloc::{Error, Heap, Offset, Subscription, Topic, WhenSlow};

use crate::call::{fail, timeout, with_heap_of};
use crate::handle::{Borrower, Handle, on_any_heap};
use crate::roots::{open_named, with_name};

type Subscriber = Borrower<Subscription<'static>>;

const WAIT: u32 = 1 << 0;
const FROM_LAST: u32 = 1 << 1;

/// # Safety
/// As for `Topic::from_offset`.
unsafe fn with_topic<T>(
    topic: *const c_void,
    call: impl FnOnce(&'static Heap, Topic<'static>) -> Result<T, Error>,
) -> Option<T> {
    // SAFETY: by this function's contract.
    with_heap_of(topic, |heap, offset| call(heap, unsafe { Topic::from_offset(heap, offset) }?))
}

on_any_heap!(
    shm_topic_find_or_create,
    fn shm_heap_topic_find_or_create(on: Handle, name: *const c_char, capacity: usize) -> *mut c_void {
        // SAFETY: the header asks for a string.
        unsafe {
            open_named(on, name, |heap, name| Ok(<Topic>::find_or_create(heap, name, capacity)?.offset()))
        }
    }
);

on_any_heap!(
    shm_topic_find,
    fn shm_heap_topic_find(on: Handle, name: *const c_char) -> *mut c_void {
        // SAFETY: the header asks for a string.
        unsafe { open_named(on, name, |heap, name| Ok(<Topic>::find(heap, name)?.offset())) }
    }
);

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_topic_publish(topic: *const c_void, value: Offset, timeout_ns: i64) -> bool {
    // SAFETY: the header asks for a topic, and that the caller's hold lasts through the call.
    let published = unsafe {
        with_topic(topic, |heap, topic| {
            with_hold(heap, value, |message| match timeout(timeout_ns) {
                None => topic.publish(message),
                Some(time) if time.is_zero() => topic.try_publish(message),
                Some(time) => topic.publish_timeout(message, time),
            })
        })
    };
    published.is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_topic_wait_for_room(topic: *const c_void, timeout_ns: i64) -> bool {
    // SAFETY: the header asks for a topic.
    unsafe { with_topic(topic, |_, topic| topic.wait_for_room(timeout(timeout_ns))) }.is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_topic_subscribers(topic: *const c_void) -> usize {
    // SAFETY: the header asks for a topic.
    unsafe { with_topic(topic, |_, topic| Ok(topic.subscribers())) }.unwrap_or(0)
}

on_any_heap!(
    shm_topic_destroy,
    fn shm_heap_topic_destroy(on: Handle, name: *const c_char) -> bool {
        // SAFETY: the header asks for a string, and gives C callers the contract of `destroy`.
        unsafe { with_name(on, name, |heap, name| <Topic>::destroy(heap, name)) }.is_some()
    }
);

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_subscribe(topic: *const c_void, flags: u32) -> Option<Box<Subscriber>> {
    if flags & !(WAIT | FROM_LAST) != 0 {
        fail(libc::EINVAL, "a flag of the subscription is unknown");
        return None;
    }
    let when_slow = if flags & WAIT == 0 { WhenSlow::DropOldest } else { WhenSlow::Wait };
    let subscribe = if flags & FROM_LAST == 0 { Topic::subscribe } else { Topic::subscribe_from_last };
    // SAFETY: the header asks for a topic that outlasts the subscription.
    unsafe { with_topic(topic, |_, topic| subscribe(&topic, when_slow)) }.map(|own| Borrower::new(topic, own))
}

#[unsafe(no_mangle)]
extern "C" fn shm_subscription_receive(subscription: Option<&Subscriber>, timeout_ns: i64) -> Offset {
    let receive = |subscription: &Subscription<'static>| match timeout(timeout_ns) {
        None => subscription.recv(),
        Some(time) if time.is_zero() => subscription.try_recv(),
        Some(time) => subscription.recv_timeout(time),
    };
    Borrower::with(subscription, |subscription| into_hold(receive(subscription)?)).unwrap_or_default()
}

#[unsafe(no_mangle)]
extern "C" fn shm_subscription_missed(subscription: Option<&Subscriber>) -> u64 {
    Borrower::with(subscription, |subscription| Ok(subscription.missed())).unwrap_or(0)
}

#[unsafe(no_mangle)]
extern "C" fn shm_subscription_wait(subscription: Option<&Subscriber>, timeout_ns: i64) -> bool {
    Borrower::with(subscription, |subscription| subscription.wait(timeout(timeout_ns))).is_some()
}

#[unsafe(no_mangle)]
extern "C" fn shm_subscription_fd(subscription: Option<&Subscriber>) -> c_int {
    Borrower::with(subscription, |subscription| Ok(subscription.fd()?.as_raw_fd())).unwrap_or(-1)
}

#[unsafe(no_mangle)]
extern "C" fn shm_unsubscribe(subscription: Option<Box<Subscriber>>) {
    Borrower::close(subscription);
}
