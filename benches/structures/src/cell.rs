//! Loading the current value: a cell beside arc-swap, which is private to a process.

use std::hint::black_box;
use std::sync::Arc;

use arc_swap::ArcSwap;
use shm_alloc::{Options, ShmArc, ShmCell};

use crate::report::{Plan, heading, time_threads};

pub fn loads(plan: &Plan) {
    const CONTESTANTS: [&str; 2] = ["arc-swap", "cell"];
    heading("Nanoseconds to load a value, read it and let go", &["Threads", "Stores"], &CONTESTANTS);
    let heap = Options::new().anonymous().unwrap();
    let (cell, private) =
        (heap.find_or_create("cell", ShmCell::new).unwrap(), ArcSwap::from_pointee([1u64; 8]));
    let store = || cell.store(&heap, &ShmArc::new(&heap, [1u64; 8]).unwrap()).unwrap();
    store();
    for (workers, period) in [(1, u64::MAX), (2, u64::MAX), (2, 1000)] {
        let label = format!("{workers} | {}", if period == u64::MAX { "none" } else { "1 in 1,000" });
        plan.row(&label, &CONTESTANTS, |contestant| {
            Some(match contestant {
                0 => time(workers, period, || private.load()[3], || private.store(Arc::new([1; 8]))),
                _ => time(workers, period, || cell.load(&heap).unwrap().unwrap()[3], store),
            })
        });
    }
}

fn time(workers: usize, period: u64, load: impl Fn() -> u64 + Sync, store: impl Fn() + Sync) -> f64 {
    time_threads(workers, |_| {
        let (mut left, load, store) = (period, &load, &store);
        move || {
            black_box(load());
            left -= 1;
            if left == 0 {
                store();
                left = period;
            }
        }
    })
}
