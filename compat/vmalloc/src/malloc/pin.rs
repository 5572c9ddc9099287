//! `mlockall` in a process whose `malloc` has reserved far more address space than it uses.
//!
//! The kernel would count all of the core against `RLIMIT_MEMLOCK` or, without a limit, fault all of
//! it in. So the other mappings are locked one by one, and of the core only the live blocks. New
//! blocks then come from the arena, whose segments the kernel treats as the program has asked.

use std::ffi::c_int;
use std::fs::File;
use std::io::{BufReader, Read};
use std::ops::Range;

use libc::{MCL_CURRENT, MCL_FUTURE, MCL_ONFAULT};
use shm_alloc_compat::errno;

use super::start;
use crate::buddy::Buddy;
use crate::pages;
use crate::standard::HEAP;

/// Blocks this close are locked together, since each stretch becomes a mapping of its own.
const GAP: usize = 64 << 10;

/// The system call, because the C library's name for it leads here.
fn lock_all(flags: c_int) -> Result<(), c_int> {
    // SAFETY: it takes no pointer.
    if unsafe { libc::syscall(libc::SYS_mlockall, flags) } == 0 { Ok(()) } else { Err(errno::get()) }
}

/// Allocates nothing while it reads, which would change the list.
fn mappings() -> Option<impl Iterator<Item = Range<usize>>> {
    let mut bytes = BufReader::new(File::open("/proc/self/maps").ok()?).bytes().map_while(Result::ok);
    Some(std::iter::from_fn(move || {
        let mut number = || {
            let digits = bytes.by_ref().map_while(|byte| char::from(byte).to_digit(16));
            digits.fold(0, |number, digit| number << 4 | digit as usize)
        };
        let range = number()..number();
        bytes.find(|&byte| byte == b'\n').map(|_| range)
    }))
}

/// The pages of the core's live blocks.
fn stretches(core: Buddy<'_>) -> impl Iterator<Item = Range<usize>> {
    let page = pages::size();
    let mut blocks = core
        .blocks()
        .map(move |live| live.address / page * page..(live.address + live.size).next_multiple_of(page))
        .peekable();
    std::iter::from_fn(move || {
        let mut stretch = blocks.next()?;
        while let Some(next) = blocks.next_if(|next| (stretch.start..stretch.end + GAP).contains(&next.start))
        {
            stretch.end = stretch.end.max(next.end);
        }
        Some(stretch)
    })
}

/// All of the address space but the core's reserve.
fn in_use(core: Buddy<'_>) -> Option<impl Iterator<Item = Range<usize>>> {
    let (start, len) = core.segment();
    let outside = move |it: Range<usize>| [it.start..it.end.min(start), it.start.max(start + len)..it.end];
    Some(mappings()?.flat_map(outside).filter(|range| !range.is_empty()).chain(stretches(core)))
}

fn lock_in_use(core: Buddy<'_>, flags: c_int) -> Result<(), c_int> {
    // This faults nothing in. It checks the flags and the privilege, and is all there is without /proc.
    let whole = lock_all(flags | MCL_ONFAULT);
    if let Err(code) = whole {
        let needed = || Some(in_use(core)?.map(|range| range.len() as u64).sum::<u64>());
        if code != libc::ENOMEM
            || needed().is_none_or(|bytes| bytes > start::limit(libc::RLIMIT_MEMLOCK as _))
        {
            return whole;
        }
    }
    if flags & MCL_FUTURE != 0 {
        lock_all(flags & !MCL_CURRENT)?;
    }
    let how = if flags & MCL_ONFAULT == 0 { 0 } else { libc::MLOCK_ONFAULT };
    for range in in_use(core).into_iter().flatten() {
        // SAFETY: no contents change. Like `mlockall`, this passes over what cannot be faulted in.
        unsafe { libc::syscall(libc::SYS_mlock2, range.start, range.len(), how) };
    }
    Ok(())
}

#[unsafe(no_mangle)]
extern "C" fn _vm_mlockall(flags: c_int) -> c_int {
    let outcome = errno::preserved(|| match HEAP.core().filter(|_| flags & MCL_CURRENT != 0) {
        Some(core) => lock_in_use(core, flags),
        None => lock_all(flags),
    });
    outcome.inspect(|()| start::retire_core()).inspect_err(|&code| errno::set(code)).map_or(-1, |()| 0)
}
