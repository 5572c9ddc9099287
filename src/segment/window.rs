//! The part of a mapping that core dumps and Memcheck may read: the data that has been used. All else
//! is mostly holes, and would cost its whole length.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{Checker, Mapping, keeping_errno};
use crate::core::{Layout, header};

/// The window ends on a multiple of this, so that it splits no huge page.
const STEP: u64 = 2 << 20;

pub struct Window {
    start: u64,
    /// Relaxed: whoever raises it widens the window by that much.
    end: AtomicU64,
    is_dumped: bool,
    checker: Option<Checker>,
}

fn addresses(mapping: &Mapping, range: Range<u64>) -> Range<usize> {
    let address = |at: u64| mapping.start().addr().get() + (at as usize).min(mapping.len());
    address(range.start)..address(range.end)
}

impl Window {
    /// For memory that is not the library's to advise on.
    pub fn whole() -> Self {
        Self { start: 0, end: AtomicU64::new(u64::MAX), is_dumped: false, checker: None }
    }

    /// Starts with the header alone. Unless `is_dumped`, core dumps get nothing.
    pub fn new(mapping: &Mapping, layout: &Layout, is_dumped: bool) -> Self {
        if !mapping.is_owned() {
            return Self::whole();
        }
        let (start, checker) = (layout.data + layout.first, Checker::find());
        let _ = mapping.dump(header::BYTES.next_multiple_of(mapping.page)..layout.len, false);
        checker.inspect(|checker| checker.conceal(addresses(mapping, header::BYTES..layout.len), true));
        Self { start, end: AtomicU64::new(start), is_dumped, checker }
    }

    pub fn checker(&self) -> Option<Checker> {
        self.checker
    }

    #[inline(always)]
    pub fn include(&self, mapping: &Mapping, end: u64) {
        if end > self.end.load(Relaxed) {
            self.widen(mapping, end);
        }
    }

    /// By an eighth more than is needed, so that it is seldom needed.
    #[cold]
    fn widen(&self, mapping: &Mapping, end: u64) {
        let end = (end + (end - self.start) / 8).next_multiple_of(STEP);
        let more = self.end.fetch_max(end, Relaxed).min(end)..end;
        self.checker.inspect(|checker| checker.conceal(addresses(mapping, more.clone()), false));
        if self.is_dumped {
            let _ = keeping_errno(|| mapping.dump(more, true));
        }
    }

    /// Precedes the end of the mapping.
    pub fn close(&self, mapping: &Mapping) {
        self.checker.inspect(|checker| checker.conceal(addresses(mapping, 0..u64::MAX), false));
    }
}
