//! `Vmdebug`: guards around each block, a quarantine for freed ones, and watched addresses.
//!
//! ```text
//! link | line, name length | file name, padded | lead | guard | data | guard
//! ```
//!
//! The lead is the distance from the start to the data. The name is a copy, so that it outlives an
//! unloaded library and makes sense to another process.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::call::{Call, report_header, vmdbwarn};
use super::interface::Method;
use super::state::Quarantine;
use crate::abi::{ALIGN, Failure};
use crate::arena::{BUSY, Block, PARKED};
use crate::line::{Site, Text};

const FRONT: usize = 24;
const REAR: usize = 32;
/// The link, the line and the name's length.
const RECORD: usize = 16;
const GUARD: u8 = 0xfd;
/// What new and freed data is filled with, up to `FILLED` bytes so that large blocks stay sparse.
const NEW: u8 = 0xcd;
const FREED: u8 = 0xdd;
const FILLED: usize = 64 << 10;
/// The quarantine holds a quarter of the region, and at most this much.
const QUARANTINE_BYTES: usize = 8 << 20;

// Both Relaxed: settings, which carry nothing else.
static WATCHES: [AtomicUsize; 32] = [const { AtomicUsize::new(0) }; 32];
static WATCHES_SET: AtomicUsize = AtomicUsize::new(0);

fn is_watched(address: usize) -> bool {
    WATCHES.iter().take(WATCHES_SET.load(Relaxed)).any(|watch| watch.load(Relaxed) == address)
}

/// Watches `address`, or nothing any more for 0. Returns the watch that had to make room, or 0.
pub fn watch(address: usize) -> usize {
    if address == 0 {
        WATCHES_SET.store(0, Relaxed);
        WATCHES.iter().for_each(|watch| watch.store(0, Relaxed));
    }
    match address == 0 || is_watched(address) {
        true => 0,
        false => WATCHES[WATCHES_SET.fetch_add(1, Relaxed) % WATCHES.len()].swap(address, Relaxed),
    }
}

fn alert(call: &Call<'_>, guarded: &Guarded, event: &str) {
    if is_watched(guarded.data()) {
        vmdbwarn(call, "alert", guarded.data(), format_args!("size={}:{event}:", guarded.size()));
    }
}

fn lead_for(name_len: usize) -> usize {
    RECORD + name_len.next_multiple_of(ALIGN) + size_of::<usize>() + FRONT
}

/// A busy or parked block of the arena, with room for `lead` bytes and the rear guard.
struct Guarded {
    block: Block,
    lead: usize,
}

impl Guarded {
    /// `None` if the record has been overwritten.
    fn of(block: Block) -> Option<Self> {
        let lead = lead_for(Self { block, lead: 0 }.record()[1] as usize);
        (lead + REAR < block.size()).then_some(Self { block, lead })
    }

    fn at(call: &Call<'_>, address: usize, state: usize) -> Option<Self> {
        let word = address.wrapping_sub(FRONT + size_of::<usize>());
        // SAFETY: an aligned word in one of the region's segments.
        let lead = call.arena.covers(word, ALIGN).then(|| unsafe { (word as *const usize).read() })?;
        Self::of(call.arena.block(address.wrapping_sub(lead), state)?).filter(|it| it.data() == address)
    }

    fn bytes(&self) -> &[u8] {
        // SAFETY: the data of a sealed block. Only the guards of one that is in use are read.
        unsafe { std::slice::from_raw_parts(self.block.data() as *const u8, self.block.size()) }
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: the data of a block that its owner has passed to this call.
        unsafe { std::slice::from_raw_parts_mut(self.block.data() as *mut u8, self.block.size()) }
    }

    /// The line and the name's length.
    fn record(&self) -> [u32; 2] {
        // SAFETY: every block has 16 aligned bytes.
        unsafe { (self.block.data() as *const [u32; 2]).add(1).read() }
    }

    fn data(&self) -> usize {
        self.block.data() + self.lead
    }

    fn size(&self) -> usize {
        self.block.size() - self.lead - REAR
    }

    fn label(&mut self, site: Site<'_>) {
        let bytes = self.bytes_mut();
        bytes[8..12].copy_from_slice(&site.line.to_ne_bytes());
        bytes[12..RECORD].copy_from_slice(&(site.file.len() as u32).to_ne_bytes());
        bytes[RECORD..][..site.file.len()].copy_from_slice(site.file);
    }

    /// Writes the guards, and fills the data from byte `from` on.
    fn dress(&mut self, from: usize, filler: u8) {
        let (lead, size) = (self.lead, self.size());
        let (front, data) = self.bytes_mut().split_at_mut(lead);
        front[lead - FRONT - size_of::<usize>()..lead - FRONT].copy_from_slice(&lead.to_ne_bytes());
        front[lead - FRONT..].fill(GUARD);
        data[from.min(size).min(FILLED)..size.min(FILLED)].fill(filler);
        data[size..].fill(GUARD);
    }

