//! An arena's segments, as a treap by address that lives in their own headers.

use std::cell::Cell;
use std::ops::Deref;

use super::block::{Block, HEADER};
use crate::abi::ALIGN;

pub type Link = Cell<Option<Segment>>;

#[repr(C)]
pub struct Header {
    /// As the discipline gave it, so perhaps unaligned.
    pub start: usize,
    pub len: Cell<usize>,
    lower: Link,
    higher: Link,
}

/// The most that a segment spends on its header, its end and alignment.
pub const OVERHEAD: usize = size_of::<Header>() + HEADER + 2 * ALIGN;

/// The header of a segment that belongs to an arena whose lock is held.
#[repr(transparent)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Segment(std::ptr::NonNull<Header>);

impl Deref for Segment {
    type Target = Header;

    fn deref(&self) -> &Header {
        // SAFETY: by the type's invariant.
        unsafe { self.0.as_ref() }
    }
}

impl Segment {
    /// Puts a header `reserved` bytes after the first aligned address of the memory.
    ///
    /// # Safety
    /// The memory is the arena's, and longer than `reserved + OVERHEAD`.
    pub unsafe fn new(start: usize, len: usize, reserved: usize) -> Self {
        let header = (start.next_multiple_of(ALIGN) + reserved) as *mut Header;
        // SAFETY: by this function's contract.
        unsafe {
            header.write(Header { start, len: len.into(), lower: None.into(), higher: None.into() });
            Self(std::ptr::NonNull::new_unchecked(header))
        }
    }

    pub fn first(self) -> Block {
        Block(self.0.as_ptr() as usize + size_of::<Header>())
    }

    pub fn end(self) -> Block {
        Block((self.start + self.len.get()) / ALIGN * ALIGN - HEADER)
    }

    fn priority(self) -> usize {
        let mixed = self.start.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
    }
}

/// The segment that overlaps `len` bytes at `address`.
pub fn find(root: &Link, address: usize, len: usize) -> Option<Segment> {
    let mut segment = root.get()?;
    loop {
        segment = match address < segment.start {
            true if segment.start - address >= len => segment.lower.get()?,
            false if address - segment.start >= segment.len.get() => segment.higher.get()?,
            _ => return Some(segment),
        };
    }
}

/// The lowest segment that starts above `address`.
pub fn above(root: &Link, address: usize) -> Option<Segment> {
    let (mut best, mut next) = (None, root.get());
    while let Some(segment) = next {
        (best, next) =
            if segment.start > address { (next, segment.lower.get()) } else { (best, segment.higher.get()) };
    }
    best
}

/// Splits a tree into the segments that start below `address` and the rest.
fn split(tree: Option<Segment>, address: usize) -> (Option<Segment>, Option<Segment>) {
    let Some(top) = tree else { return (None, None) };
    if top.start < address {
        let (lower, higher) = split(top.higher.get(), address);
        top.higher.set(lower);
        (tree, higher)
    } else {
        let (lower, higher) = split(top.lower.get(), address);
        top.lower.set(higher);
        (lower, tree)
    }
}

fn join(lower: Option<Segment>, higher: Option<Segment>) -> Option<Segment> {
    let (Some(low), Some(high)) = (lower, higher) else { return lower.or(higher) };
    if low.priority() > high.priority() {
        low.higher.set(join(low.higher.get(), higher));
        lower
    } else {
        high.lower.set(join(lower, high.lower.get()));
        higher
    }
}

pub fn insert(root: &Link, segment: Segment) {
    let (lower, higher) = split(root.get(), segment.start);
    root.set(join(join(lower, Some(segment)), higher));
}

pub fn remove(root: &Link, segment: Segment) {
    let (lower, rest) = split(root.get(), segment.start);
    root.set(join(lower, split(rest, segment.start + 1).1));
}
