//! A hash map of vectors in the shared heap, which a second process extends.
//!
//!     cargo run --example containers

use std::error::Error;
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::process::{Command, Stdio};

use allocator_api2::boxed::Box as SharedBox;
use allocator_api2::vec::Vec as SharedVec;
use shm_alloc::{GlobalHeap, Offset, Options};

/// Containers hold pointers, so every process maps the heap at one address.
const ADDRESS: usize = 0x1200_0000_0000;

/// Numbers by their last digit. The hasher has no seed, so that every process hashes alike.
type Groups =
    hashbrown::HashMap<u32, SharedVec<u32, GlobalHeap>, BuildHasherDefault<DefaultHasher>, GlobalHeap>;

fn add_squares(groups: &mut Groups, roots: std::ops::Range<u32>) {
    for square in roots.map(|root| root * root) {
        groups.entry(square % 10).or_insert_with(|| SharedVec::new_in(GlobalHeap)).push(square);
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    match std::env::args().nth(1) {
        None => first(),
        Some(offset) => second(Offset::new(offset.parse()?)),
    }
}

fn first() -> Result<(), Box<dyn Error>> {
    let heap = Options::new().address(ADDRESS).anonymous()?.into_global()?;
    // A map without capacity points at a static of this process, so it starts with some.
    let mut groups = Groups::with_capacity_and_hasher_in(1, Default::default(), GlobalHeap);
    add_squares(&mut groups, 0..3);
    let shared = SharedBox::into_raw(SharedBox::new_in(groups, GlobalHeap));

    let descriptor = heap.fd().ok_or("the heap has no descriptor")?.try_clone_to_owned()?;
    let mut second = Command::new(std::env::current_exe()?);
    if !second.arg(heap.offset_of(shared).to_string()).stdin(Stdio::from(descriptor)).status()?.success() {
        return Err("the second process failed".into());
    }

    // SAFETY: it is the box from above, and the other process has ended.
    let groups = unsafe { SharedBox::from_raw_in(shared, GlobalHeap) };
    for (digit, squares) in (0..10).filter_map(|digit| groups.get_key_value(&digit)) {
        println!("{digit}: {squares:?}");
    }
    drop(groups);
    println!("{} blocks are left", heap.stats().live_blocks);
    Ok(())
}

fn second(groups: Offset) -> Result<(), Box<dyn Error>> {
    let heap = Options::new().recorded_address(true).open_fd(std::io::stdin())?.into_global()?;
    // SAFETY: this same program put the map there, at this same address, and now only waits.
    add_squares(unsafe { &mut *heap.pointer(groups).cast() }, 3..10);
    Ok(())
}
