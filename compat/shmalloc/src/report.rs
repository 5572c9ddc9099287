//! The text of `shmalloc_stats` and `shmalloc_check`.

use crate::heap::{SymmetricHeap, room_for};

/// The functions whose calls are counted, each under all its names.
#[derive(Clone, Copy)]
pub enum Function {
    Malloc,
    Free,
    Realloc,
    Memalign,
    Check,
    Stats,
}

/// In the order of [`Function`].
pub const FUNCTIONS: [&str; 6] =
    ["shmalloc", "shfree", "shrealloc", "shmemalign", "shmalloc_check", "shmalloc_stats"];

/// A busy block, or the free addresses between two.
struct Stretch {
    offset: usize,
    size: usize,
    busy: bool,
}

/// From the first busy block up. The last stretch, if free, stands for what is still available.
fn stretches(heap: &SymmetricHeap) -> Vec<Stretch> {
    let (mut all, mut end) = (Vec::new(), None);
    for (offset, size) in heap.ledger.blocks() {
        if let Some(end) = end.filter(|&end| end < offset) {
            all.push(Stretch { offset: end, size: offset - end, busy: false });
        }
        all.push(Stretch { offset, size, busy: true });
        end = Some(offset + room_for(size));
    }
    let size = heap.ledger.available();
    all.extend((size > 0).then_some(Stretch { offset: end.unwrap_or(0), size, busy: false }));
    all
}

/// A line for each block.
pub fn blocks(heap: &SymmetricHeap) -> String {
    let line = |stretch: &Stretch| {
        let state = if stretch.busy { "busy" } else { "free" };
        format!("  {:p} {state} {} bytes\n", heap.space.base.wrapping_add(stretch.offset), stretch.size)
    };
    stretches(heap).iter().map(line).collect()
}

pub fn statistics(heap: &SymmetricHeap, pe: usize, calls: [u64; FUNCTIONS.len()], level: i32) -> String {
    let stretches = stretches(heap);
    let (busy, bytes) =
        heap.ledger.blocks().fold((0, 0), |(count, bytes), (_, size)| (count + 1, bytes + size));
    let mut text = format!("Symmetric heap of PE {pe}: {} bytes\n", heap.ledger.limit);
    text.extend(FUNCTIONS.iter().zip(calls).map(|(name, calls)| format!("  {name} calls: {calls}\n")));
    text += &format!("  busy blocks: {busy}, {bytes} bytes\n");
    text += &format!("  free blocks: {}, {} bytes\n", stretches.len() - busy, heap.ledger.available());
    text += "  spec blocks: 0, 0 bytes\n";
    match level {
        ..=0 => {}
        1 => text.extend(stretches.iter().map(|stretch| if stretch.busy { '*' } else { '.' }).chain(['\n'])),
        _ => text += &blocks(heap),
    }
    text
}
