//! The ways to pass messages of one size between forked processes.

use std::ffi::{CString, c_char, c_void};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use iceoryx2::prelude::*;
use iceoryx2::service::port_factory::publish_subscribe::PortFactory as Channel;
use shm_alloc::{Heap, Queue, ShmArc, ShmBox, Topic, WhenSlow};

use crate::native::Library;

#[derive(Clone, Copy)]
pub struct Shape {
    pub size: usize,
    pub capacity: usize,
    pub receivers: usize,
}

/// Sends a message in which every byte is this one.
type Sender<'a> = Box<dyn FnMut(u8) + 'a>;
/// Returns the sum of a message's words.
type Receiver<'a> = Box<dyn FnMut() -> u64 + 'a>;

/// Each end is made in the process that uses it, the senders first.
pub trait Transport {
    fn sender(&self, channel: usize) -> Sender<'_>;
    fn receiver(&self, channel: usize) -> Receiver<'_>;
}

#[inline(never)]
fn sum(message: &[u8]) -> u64 {
    message.as_chunks().0.iter().fold(0, |sum, &word| sum.wrapping_add(u64::from_ne_bytes(word)))
}

fn queue(heap: &Heap, shape: Shape, channel: usize) -> Queue<'_> {
    Queue::find_or_create(heap, channel.to_string(), shape.capacity).unwrap()
}

/// The safe interface, whose blocks are owned.
pub struct Boxes<'h>(pub &'h Heap, pub Shape);

impl Transport for Boxes<'_> {
    fn sender(&self, channel: usize) -> Sender<'_> {
        let (heap, size, queue) = (self.0, self.1.size, queue(self.0, self.1, channel));
        Box::new(move |byte| queue.push(ShmBox::from_fn(heap, size, |_| byte).unwrap()).unwrap())
    }

    fn receiver(&self, channel: usize) -> Receiver<'_> {
        let queue = queue(self.0, self.1, channel);
        Box::new(move || sum(&queue.recv().unwrap()))
    }
}

/// Plain blocks, as C passes them.
pub struct Blocks<'h>(pub &'h Heap, pub Shape);

impl Transport for Blocks<'_> {
    fn sender(&self, channel: usize) -> Sender<'_> {
        let (heap, size, queue) = (self.0, self.1.size, queue(self.0, self.1, channel));
        // SAFETY: the block is new, of that size, and given away once written.
        Box::new(move |byte| unsafe {
            let block = heap.allocate(size).unwrap();
            heap.pointer(block).write_bytes(byte, size);
            queue.send_block(block, size, None).unwrap();
        })
    }

    fn receiver(&self, channel: usize) -> Receiver<'_> {
        let (heap, queue) = (self.0, queue(self.0, self.1, channel));
        // SAFETY: the receiver alone holds the block, of which `len` bytes were written.
        Box::new(move || unsafe {
            let (block, len) = queue.recv_block(None).unwrap();
            (sum(std::slice::from_raw_parts(heap.pointer(block), len)), heap.free(block).unwrap()).0
        })
    }
}

pub struct Topics<'h>(pub &'h Heap, pub Shape);

impl Topics<'_> {
    fn topic(&self, channel: usize) -> Topic<'_> {
        Topic::find_or_create(self.0, channel.to_string(), self.1.capacity).unwrap()
    }
}

impl Transport for Topics<'_> {
    fn sender(&self, channel: usize) -> Sender<'_> {
        let (heap, size, topic) = (self.0, self.1.size, self.topic(channel));
        Box::new(move |byte| topic.publish(&ShmArc::from_fn(heap, size, |_| byte).unwrap()).unwrap())
    }

    fn receiver(&self, channel: usize) -> Receiver<'_> {
        let subscription = self.topic(channel).subscribe(WhenSlow::Wait).unwrap();
        Box::new(move || sum(&subscription.recv().unwrap()))
    }
}

pub struct Socket((UnixStream, UnixStream), Shape);

impl Socket {
    pub fn new(shape: Shape) -> Self {
        Self(UnixStream::pair().unwrap(), shape)
    }
}

impl Transport for Socket {
    fn sender(&self, channel: usize) -> Sender<'_> {
        let (mut end, mut buffer) = ([&self.0.0, &self.0.1][channel], vec![0; self.1.size]);
        Box::new(move |byte| (buffer.fill(byte), end.write_all(&buffer).unwrap()).1)
    }

    fn receiver(&self, channel: usize) -> Receiver<'_> {
        let (mut end, mut buffer) = ([&self.0.1, &self.0.0][channel], vec![0; self.1.size]);
        Box::new(move || (end.read_exact(&mut buffer).unwrap(), sum(&buffer)).1)
    }
}

/// Boost.Interprocess's `message_queue`.
pub struct Boost(Library, [*mut c_void; 2], Shape);

