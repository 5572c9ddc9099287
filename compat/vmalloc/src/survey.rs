//! What concerns all regions at once: finding an address, and listing segments.

use crate::abi::Discipline;
use crate::line::Site;
use crate::lock::Miss;
use crate::method::{Call, Method};
use crate::region::Region;
use crate::registry::{Entry, REGISTRY};
use crate::standard::HEAP;

/// A region stayed locked, perhaps by a thread that is waiting for the registry.
struct Busy;

pub fn region_of(entry: &Entry) -> &Region {
    // SAFETY: a region leaves the registry, whose lock the caller holds, before it is closed.
    unsafe { &*(entry.region as *const Region) }
}

/// Newest first, which puts a region before the one that it takes its segments from.
fn all(entries: &[Entry]) -> impl Iterator<Item = &Region> {
    entries.iter().rev().map(region_of).chain([&HEAP])
}

fn persist<T>(mut attempt: impl FnMut(&[Entry]) -> Result<T, Busy>) -> Option<T> {
    loop {
        let outcome = attempt(&REGISTRY.acquire()?);
        match outcome {
            Ok(result) => return Some(result),
            Err(Busy) => std::thread::sleep(std::time::Duration::from_micros(200)),
        }
    }
}

fn ask<T>(
    region: &Region,
    question: impl FnOnce(&dyn Method, &mut Call<'_>) -> T,
) -> Result<Option<T>, Busy> {
    match region.lock().map(|lock| lock.acquire_briefly()) {
        Some(Ok(guard)) => Ok(region.enter(guard, Site::default(), question)),
        Some(Err(Miss::Busy)) => Err(Busy),
        Some(Err(Miss::Reentered)) | None => Ok(None),
    }
}

/// The handle of the innermost region whose memory contains `address`, if a live block does too.
pub fn owner(address: usize) -> Option<*const Region> {
    persist(|entries| {
        for region in all(entries) {
            let is_live = match region.core().filter(|core| core.contains(address)) {
                Some(core) => Some(core.around(address).is_some()),
                None => ask(region, |method, call| {
                    let is_live =
                        |_| method.size(call, address).or_else(|| method.offset(call, address)).is_some();
                    call.arena.segment_of(address).map(is_live)
                })?
                .flatten(),
            };
            if let Some(is_live) = is_live {
                return Ok(is_live.then_some(std::ptr::from_ref(region)));
            }
        }
        Ok(None)
    })?
}

pub struct Segment {
    pub region: *const Region,
    pub discipline: *mut Discipline,
    pub start: usize,
    pub len: usize,
}

/// The segments of one region or of all, as a copy, so that a walker may call into the regions.
pub fn segments(only: Option<&Region>) -> Option<Vec<Segment>> {
    let mut found = persist(|entries| {
        let mut found = Vec::new();
        for region in all(entries).filter(|&region| only.is_none_or(|only| std::ptr::eq(only, region))) {
            let describe = |(start, len)| Segment { region, discipline: std::ptr::null_mut(), start, len };
            let mut add = |segment| found.try_reserve(1).map(|()| found.push(describe(segment))).is_ok();
            let has_core = region.core().is_none_or(|core| add(core.segment()));
            let listed = ask(region, |_, call| call.arena.segments().all(add))?;
            if !has_core || !listed.unwrap_or(only.is_none() || region.is_mapped) {
                return Ok(None);
            }
        }
        let own = |region: *const Region| entries.iter().find(|entry| entry.region == region as usize);
        found
            .iter_mut()
            .for_each(|it| it.discipline = own(it.region).map_or(it.discipline, |entry| entry.discipline));
        Ok(Some(found))
    })??;
    found.iter_mut().filter(|it| it.discipline.is_null()).for_each(|it| it.discipline = HEAP.discipline());
    Some(found)
}
