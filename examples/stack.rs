//! A lock-free stack between processes, on protect and retire. Its users are killed at random moments,
//! and afterwards exactly the nodes on the stack are live.

mod crew;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crew::{Outcome, Worker};
use shm_alloc::{AtomicOffset, Error, Guard, Heap, Offset};

#[derive(Default)]
#[repr(C)]
struct Stack {
    top: AtomicOffset,
    pops: AtomicU64,
}
shm_alloc::fingerprint!(Stack { top, pops });

/// It never changes once it is on the stack.
#[derive(Clone, Copy)]
#[repr(C)]
struct Node {
    next: Offset,
    value: u64,
}

impl Stack {
    fn push(&self, heap: &Heap, value: u64) -> Result<(), Error> {
        // Owned, so that it goes with this process until the stack has it.
        let node = heap.allocate_owned(size_of::<Node>())?;
        loop {
            let top = heap.protect(&self.top)?;
            let next = top.as_ref().map_or(Offset::NULL, Guard::offset);
            // SAFETY: the node is this call's alone, and `top` is used only through such calls.
            unsafe {
                heap.pointer(node).cast::<Node>().write(Node { next, value });
                if heap.compare_and_link(&self.top, next, node)? {
                    return Ok(());
                }
            }
        }
    }

    fn pop(&self, heap: &Heap) -> Result<Option<u64>, Error> {
        while let Some(top) = heap.protect(&self.top)? {
            // SAFETY: the guard keeps the node from being freed, and so from coming back to the top as
            // another. While it is there, nothing else leads to it.
            unsafe {
                let node = heap.pointer(top.offset()).cast::<Node>().read();
                if heap.compare_and_retire(&self.top, top.offset(), node.next)? {
                    self.pops.fetch_add(1, Relaxed);
                    return Ok(Some(node.value));
                }
            }
        }
        Ok(None)
    }
}

const MARK: u64 = 0x5eed_f00d;

fn work(heap: &Heap, _role: &str) -> Outcome {
    let stack = heap.find::<Stack>("stack")?;
    loop {
        (0..3).try_for_each(|_| stack.push(heap, MARK))?;
        for _ in 0..3 {
            assert_eq!(stack.pop(heap)?, Some(MARK));
        }
    }
}

fn supervise(heap: &Heap) -> Outcome {
    let stack = heap.find_or_create("stack", Stack::default)?;
    for _ in 0..20 {
        let _workers =
            [Worker::start(heap, "user")?, Worker::start(heap, "user")?, Worker::start(heap, "user")?];
        let enough = stack.pops.load(Relaxed) + 20_000;
        while stack.pops.load(Relaxed) < enough {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }
    let nodes = crew::live_blocks(heap)? - 1;
    let mut popped = 0;
    while stack.pop(heap)?.is_some() {
        popped += 1;
    }
    println!("60 kills, {} nodes leaked", nodes - popped);
    println!("{} block is live: the stack", crew::live_blocks(heap)?);
    Ok(())
}

fn main() -> Outcome {
    crew::main(supervise, work)
}
