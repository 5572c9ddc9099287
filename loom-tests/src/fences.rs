//! Tests of the machine's stand-ins: each orders what the real thing does, and no more.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::alone::ran_elsewhere;
use crate::core::Reach;
use crate::machine::{heavy_fence, model, race, race_in_one_process};
use crate::rig::memory::Memory;
use crate::sync::Ordering::{self, AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, fence, light_fence};

/// One thread's half of a handshake: it sets the first flag, and returns what it then reads in the second.
type Half = fn(&AtomicU64, &AtomicU64) -> u64;

fn around(fence: impl FnOnce(), own: &AtomicU64, other: &AtomicU64) -> u64 {
    own.store(1, Release);
    fence();
    other.load(Acquire)
}

fn accesses(store: Ordering, load: Ordering, own: &AtomicU64, other: &AtomicU64) -> u64 {
    own.store(1, store);
    other.load(load)
}

const NONE: Half = |own, other| around(|| {}, own, other);
const LIGHT: Half = |own, other| around(light_fence, own, other);
const FULL: Half = |own, other| around(|| fence(SeqCst), own, other);
const PROCESS: Half = |own, other| around(|| heavy_fence(Reach::Process), own, other);
const MACHINE: Half = |own, other| around(|| heavy_fence(Reach::Machine), own, other);
const SEQ_CST: Half = |own, other| accesses(SeqCst, SeqCst, own, other);

#[derive(Clone, Copy)]
enum Processes {
    One,
    Two,
}

/// Whether in every execution at least one of the threads sees the other's flag.
fn meet(processes: Processes, one: Half, other: Half) -> bool {
    let missed = Arc::new(AtomicBool::new(false));
    let verdict = missed.clone();
    model(3, move || {
        let memory = Memory::new(16, 16);
        // SAFETY: the memory has room for two words, and outlives the race.
        let [left, right] = unsafe { memory.start().cast::<[AtomicU64; 2]>().as_ref() };
        let seen = match processes {
            Processes::One => race_in_one_process(|| one(left, right), || other(right, left)),
            Processes::Two => race(|| one(left, right), || other(right, left)),
        };
        missed.fetch_or(seen == (0, 0), Relaxed);
    });
    !verdict.load(Relaxed)
}

#[test]
fn a_light_fence_orders_nothing_without_a_heavy_one() {
    if !ran_elsewhere() {
        assert!([NONE, LIGHT, FULL, SEQ_CST].into_iter().all(|other| !meet(Processes::One, LIGHT, other)));
    }
}

#[test]
fn a_heavy_fence_orders_the_light_ones_within_its_reach() {
    if !ran_elsewhere() {
        assert!(meet(Processes::One, LIGHT, PROCESS) && !meet(Processes::Two, LIGHT, PROCESS));
        assert!(meet(Processes::One, LIGHT, MACHINE) && meet(Processes::Two, LIGHT, MACHINE));
        assert!(!meet(Processes::One, NONE, MACHINE));
    }
}

#[test]
fn a_heavy_fence_is_a_full_one_for_its_caller() {
    if !ran_elsewhere() {
        assert!(meet(Processes::Two, FULL, PROCESS) && meet(Processes::Two, PROCESS, PROCESS));
    }
}

#[test]
fn a_load_follows_a_write_only_if_both_are_seq_cst() {
    if !ran_elsewhere() {
        assert!(meet(Processes::Two, SEQ_CST, SEQ_CST) && meet(Processes::Two, SEQ_CST, FULL));
        assert!(!meet(Processes::Two, FULL, |own, other| accesses(Release, SeqCst, own, other)));
        assert!(!meet(Processes::Two, FULL, |own, other| accesses(SeqCst, Acquire, own, other)));
        assert!(!meet(Processes::Two, FULL, |own, other| around(|| fence(AcqRel), own, other)));
    }
}
