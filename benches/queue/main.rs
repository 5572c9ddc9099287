//! Messages from one process to another: the queue beside a Unix socket and Boost's message_queue.
//!
//! `cargo bench --bench queue [-- ROUNDS]`. The sender writes every byte and the receiver reads
//! every byte. The two are pinned to a core each, and then to the same one. The transports take
//! turns, and each figure is the median of the rounds.

mod transports;

use std::os::unix::net::UnixStream;
use std::time::Instant;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use shm_alloc::{Options, Queue};
use test_support::Child;
use transports::{Blocks, BoostLibrary, Boxes, Transport};

/// A label, the bytes in a message, the capacity of both kinds of queue, and the messages in a round.
const CASES: [(&str, usize, usize, u64); 3] =
    [("64 B", 64, 1000, 50_000), ("4 KiB", 4 << 10, 256, 20_000), ("1 MiB", 1 << 20, 4, 200)];

fn move_to(core: usize) {
    let mut cores = CpuSet::new();
    cores.set(core);
    sched_setaffinity(None, &cores).unwrap();
}

/// Nanoseconds per message, after a tenth as many to warm up.
fn measure(transport: &dyn Transport, size: usize, messages: u64, [here, there]: [usize; 2]) -> f64 {
    move_to(there);
    let (mut buffer, warm_up) = (vec![0; size], messages / 10);
    let sender = Child::fork(|| (0..warm_up + messages).for_each(|n| transport.send(&mut buffer, n as u8)));
    move_to(here);
    let mut receive = |n: u64| {
        let expected = u64::from_ne_bytes([n as u8; 8]).wrapping_mul(size as u64 / 8);
        assert_eq!(transport.receive(&mut buffer), expected);
    };
    (0..warm_up).for_each(&mut receive);
    let start = Instant::now();
    (warm_up..warm_up + messages).for_each(receive);
    let elapsed = start.elapsed();
    sender.join();
    elapsed.as_nanos() as f64 / messages as f64
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let rounds = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(21usize).max(1);
    let boost = BoostLibrary::build();
    if boost.is_none() {
        println!("Boost is left out: it needs a C++ compiler and Boost's headers.");
    }
    println!("Nanoseconds per message, and in brackets as a multiple of the time for boxes.\n");
    println!(
        "| Cores | Message | Boxes | Plain blocks | Unix socket | Boost message_queue |\n|---|---|---|---|---|---|"
    );
    let allowed = sched_getaffinity(None)?;
    let cores: Vec<usize> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).take(2).collect();
    let runs = (1..=cores.len()).rev().flat_map(|used| CASES.map(|case| (used, case)));
    for (used, (label, size, capacity, messages)) in runs {
        let heap = Options::new().anonymous()?;
        let mut transports: Vec<Box<dyn Transport>> = vec![
            Box::new(Boxes(&heap, Queue::find_or_create(&heap, "boxes", capacity)?)),
            Box::new(Blocks(&heap, Queue::find_or_create(&heap, "blocks", capacity)?)),
            Box::new(UnixStream::pair()?),
        ];
        transports.extend(boost.map(|boost| Box::new(boost.queue(capacity, size)) as _));
        let mut times = vec![Vec::new(); transports.len()];
        for _ in 0..rounds {
            for (transport, times) in transports.iter().zip(&mut times) {
                times.push(measure(&**transport, size, messages, [cores[0], cores[used - 1]]));
            }
        }
        times.iter_mut().for_each(|times| times.sort_by(f64::total_cmp));
        print!("| {used} | {label} |");
        for median in times.iter().map(|times| times[rounds / 2]) {
            print!(" {median:.0} ({:.2}) |", median / times[0][rounds / 2]);
        }
        println!();
    }
    Ok(())
}
