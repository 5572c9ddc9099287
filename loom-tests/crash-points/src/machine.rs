//! One thread at a time on plain memory, which leaves nothing to model but a bound on the steps.

use std::cell::Cell;
use std::ops::Range;

use crate::core::Reach;
use crate::sync::{Op, Ordering};

/// Far more accesses than a trial needs. A call that waits for a stopped or dead one runs into it.
const MOST_ACCESSES: u32 = 2_000_000;

thread_local! {
    static ACCESSES: Cell<u32> = const { Cell::new(0) };
}

pub fn begin_trial() {
    ACCESSES.set(0);
}

pub fn access(_at: u64, _size: u64, _op: Op, _order: Ordering) -> Option<u64> {
    assert!(ACCESSES.replace(ACCESSES.get() + 1) != MOST_ACCESSES, "a call does not end");
    None
}

pub fn fence(_order: Ordering) {}

pub fn light_fence() {}

pub fn heavy_fence(_reach: Reach) {}

pub fn write_plain(_range: Range<u64>) {}

pub fn pause() {}
