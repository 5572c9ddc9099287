//! `Vmdcsystem`: segments from the kernel.

use std::ffi::c_void;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::abi::Discipline;
use crate::pages;

/// Whether the program break is to be tried first, and nobody is moving it now.
static BREAK_IS_OFFERED: AtomicBool = AtomicBool::new(false);

pub fn prefer_break() {
    // Release: pairs with the Acquire in `from_break`.
    BREAK_IS_OFFERED.store(true, Release);
}

/// Whole pages, which can be unmapped like any others because the break never moves down.
fn from_break(len: usize) -> Option<usize> {
    let step = isize::try_from(len.checked_next_multiple_of(pages::size())?).ok()?;
    // Acquire: pairs with `prefer_break`, which ends the last caller's turn.
    BREAK_IS_OFFERED.swap(false, Acquire).then_some(())?;
    // SAFETY: the break only grows, and one thread at a time is here.
    let start = unsafe {
        libc::sbrk(((libc::sbrk(0) as usize).wrapping_neg() % pages::size()) as isize);
        libc::sbrk(step) as usize
    };
    prefer_break();
    start.is_multiple_of(pages::size()).then_some(start)
}

/// Never inlined, so that it has one address by which `is_system` knows it.
///
/// # Safety
/// Unless `from` is 0, `start` is a segment of that length from this function.
#[inline(never)]
pub unsafe extern "C" fn memory(
    _: *const c_void,
    start: usize,
    from: usize,
    to: usize,
    _: *mut Discipline,
) -> usize {
    // SAFETY: by this function's contract.
    let result = unsafe {
        match (from, to) {
            (0, 0) => None,
            (0, _) => from_break(to).or_else(|| pages::map(to)),
            (_, 0) => pages::unmap(start, from).then_some(start),
            _ => pages::remap(start, from, to, false),
        }
    };
    result.unwrap_or(0)
}

pub fn is_system(discipline: &Discipline) -> bool {
    discipline.memoryf.is_some_and(|memoryf| memoryf as usize == memory as *const () as usize)
}
