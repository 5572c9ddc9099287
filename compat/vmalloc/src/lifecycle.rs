//! `vmopen` and `vmclose`.

use std::ffi::c_int;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::abi::{self, ALIGN, Discipline};
use crate::arena::{OVERHEAD, Supply};
use crate::line::Site;
use crate::method::{self, profile};
use crate::region::{Data, MAGIC, Region};
use crate::registry::{self, Entry};
use crate::standard::{self, HEAP, Vmregion};
use crate::{pages, system};

/// The room for blocks that a first segment has at least.
const FIRST_ROOM: usize = 256;

fn new_secret() -> usize {
    // Relaxed: only counts.
    static OPENED: AtomicUsize = AtomicUsize::new(0);
    let now = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_nanos() as usize);
    now.wrapping_add(OPENED.fetch_add(1, Relaxed)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Gets a first segment, and starts a region's data in it.
fn found(draft: &Region, has_handle: bool) -> Option<*const Data> {
    let reserved = size_of::<Data>() + if has_handle { size_of::<Region>() } else { 0 };
    let len = (reserved + OVERHEAD + FIRST_ROOM).checked_next_multiple_of(draft.round())?;
    let start = loop {
        match draft.change(0, 0, len) {
            0 if draft.announce(abi::NOMEM, len) > 0 => {}
            0 => return None,
            start => break start,
        }
    };
    let data = start.next_multiple_of(ALIGN) as *mut Data;
    // SAFETY: the segment is the region's, and was asked for with room for all this.
    unsafe {
        data.write(Data::new(draft.meth.meth, has_handle, new_secret()));
        (*data).body.acquire()?.arena.adopt_home(start, len, reserved);
    }
    Some(data)
}

/// The data of an earlier region, from what `exceptf` answered: `vm->data`, or that field's address.
fn recognize(answer: usize, method: c_int) -> Option<*const Data> {
    let word = |at: usize| {
        // SAFETY: an aligned word on a mapped page.
        (at.is_multiple_of(size_of::<usize>()) && pages::is_mapped(at))
            .then(|| unsafe { (at as *const usize).read() })
    };
    let data = if word(answer)? == MAGIC {
        answer
    } else {
        word(answer).filter(|&data| word(data) == Some(MAGIC))?
    };
    // SAFETY: only a region's data starts with the magic number.
    (unsafe { (*(data as *const Data)).method } == method).then_some(data as *const Data)
}

/// # Safety
/// `discipline` is valid, and keeps the manual's rules, until the region is closed.
pub unsafe fn open(discipline: *mut Discipline, method: c_int, flags: c_int) -> Option<*const Region> {
    // SAFETY: by this function's contract.
    let memoryf = unsafe { discipline.as_ref() }?.memoryf?;
    method::named(method)?;
    let flags = flags & abi::SETTABLE;
    // What the discipline is shown until there is a handle.
    let draft = Region::new(method, discipline, std::ptr::null(), flags);
    let mut answer: usize = 0;
    let verdict = draft.announce(abi::OPEN, &raw mut answer as usize);
    let data = match verdict {
        ..0 => return None,
        0 => found(&draft, answer != 0)?,
        _ => recognize(answer, method)?,
    };
    // SAFETY: `found` and `recognize` return a region's data, which a handle follows if it says so.
    // A handle from `Vmheap` is aligned and large enough. The disciplines are valid.
    unsafe {
        let has_handle = (*data).has_handle != 0;
        let handle = match has_handle {
            true => Some(data.add(1) as usize),
            false => HEAP.allocate(size_of::<Region>(), 0, Site::default()),
        };
        // Memory that the library supplied itself cannot have gone without `vmclose`.
        let from_heap =
            (*standard::heap_discipline()).memoryf.is_some_and(|it| it as usize == memoryf as usize);
        let joins_fork = flags & abi::SHARE != 0 || from_heap || system::is_system(&*discipline);
        let region = handle.unwrap_or(0) as *mut Region;
        if has_handle && verdict > 0 {
            (*region).disc.store(discipline, Relaxed);
            (*region).set_flags(flags, true);
        } else if handle.is_some() {
            region.write(Region::new(
                method,
                discipline,
                data,
                flags | if has_handle { abi::MEMORYF } else { 0 },
            ));
        }
        if !handle.is_some_and(|region| registry::add(Entry { region, discipline, joins_fork })) {
            HEAP.free(handle.filter(|_| !has_handle).unwrap_or(0), Site::default());
            if verdict == 0 {
                release(&Region::new(method, discipline, data, flags));
            }
            return None;
        }
        (*region).announce(abi::ENDOPEN, 0);
        Some(region)
    }
}

/// Gives back every segment, the first one last. `region` itself may be in that one.
fn release(region: &Region) {
    let (discipline, address) = (region.discipline(), region.address());
    let home = region.locked(Site::default(), |_, call| call.arena.dismantle(call.supply)).flatten();
    // It stays locked, so that `memoryf` cannot allocate from what it is releasing.
    std::mem::forget(region.lock().and_then(|lock| lock.acquire()));
    // SAFETY: the region is closing, so nobody else uses its data, or its first segment.
    unsafe {
        (*region.data.cast_mut()).magic = 0;
        if let Some(((start, len), memoryf)) = home.zip((*discipline).memoryf) {
            memoryf(address as _, start, len, 0, discipline);
        }
    }
}

/// Makes the process forget a region that is about to be closed.
pub fn retire(region: &Region) {
    registry::remove(region.address());
    profile::forget(region.address());
    // Relaxed: `Vmheap` is static.
    let _ = Vmregion.compare_exchange(region.address() as _, HEAP.address() as _, Relaxed, Relaxed);
}

/// # Safety
/// `handle` is from `open`, and nobody uses it after this has returned true.
pub unsafe fn close(handle: *const Region) -> bool {
    // SAFETY: by this function's contract. It is not used once the segments are gone.
    let region = unsafe { &*handle };
    if region.locked(Site::default(), |_, _| ()).is_none() {
        return false;
    }
    let verdict = region.announce(abi::CLOSE, 0);
    if verdict < 0 {
        return false;
    }
    let (discipline, in_segment) = (region.discipline(), region.flags() & abi::MEMORYF != 0);
    // SAFETY: the discipline is valid now, though it may lie in a segment.
    let exceptf = unsafe { (*discipline).exceptf };
    let likeness = Region::new(region.meth.meth, discipline, region.data, region.flags());
    retire(region);
    if verdict == 0 {
        region.disc.store(discipline, Relaxed);
        release(region);
    }
    let shown = if in_segment && verdict == 0 { likeness.address() } else { handle as usize };
    // SAFETY: the caller's function, with a handle that is still readable.
    exceptf.map(|exceptf| unsafe { exceptf(shown as _, abi::ENDCLOSE, 0, discipline) });
    in_segment || HEAP.free(handle as usize, Site::default())
}
