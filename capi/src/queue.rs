//! Queues of blocks. A `shm_queue *` is the address of the queue's own block.

use std::ffi::{c_char, c_int, c_void};
use std::os::fd::AsRawFd;

use shm_alloc::{Error, Offset, Queue};

use crate::call::{fill, timeout, with_heap_of};
use crate::handle::{Borrower, Handle, on_any_heap};
use crate::roots::{open_named, with_name};

type Watch = Borrower<Queue<'static>>;

/// # Safety
/// As for `Queue::from_offset`.
unsafe fn with_queue<T>(
    queue: *const c_void,
    call: impl FnOnce(Queue<'static>) -> Result<T, Error>,
) -> Option<T> {
    // SAFETY: by this function's contract.
    with_heap_of(queue, |heap, offset| call(unsafe { Queue::from_offset(heap, offset) }?))
}

on_any_heap!(
    shm_queue_find_or_create,
    fn shm_heap_queue_find_or_create(on: Handle, name: *const c_char, capacity: usize) -> *mut c_void {
        // SAFETY: the header asks for a string.
        unsafe {
            open_named(on, name, |heap, name| Ok(<Queue>::find_or_create(heap, name, capacity)?.offset()))
        }
    }
);

on_any_heap!(
    shm_queue_find,
    fn shm_heap_queue_find(on: Handle, name: *const c_char) -> *mut c_void {
        // SAFETY: the header asks for a string.
        unsafe { open_named(on, name, |heap, name| Ok(<Queue>::find(heap, name)?.offset())) }
    }
);

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_queue_send(
    queue: *mut c_void,
    block: Offset,
    length: usize,
    timeout_ns: i64,
) -> bool {
    // SAFETY: the header asks for a queue, and gives C callers the contract of `send_block`.
    unsafe { with_queue(queue, |queue| queue.send_block(block, length, timeout(timeout_ns))) }.is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_queue_receive(queue: *mut c_void, length: *mut usize, timeout_ns: i64) -> Offset {
    // SAFETY: the header asks for a queue, and for null or a place for the length.
    unsafe { deliver(with_queue(queue, |queue| queue.recv_block(timeout(timeout_ns))), length) }
}

/// # Safety
/// `length` is null or writable.
unsafe fn deliver(received: Option<(Offset, usize)>, length: *mut usize) -> Offset {
    let (block, len) = received.unwrap_or_default();
    // SAFETY: by this function's contract.
    unsafe { fill(length, size_of::<usize>(), &len) };
    block
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_queue_wait(queue: *const c_void, timeout_ns: i64) -> bool {
    // SAFETY: the header asks for a queue.
    unsafe { with_queue(queue, |queue| queue.wait(timeout(timeout_ns))) }.is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_queue_wait_for_room(queue: *const c_void, timeout_ns: i64) -> bool {
    // SAFETY: the header asks for a queue.
    unsafe { with_queue(queue, |queue| queue.wait_for_room(timeout(timeout_ns))) }.is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_queue_watch(queue: *const c_void) -> Option<Box<Watch>> {
    // SAFETY: the header asks for a queue that outlasts the watch.
    unsafe { with_queue(queue, |queue| queue.fd().map(drop).map(|()| queue)) }
        .map(|own| Borrower::new(queue, own))
}

#[unsafe(no_mangle)]
extern "C" fn shm_watch_fd(watch: Option<&Watch>) -> c_int {
    Borrower::with(watch, |queue| Ok(queue.fd()?.as_raw_fd())).unwrap_or(-1)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_watch_receive(watch: Option<&Watch>, length: *mut usize) -> Offset {
    // SAFETY: the header asks for null or a place for the length.
    unsafe { deliver(Borrower::with(watch, |queue| queue.recv_block(timeout(0))), length) }
}

#[unsafe(no_mangle)]
extern "C" fn shm_watch_close(watch: Option<Box<Watch>>) {
    Borrower::close(watch);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_queue_close(queue: *mut c_void) -> bool {
    let close = |queue: Queue| {
        queue.close();
        Ok(())
    };
    // SAFETY: the header asks for a queue.
    unsafe { with_queue(queue, close) }.is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shm_queue_count(queue: *const c_void) -> usize {
    // SAFETY: the header asks for a queue.
    unsafe { with_queue(queue, |queue| Ok(queue.len())) }.unwrap_or(0)
}

on_any_heap!(
    shm_queue_destroy,
    fn shm_heap_queue_destroy(on: Handle, name: *const c_char) -> bool {
        // SAFETY: the header asks for a string, and gives C callers the contract of `destroy`.
        unsafe { with_name(on, name, |heap, name| Queue::<[u8]>::destroy(heap, name)) }.is_some()
    }
);
