//! A small service to look at: it fills the heap in the file given, and keeps changing it.
//!
//! ```sh
//! cargo run --package shm-alloc-cli --example busy /dev/shm/shop.heap &
//! shm-alloc watch /dev/shm/shop.heap
//! ```

use std::error::Error;
use std::time::Duration;

use fastrand::Rng;
use shm_alloc::{Offset, Options};

/// Each part of the service: its root, its number of blocks, and the orders of their sizes.
const PARTS: [(&str, usize, [u32; 2]); 6] = [
    ("index", 1, [23, 23]),
    ("sessions", 60_000, [5, 8]),
    ("orders", 5000, [9, 12]),
    ("pages", 400, [13, 15]),
    ("thumbnails", 90, [16, 18]),
    ("uploads", 18, [19, 21]),
];

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args_os().nth(1).ok_or("name a file for the heap")?;
    let heap = Options::new().size(256 << 20).open(path)?;
    let mut random = Rng::with_seed(1);
    let mut blocks: Vec<(Offset, usize)> = Vec::new();
    for (name, count, [least, most]) in PARTS {
        heap.set_root(name, heap.allocate_owned(1 << least)?)?;
        for _ in 1..count {
            let size = 1 << random.u32(least..=most);
            blocks.push((heap.allocate_owned(size)?, size));
        }
    }
    // Each step lets a block expire or brings it back. The first ones come all at once.
    for step in 0.. {
        let (block, size) = random.choice(&mut blocks).ok_or("there are no blocks")?;
        if block.is_null() {
            *block = heap.allocate_owned(*size)?;
        } else {
            // SAFETY: only this list knows of the block.
            unsafe { heap.free(std::mem::take(block)) }?;
        }
        match step {
            ..30_000 => {}
            30_000 => _ = heap.trim()?,
            _ => std::thread::sleep(Duration::from_micros(100)),
        }
    }
    Ok(())
}
