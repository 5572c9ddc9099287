//! How much a heap holds when it first refuses a request.

use crate::heap::Heap;
use crate::options::Options;
use crate::random::{Random, log_scale};
use crate::{Figures, Result};

/// Fills the heap, and then as often as asked frees a random half of the blocks and fills it again.
pub fn run(heap: &Heap, options: &Options) -> Result<Figures> {
    heap.require(heap.peer.can_be_full(), "cannot be full")?;
    let (mut blocks, mut random) = (Vec::new(), Random::new(options.seed));
    for _ in 0..=options.refills {
        for _ in 0..blocks.len() / 2 {
            random.advance();
            let (block, _) = blocks.swap_remove(random.below(blocks.len()));
            // SAFETY: the block is live and has left the list.
            unsafe { heap.calls.free(block) };
        }
        loop {
            random.advance();
            let size =
                options.most.map_or(options.size, |most| log_scale(options.size, most, random.share()));
            let block = heap.calls.try_allocate(size);
            if block.is_null() {
                break;
            }
            blocks.push((block, size));
        }
    }
    let held: usize = blocks.iter().map(|&(_, size)| size).sum();
    Ok(vec![("percent", 100.0 * held as f64 / options.capacity as f64)])
}
