//! A configuration that is swapped while other processes read it. Readers and writers are killed at
//! random moments, and no reader sees half of one.
#![forbid(unsafe_code)]

mod crew;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crew::{Outcome, Worker};
use shm_alloc::{Heap, ShmArc, ShmCell};

#[derive(zerocopy::FromBytes)]
#[repr(C)]
struct Config {
    version: u64,
    /// Each is the version, so a torn read would show.
    limits: [u64; 100],
}
shm_alloc::fingerprint!(Config { version, limits });

#[derive(Default)]
#[repr(C)]
struct Service {
    config: ShmCell<Config>,
    reads: AtomicU64,
    torn_reads: AtomicU64,
}
shm_alloc::fingerprint!(Service { config, reads, torn_reads });

fn read(heap: &Heap, service: &Service) -> Outcome {
    if let Some(config) = service.config.load(heap)? {
        let is_torn = config.limits.iter().any(|&limit| limit != config.version);
        service.torn_reads.fetch_add(is_torn.into(), Relaxed);
        service.reads.fetch_add(1, Relaxed);
    }
    Ok(())
}

/// Publishes the next version, unless another writer was first.
fn write(heap: &Heap, service: &Service) -> Outcome {
    let current = service.config.load(heap)?;
    let version = current.as_ref().map_or(1, |config| config.version + 1);
    let next = ShmArc::new(heap, Config { version, limits: [version; 100] })?;
    service.config.compare_and_swap(heap, current.as_ref(), &next)?;
    Ok(())
}

fn work(heap: &Heap, role: &str) -> Outcome {
    let service = heap.find("service")?;
    loop {
        if role == "reader" { read(heap, service)? } else { write(heap, service)? }
    }
}

fn supervise(heap: &Heap) -> Outcome {
    let service = heap.find_or_create("service", Service::default)?;
    for _ in 0..20 {
        let _workers =
            [Worker::start(heap, "writer")?, Worker::start(heap, "writer")?, Worker::start(heap, "reader")?];
        let enough = service.reads.load(Relaxed) + 5000;
        while service.reads.load(Relaxed) < enough {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }
    println!("60 kills, {} torn reads in {}", service.torn_reads.load(Relaxed), service.reads.load(Relaxed));
    println!("{} blocks are live: the service and its configuration", crew::live_blocks(heap)?);
    Ok(())
}

fn main() -> Outcome {
    crew::main(supervise, work)
}