type Transfer = unsafe extern "C" fn(*mut c_void, *mut u8, usize);

impl Boost {
    pub fn new(library: Library, shape: Shape) -> Self {
        type Create = unsafe extern "C" fn(*const c_char, usize, usize) -> *mut c_void;
        let name = CString::new(format!("shm-alloc-bench-{}", std::process::id())).unwrap();
        // SAFETY: this and the types below are those in `boost_queue.cpp`.
        let create = |()| unsafe {
            library.function::<Create>("queue_create")(name.as_ptr(), shape.capacity, shape.size)
        };
        Self(library, [(); 2].map(create), shape)
    }

    fn transfer(&self, name: &str, channel: usize) -> impl Fn(&mut [u8]) + use<> {
        // SAFETY: as in `new`.
        let (function, queue) = (unsafe { self.0.function::<Transfer>(name) }, self.1[channel]);
        // SAFETY: a live queue, and a buffer of the size given.
        move |buffer| unsafe { function(queue, buffer.as_mut_ptr(), buffer.len()) }
    }
}

impl Transport for Boost {
    fn sender(&self, channel: usize) -> Sender<'_> {
        let (send, mut buffer) = (self.transfer("queue_send", channel), vec![0; self.2.size]);
        Box::new(move |byte| (buffer.fill(byte), send(&mut buffer)).1)
    }

    fn receiver(&self, channel: usize) -> Receiver<'_> {
        let (receive, mut buffer) = (self.transfer("queue_receive", channel), vec![0; self.2.size]);
        Box::new(move || (receive(&mut buffer), sum(&buffer)).1)
    }
}

impl Drop for Boost {
    fn drop(&mut self) {
        // SAFETY: as in `new`, and the queues' last use.
        self.1.into_iter().for_each(|queue| unsafe {
            self.0.function::<unsafe extern "C" fn(*mut c_void)>("queue_destroy")(queue)
        });
    }
}

/// Publish-subscribe in which a publisher waits for room and, as a topic does, keeps its last message. A
/// subscriber cannot block, so it polls, and gives up its core after some tries.
pub struct Iceoryx(test_support::TempDir, Shape);

impl Iceoryx {
    pub fn new(shape: Shape) -> Self {
        Self(test_support::memory_scratch(), shape)
    }

    fn prefix() -> String {
        format!("shm_alloc_bench_{}_", std::os::unix::process::parent_id())
    }

    fn channel(&self, channel: usize) -> (Node<ipc::Service>, Channel<ipc::Service, [u8], ()>) {
        set_log_level(LogLevel::Error);
        let mut config = Config::default();
        config.global.set_root_path(&Path::new(self.0.path().as_os_str().as_encoded_bytes()).unwrap());
        config.global.prefix = FileName::new(Self::prefix().as_bytes()).unwrap();
        let node = NodeBuilder::new()
            .config(&config)
            .signal_handling_mode(SignalHandlingMode::Disabled)
            .create()
            .unwrap();
        let builder = node
            .service_builder(&channel.to_string().as_str().try_into().unwrap())
            .publish_subscribe::<[u8]>();
        let builder =
            builder.enable_safe_overflow(false).subscriber_max_buffer_size(self.1.capacity).history_size(1);
        let service = builder.max_publishers(1).max_subscribers(self.1.receivers).open_or_create().unwrap();
        (node, service)
    }
}

impl Transport for Iceoryx {
    fn sender(&self, channel: usize) -> Sender<'_> {
        let (kept, size) = (self.channel(channel), self.1.size);
        let builder =
            kept.1.publisher_builder().backpressure_strategy(BackpressureStrategy::RetryUntilDelivered);
        let publisher = builder.initial_max_slice_len(size).create().unwrap();
        Box::new(move |byte| {
            let _ = &kept;
            publisher.loan_slice_uninit(size).unwrap().write_from_fn(|_| byte).send().unwrap();
        })
    }

    fn receiver(&self, channel: usize) -> Receiver<'_> {
        let kept = self.channel(channel);
        let subscriber = kept.1.subscriber_builder().create().unwrap();
        Box::new(move || {
            let _ = &kept;
            loop {
                if let Some(sample) = (0..32).find_map(|_| subscriber.receive().unwrap()) {
                    return sum(sample.payload());
                }
                std::thread::yield_now();
            }
        })
    }
}

impl Drop for Iceoryx {
    /// It leaves a segment for each prefix.
    fn drop(&mut self) {
        let own = format!("shm_alloc_bench_{}_", std::process::id());
        let left = std::fs::read_dir("/dev/shm").unwrap().flatten();
        left.filter(|file| file.file_name().to_string_lossy().starts_with(&own))
            .for_each(|file| _ = std::fs::remove_file(file.path()));
    }
}
