//! Statistics, debugging, tracing and profiles.

use std::ffi::{c_int, c_long};
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::Relaxed;

use super::status;
use crate::abi::{self, Discipline, Stat};
use crate::method::{WARNING_OUTPUT, debug, profile};
use crate::region::{Region, TRACE_OUTPUT};
use crate::{malloc, survey};

type Walker = unsafe extern "C" fn(*const Region, usize, usize, *mut Discipline, usize) -> c_int;

#[unsafe(no_mangle)]
extern "C" fn vmbusy(region: Option<&Region>) -> c_int {
    region.unwrap_or_else(|| malloc::region()).is_busy().into()
}

#[unsafe(no_mangle)]
extern "C" fn vmstat(region: Option<&Region>, into: Option<&mut MaybeUninit<Stat>>) -> c_int {
    let Some(into) = into else { return vmbusy(region) };
    let stat = region.unwrap_or_else(|| malloc::region()).stat();
    status(stat.map(|stat| into.write(Stat { n_region: region.is_none().into(), ..stat })).is_some())
}

#[unsafe(no_mangle)]
extern "C" fn vmaddr(region: Option<&Region>, address: usize) -> c_long {
    region.and_then(|region| region.offset(address)).map_or(-1, |offset| offset as c_long)
}

#[unsafe(no_mangle)]
extern "C" fn vmsize(region: Option<&Region>, address: usize) -> c_long {
    region.and_then(|region| region.size(address)).map_or(-1, |size| size as c_long)
}

#[unsafe(no_mangle)]
extern "C" fn vmsegment(region: Option<&Region>, address: usize) -> usize {
    region.and_then(|region| region.segment(address)).unwrap_or(0)
}

#[unsafe(no_mangle)]
extern "C" fn vmregion(address: usize) -> *const Region {
    survey::owner(address).unwrap_or(std::ptr::null())
}

#[unsafe(no_mangle)]
extern "C" fn vmdata(region: Option<&Region>) -> usize {
    region.map_or(0, |region| region.data as usize)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn vmwalk(region: Option<&Region>, walker: Option<Walker>, handle: usize) -> c_int {
    let Some((walker, segments)) = walker.zip(survey::segments(region)) else { return -1 };
    // SAFETY: the caller's function. One that takes no handle ignores the extra argument.
    let mut answers =
        segments.iter().map(|it| unsafe { walker(it.region, it.start, it.len, it.discipline, handle) });
    answers.find(|&answer| answer < 0).unwrap_or(0)
}

#[unsafe(no_mangle)]
extern "C" fn vmtrace(fd: c_int) -> c_int {
    TRACE_OUTPUT.swap(fd, Relaxed)
}

#[unsafe(no_mangle)]
extern "C" fn vmtrbusy(region: Option<&Region>) -> c_int {
    status(TRACE_OUTPUT.load(Relaxed) >= 0 && region.is_some_and(Region::trace_busy))
}

#[unsafe(no_mangle)]
extern "C" fn vmdebug(fd: c_int) -> c_int {
    WARNING_OUTPUT.swap(fd, Relaxed)
}

#[unsafe(no_mangle)]
extern "C" fn vmdbcheck(region: Option<&Region>) -> c_int {
    region.and_then(Region::check).map_or(-1, |damaged| damaged.try_into().unwrap_or(c_int::MAX))
}

#[unsafe(no_mangle)]
extern "C" fn vmdbwatch(address: usize) -> usize {
    debug::watch(address)
}

#[unsafe(no_mangle)]
extern "C" fn vmprofile(region: Option<&Region>, fd: c_int) -> c_int {
    let is_profiled = region.is_none_or(|region| region.flags() & abi::MTPROFILE != 0);
    status(is_profiled && profile::report(region.map_or(0, Region::address), fd))
}
