//! Replays a trace of `native/recorder.c`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use super::probes::{Peak, touch};
use crate::crew::Crew;
use crate::heap::Heap;
use crate::memory::{self, Zeroable};
use crate::options::Options;
use crate::{Figures, Result};

const FREED: u64 = u64::MAX;

/// Allocates `size` bytes into `slot`, or frees the slot if `size` is 0.
#[derive(Clone, Copy)]
struct Event {
    slot: u32,
    size: u32,
}

// SAFETY: integers.
unsafe impl Zeroable for Event {}

/// Turns addresses into slots. The events free everything that they allocate, so they can repeat.
fn decode(path: &Path) -> Result<Vec<Event>> {
    let mut file = BufReader::new(File::open(path)?);
    let mut word = || {
        let mut bytes = [0; 8];
        file.read_exact(&mut bytes).ok().map(|()| u64::from_ne_bytes(bytes))
    };
    let (mut events, mut live, mut vacant) = (Vec::new(), BTreeMap::new(), Vec::new());
    while let (Some(address), Some(size)) = (word(), word()) {
        if let Some(slot) = live.remove(&address) {
            events.push(Event { slot, size: 0 });
            vacant.push(slot);
        }
        if size != FREED {
            let slot = vacant.pop().unwrap_or(live.len() as u32);
            live.insert(address, slot);
            events.push(Event { slot, size: u32::try_from(size)?.max(8) });
        }
    }
    events.extend(live.into_values().map(|slot| Event { slot, size: 0 }));
    Ok(events)
}

/// Plays the trace once, showing each new block to `observe`.
#[inline(always)]
fn play(crew: &Crew, events: &[Event], blocks: &mut [*mut u64], mut observe: impl FnMut(Event, *mut u64)) {
    let (calls, mut damage) = (crew.heap.calls, 0);
    for &event in events {
        let block = &mut blocks[event.slot as usize];
        if event.size == 0 {
            // SAFETY: `decode` frees a slot only while it holds a block.
            damage |= u64::from(event.slot) ^ unsafe { calls.release(*block) };
        } else {
            *block = calls.allocate(event.size as usize, event.slot.into());
            observe(event, *block);
        }
    }
    crew.heap.verify(damage);
}

/// The most bytes that the trace has live at once.
fn peak_live(events: &[Event], slots: usize) -> f64 {
    let (mut sizes, mut live, mut peak) = (vec![0; slots], 0, 0);
    for event in events {
        let size = u64::from(event.size);
        live = live + size - std::mem::replace(&mut sizes[event.slot as usize], size);
        peak = peak.max(live);
    }
    peak as f64
}

pub fn run(heap: &Heap, options: &Options, trace: &Path) -> Result<Figures> {
    let decoded = decode(trace)?;
    let slots = 1 + decoded.iter().map(|event| event.slot as usize).max().ok_or("empty trace")?;
    let live = peak_live(&decoded, slots);
    let events = memory::zeroed(decoded.len());
    events.copy_from_slice(&decoded);
    drop(decoded);
    // SAFETY: takes no pointer. Else glibc could serve the trace from the pages of the decoding.
    unsafe { libc::malloc_trim(0) };

    let crew = Crew::new(heap, options, 1);
    let blocks = memory::zeroed(slots);
    // An untimed pass uses every page, as the program would, to find the peak.
    let (mut peak, mut unsampled) = (Peak::new(heap), 0);
    play(&crew, events, blocks, |event, block| {
        // SAFETY: the block has just been allocated with this size.
        unsafe { touch(heap, block, event.size as usize) };
        unsampled += event.size;
        if unsampled >= 32 << 10 {
            peak.sample();
            unsampled = 0;
        }
    });
    crew.time(|limit| {
        limit.repeat(|| {
            play(&crew, events, blocks, |_, _| {});
            events.len() / 2
        })
    });
    let mut figures = crew.figures(1);
    figures.extend([("live", live), ("resident", peak.resident)]);
    figures.extend(peak.backing.map(|bytes| ("backing", bytes)));
    Ok(figures)
}
