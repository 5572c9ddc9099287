//! Opening a heap of format 1: a writer upgrades it in place, and a reader upgrades a copy of its metadata.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::time::Duration;

use crate::core::header::{FIRST_VERSION, FORMAT_VERSION, UPGRADING};
use crate::core::{Core, Fit, Layout, Platform, header};
use crate::error::OpenError;
use crate::segment::{Backing, Mapping, MemoryGate, Segment, may_be_alive, sleep, wait_at_gate};
use crate::sync::Region;

/// A program of format 1 reads the version a moment before it shows itself, and never again. This is
/// how long it has to get from one to the other.
const GRACE: Duration = Duration::from_millis(20);

/// Whether any process may be using the heap in `segment`, whose process records `core` has.
fn is_in_use(core: &Core<Segment>, segment: &Segment) -> bool {
    let processes = core.processes();
    let mut identities = processes.all().filter_map(|process| processes.identity(process));
    segment.file().is_some_and(|file| file.is_in_use() == Some(true))
        || identities.any(|identity| may_be_alive(&segment.backing, identity))
}

fn refusal(segment: &Segment) -> OpenError {
    OpenError::InUseByOldRelease { by_pid: segment.file().is_none_or(|file| file.is_in_use() != Some(true)) }
}

/// Upgrades the heap of `core`, unless another opener has done so meanwhile.
pub fn upgrade_in_place(core: &Core<Segment>) -> Result<(), OpenError> {
    let (header, segment, upgrade) = (core.header(), core.platform(), core.upgrade());
    let _gate = match segment.file() {
        Some(file) if !file.close_gate() => return Err(OpenError::Busy),
        Some(file) => file.back_header_page().map(|()| None)?,
        None => Some(MemoryGate::close(&header.upgrader)?),
    };
    // SeqCst, here and below: an opener of format 1 reads the version and then takes a token, so it
    // sees the new version or shows in the count. A reader compares both before and after its copy.
    let (version, tokens) = (header.version.load(SeqCst), header.tokens.load(SeqCst));
    if version == FORMAT_VERSION {
        return Ok(());
    }
    core.inspect().check_header().map_err(OpenError::Damaged)?;
    // A copy of the file may have a hole there.
    segment.reserve(core.layout().processes.rows(0..core.processes().used()))?;
    if is_in_use(core, segment) {
        return Err(refusal(segment));
    }
    upgrade.reserve()?;
    let verdict = upgrade.check();
    if version == FIRST_VERSION && verdict.is_ok() {
        header.version.store(UPGRADING, SeqCst);
        sleep(GRACE);
    }
    if header.tokens.load(SeqCst) != tokens || is_in_use(core, segment) {
        header.version.store(version, SeqCst);
        return Err(refusal(segment));
    }
    verdict.map_err(OpenError::Damaged)?;
    header.tokens.fetch_add(1, SeqCst);
    upgrade.convert()?;
    header.version.store(FORMAT_VERSION, SeqCst);
    Ok(())
}

/// The heap's metadata in format 2, in private memory. `None` if the heap itself has that format by now.
pub fn upgraded_copy(segment: &Segment, layout: &Layout) -> Result<Option<Mapping>, OpenError> {
    wait_at_gate(|| {
        let copy = Mapping::scratch(layout.data).map_err(OpenError::system("map a copy of the metadata"))?;
        let room =
            Mapping::scratch(size_of::<Core<Segment>>() as u64).map_err(OpenError::system("map a core"))?;
        // SAFETY: the copy spans the metadata, and the room is aligned and large enough. Both outlive the core, which
        // alone uses them and has nothing to drop.
        let core = unsafe {
            let view = Segment::new(Mapping::foreign(copy.start(), copy.len()), Backing::Private);
            let region = Region::new(copy.start(), layout.data);
            &*Core::build(room.start().cast().as_mut(), region, layout.clone(), Fit::Pow2, view)
        };
        // SAFETY: the core asks for ranges of the metadata, and does not use them meanwhile.
        let fetch = |range: Range<u64>| unsafe { segment.read_into(&copy, range) };
        let (header, upgrade) = (core.header(), core.upgrade());
        // Relaxed: private memory.
        let stamp =
            || fetch(0..header::BYTES).map(|()| (header.version.load(Relaxed), header.tokens.load(Relaxed)));

        let before = stamp()?;
        if before.0 == FORMAT_VERSION {
            return Ok(Some(None));
        }
        let is_changing = match segment.file() {
            Some(file) => file.is_gate_closed(),
            None => MemoryGate::is_closed(header.upgrader.load(Relaxed)),
        };
        if is_changing {
            return Ok(None);
        }
        let verdict = core.inspect().check_header();
        upgrade.for_each_input(fetch)?;
        let in_use = is_in_use(core, segment);
        // Pairs with the upgrader's count of tokens: a copy that saw any of its changes sees that too.
        std::sync::atomic::fence(Acquire);
        let after = stamp()?;
        if in_use && after.0 == before.0 {
            return Err(refusal(segment));
        }
        if after != before {
            return Ok(None);
        }
        verdict.and_then(|()| upgrade.check()).map_err(OpenError::Damaged)?;
        upgrade.convert()?;
        Ok(Some(Some(copy)))
    })
}