    /// Reports the first byte that should not have changed, and says whether there is one.
    fn is_damaged(&self, call: &Call<'_>) -> bool {
        let (lead, size, bytes) = (self.lead, self.size(), self.bytes());
        let frozen = if self.block.state() == BUSY { 0 } else { size.min(FILLED) };
        let stretches = [(lead - FRONT, FRONT, GUARD), (lead, frozen, FREED), (lead + size, REAR, GUARD)];
        let bad = stretches.into_iter().find_map(|(start, len, filler)| {
            bytes[start..][..len].iter().position(|&byte| byte != filler).map(|index| start + index)
        });
        let Some(bad) = bad.map(|index| index as isize - lead as isize) else { return false };
        let [line, name_len] = self.record();
        let file = Text(&bytes[RECORD..][..name_len as usize]);
        let rest = match name_len {
            0 => format_args!("bad byte at={bad}:"),
            _ => format_args!("bad byte at={bad}:allocated at={file},{line}:"),
        };
        vmdbwarn(call, "corrupted data", self.data(), rest);
        true
    }
}

fn shrink_quarantine(call: &mut Call<'_>, limit: usize) {
    while call.state.debug.bytes > limit {
        let Some(block) = call.arena.block(call.state.debug.oldest, BUSY | PARKED) else {
            call.state.debug = Quarantine::EMPTY;
            return;
        };
        Guarded::of(block).map(|guarded| guarded.is_damaged(call));
        call.state.debug.oldest = block.next();
        call.state.debug.bytes = call.state.debug.bytes.saturating_sub(block.span());
        call.arena.free(block, call.supply);
    }
}

/// The live block that is being freed or resized, with its faults reported and its guards mended.
fn admit(call: &Call<'_>, address: usize, error: &str, event: &str) -> Result<Guarded, Failure> {
    let Some(mut guarded) = Guarded::at(call, address, BUSY) else {
        let freed = Guarded::at(call, address, BUSY | PARKED).is_some();
        let reason = if freed { "already freed" } else { "unallocated block" };
        vmdbwarn(call, error, address, format_args!("{reason}:"));
        return Err(Failure::BadAddress);
    };
    alert(call, &guarded, event);
    if guarded.is_damaged(call) {
        guarded.dress(usize::MAX, NEW);
    }
    Ok(guarded)
}

pub struct Debug;

impl Method for Debug {
    fn letter(&self) -> char {
        'd'
    }

    fn allocate(&self, call: &mut Call<'_>, size: usize, align: usize) -> Result<usize, Failure> {
        let lead = lead_for(call.site.file.len());
        let whole = size.saturating_add(lead + REAR);
        let block = call.arena.allocate(whole, align, lead, call.supply).or_else(|failure| {
            if call.state.debug.bytes == 0 {
                return Err(failure);
            }
            self.flush(call);
            call.arena.allocate(whole, align, lead, call.supply)
        })?;
        let mut guarded = Guarded { block, lead };
        guarded.label(call.site);
        guarded.dress(0, NEW);
        alert(call, &guarded, "just allocated");
        Ok(guarded.data())
    }

    fn free(&self, call: &mut Call<'_>, address: usize) -> Result<usize, Failure> {
        let mut guarded = admit(call, address, "free error", "being freed")?;
        let (block, size) = (guarded.block, guarded.size());
        if block.span() > QUARANTINE_BYTES {
            call.arena.free(block, call.supply);
            return Ok(size);
        }
        shrink_quarantine(call, (call.arena.extent() / 4).min(QUARANTINE_BYTES));
        guarded.dress(0, FREED);
        let quarantine = &mut call.state.debug;
        match call.arena.block(quarantine.newest, BUSY | PARKED) {
            Some(newest) => newest.set_next(block.data()),
            None => *quarantine = Quarantine { oldest: block.data(), ..Quarantine::EMPTY },
        }
        block.set_next(0);
        call.arena.park(block);
        (quarantine.newest, quarantine.bytes) = (block.data(), quarantine.bytes + block.span());
        Ok(size)
    }

    fn resize(&self, call: &mut Call<'_>, address: usize, size: usize, _may_move: bool) -> Option<usize> {
        let mut guarded = Guarded::at(call, address, BUSY)?;
        let old = guarded.size();
        call.arena.resize(guarded.block, size.saturating_add(guarded.lead + REAR), call.supply).then(|| {
            guarded.dress(old, NEW);
            alert(call, &guarded, "just resized");
            address
        })
    }

    fn view(&self, block: Block) -> (usize, usize) {
        Guarded::of(block).map_or((block.data(), 0), |guarded| (guarded.data(), guarded.size()))
    }

    fn size(&self, call: &Call<'_>, address: usize) -> Option<usize> {
        Guarded::at(call, address, BUSY).map(|guarded| guarded.size())
    }

    fn before_resize(&self, call: &mut Call<'_>, address: usize) -> Result<usize, Failure> {
        admit(call, address, "resize error", "being resized").map(|guarded| guarded.size())
    }

    fn flush(&self, call: &mut Call<'_>) {
        shrink_quarantine(call, 0);
    }

    fn check(&self, call: &Call<'_>) -> usize {
        let is_damaged = |block: Block| match Guarded::of(block) {
            Some(guarded) => guarded.is_damaged(call),
            None => {
                report_header(call, block.data());
                true
            }
        };
        let blocks = call.arena.blocks().filter(|&block| block.state() != 0 && is_damaged(block)).count();
        // An overrun that has reached the next header is counted already.
        let overran = |block: Block| {
            block.state() != 0 && Guarded::of(block).is_none_or(|it| it.bytes().last() != Some(&GUARD))
        };
        let headers = call.arena.damage().filter(|(before, _)| !before.is_some_and(overran));
        blocks + headers.map(|(_, address)| report_header(call, address)).count()
    }
}
