//! Putting a heap's data on transparent huge pages, and finding out whether that worked.

use std::ops::Range;

use rustix::mm::Advice;

use super::Mapping;
use crate::error::OpenError;

const HUGE_PAGE: u64 = 2 << 20;
/// Linux 6.1. It works whatever the system's default for huge pages is.
const MADV_COLLAPSE: i32 = 25;

fn refuse<T>(reason: impl Into<String>) -> Result<T, OpenError> {
    Err(OpenError::HugePages { reason: reason.into() })
}

/// Asks for huge pages in `data`, before it is faulted in.
pub fn request(mapping: &Mapping, data: Range<u64>) -> Result<(), OpenError> {
    if !(mapping.start().addr().get() as u64).is_multiple_of(HUGE_PAGE)
        || data.end - data.start < 4 * HUGE_PAGE
    {
        return refuse("they need a heap of at least 16 MiB, at an address that is a multiple of 2 MiB");
    }
    // SAFETY: the contents stay.
    unsafe { mapping.advise(data, Advice::LinuxHugepage) }.or_else(|errno| {
        refuse(format!("this kernel has no transparent huge pages for this memory ({errno})"))
    })
}

/// Moves the prefaulted `data` onto huge pages if it is not on them yet, and fails if it cannot.
pub fn confirm(mapping: &Mapping, data: Range<u64>) -> Result<(), OpenError> {
    let data = data.start.next_multiple_of(HUGE_PAGE)..data.end / HUGE_PAGE * HUGE_PAGE;
    let start = mapping.start().as_ptr().wrapping_add(data.start as usize);
    // SAFETY: inside the mapping, and the contents stay.
    let collapse =
        || unsafe { libc::madvise(start.cast(), (data.end - data.start) as usize, MADV_COLLAPSE) } == 0;
    // A page that the kernel is using for a moment fails one try.
    if (0..4).any(|_| collapse()) {
        return Ok(());
    }
    let error = std::io::Error::last_os_error();
    if huge_bytes(start.addr() as u64).is_some_and(|bytes| bytes >= data.end - data.start) {
        return Ok(());
    }
    refuse(format!(
        "the kernel would not provide them ({error}); they need free huge pages, a heap in memory such as on a tmpfs, \
         and Linux 6.1 or a tmpfs mounted with huge=always"
    ))
}

/// The bytes on huge pages in the kernel's mapping that holds `address`.
fn huge_bytes(address: u64) -> Option<u64> {
    let maps = std::fs::read("/proc/self/smaps").ok()?;
    let (mut inside, mut kibibytes) = (false, 0);
    for line in String::from_utf8_lossy(&maps).lines() {
        let mut words = line.split_whitespace();
        let first = words.next()?;
        if let Some((start, end)) = first.split_once('-') {
            inside =
                (u64::from_str_radix(start, 16).ok()?..u64::from_str_radix(end, 16).ok()?).contains(&address);
        } else if inside && matches!(first, "AnonHugePages:" | "ShmemPmdMapped:" | "FilePmdMapped:") {
            kibibytes += words.next()?.parse::<u64>().ok()?;
        }
    }
    Some(kibibytes << 10)
}
