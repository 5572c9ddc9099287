//! Where a caller looks for a span first.

use crate::core::format::{CurrentSpans, Header};
use crate::sync::{AtomicU8, AtomicU32};

/// A *current* span per order, then one shard of the stacks. Threads with different affinities draw
/// from different spans, and so keep off each other's cache lines.
#[derive(Clone, Copy)]
pub struct Affinity<'a, S> {
    pub currents: &'a CurrentSpans,
    pub shard: u32,
    pub stash: Option<S>,
}

impl<'a, S> Affinity<'a, S> {
    /// That of every caller without a thread cache.
    pub fn shared(header: &'a Header) -> Self {
        Self { currents: &header.current_spans, shard: 0, stash: None }
    }
}

/// Where a thread keeps the spans that it made and has emptied, as whole units.
pub trait SpanStash: Copy {
    /// The spans that the thread has made, less those that it merged again. Relaxed: nobody else uses it.
    fn spans_made(&self) -> &AtomicU32;
    /// The offset of a unit that was put here.
    fn take(&self) -> Option<u64>;
    fn is_full(&self) -> bool;
    /// If there is room, stores 0 in the unit's `mark` and keeps the unit.
    fn put(&self, offset: u64, mark: &AtomicU8) -> bool;
}

/// The stash of a caller that never has one.
#[derive(Clone, Copy)]
pub enum NoStash {}

impl SpanStash for NoStash {
    fn spans_made(&self) -> &AtomicU32 {
        match *self {}
    }

    fn take(&self) -> Option<u64> {
        match *self {}
    }

    fn is_full(&self) -> bool {
        match *self {}
    }

    fn put(&self, _: u64, _: &AtomicU8) -> bool {
        match *self {}
    }
}
