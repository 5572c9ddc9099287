//! Addresses that are free now and will be free in later runs, whatever ASLR does.
//!
//! In 128ths of the address space, Linux puts a fixed executable and its `brk` heap at 0, a
//! position-independent one from 85 up, and libraries, mappings and the stack near 128. With an
//! unlimited stack, mappings go down from 21.3 instead; in the legacy layout they go up from a
//! point between 42.7 and 58.7. AddressSanitizer takes all below 16, and parts from 80 up. That
//! leaves two windows, of 20 TiB each on x86-64, which only a request by address reaches.

use std::ops::Range;

use crate::errno;

const WINDOWS: [Range<usize>; 2] = [22..42, 60..80];

/// Every address offered is a multiple of this.
pub const ALIGNMENT: usize = 1 << 30;

/// The size of the address space, at whose top the kernel puts a process's first stack.
fn address_space() -> usize {
    // SAFETY: a query without pointers. Its result is the address of some bytes on that stack.
    let top = (unsafe { libc::getauxval(libc::AT_RANDOM) } as usize).next_power_of_two();
    // Valgrind gives a program a stack of its own making, low down.
    if cfg!(target_arch = "x86_64") { 1 << 47 } else { top }
}

/// Whether `len` bytes could be mapped at `start` without replacing anything. Another thread may
/// take them at any time, so map with `MAP_FIXED_NOREPLACE` all the same.
pub fn is_vacant(start: usize, len: usize) -> bool {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_FIXED_NOREPLACE;
    // SAFETY: the mapping replaces nothing, and only it is unmapped.
    errno::preserved(|| unsafe {
        let got = libc::mmap(std::ptr::without_provenance_mut(start), len, libc::PROT_NONE, flags, -1, 0);
        got != libc::MAP_FAILED && libc::munmap(got, len) == 0 && got.addr() == start
    })
}

/// The lasting places for `len` bytes, starting at place number `seed`.
///
/// The places for one length are the same in every process and do not overlap. Seeds that differ
/// by less than their number, 40 TiB / `len` on x86-64, start at different places.
pub fn places(len: usize, seed: u64) -> impl Iterator<Item = usize> {
    let part = address_space() / 128;
    let stride = len.max(1).checked_next_multiple_of(ALIGNMENT).unwrap_or(usize::MAX);
    let per_window = WINDOWS[0].len() * part / stride;
    let places = per_window * WINDOWS.len();
    (0..places)
        .map(move |step| (seed as usize % places + step) % places)
        .map(move |place| WINDOWS[place / per_window].start * part + place % per_window * stride)
}

/// The vacant ones among the [`places`].
pub fn candidates(len: usize, seed: u64) -> impl Iterator<Item = usize> {
    places(len, seed).filter(move |&start| is_vacant(start, len))
}

/// The first of the [`candidates`].
pub fn find_free(len: usize, seed: u64) -> Option<usize> {
    candidates(len, seed).next()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_are_apart_and_an_occupied_one_is_passed_over() {
        let len = 3 * ALIGNMENT / 2;
        let mut places: Vec<usize> = candidates(len, u64::MAX).take(8).collect();
        let (first, second) = (places[0], places[1]);
        places.sort_unstable();
        assert!(places.windows(2).all(|pair| pair[1] - pair[0] >= len));

        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
        let inside = std::ptr::without_provenance_mut(first + ALIGNMENT);
        // SAFETY: the mapping replaces nothing.
        assert_eq!(unsafe { libc::mmap(inside, 1, libc::PROT_NONE, flags, -1, 0) }, inside);
        assert_eq!(find_free(len, u64::MAX), Some(second));
        assert_eq!(find_free(usize::MAX, 0), None);
    }
}
