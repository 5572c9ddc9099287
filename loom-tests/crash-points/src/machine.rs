//! One thread at a time on plain memory, which leaves nothing to model.

use std::ops::Range;

use crate::core::Reach;
use crate::sync::{Op, Ordering};

pub fn access(_at: u64, _size: u64, _op: Op, _order: Ordering) -> Option<u64> {
    None
}

pub fn fence(_order: Ordering) {}

pub fn light_fence() {}

pub fn heavy_fence(_reach: Reach) {}

pub fn write_plain(_range: Range<u64>) {}

pub fn pause() {}
