//! Two processes map one heap at the same address, and share a list that is linked by raw pointers.
//!
//!     cargo run --example same_address

use std::error::Error;
use std::path::Path;
use std::process::Command;

use shm_alloc::{Creation, Heap, Options};

/// Far from where Linux puts programs, libraries and stacks. Opening fails if the range is taken.
const ADDRESS: usize = 0x1200_0000_0000;

#[repr(C)]
struct Node {
    value: u64,
    next: *mut Node,
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    if let (Some(path), Some(head)) = (arguments.next(), arguments.next()) {
        return read(path.as_ref(), std::ptr::with_exposed_provenance_mut(head.parse()?));
    }
    let path = std::env::temp_dir().join(format!("same-address-{}.heap", std::process::id()));
    let heap = Options::new().creation(Creation::CreateNew).address(ADDRESS).open(&path)?;
    let result = write(&heap, &path);
    drop(heap);
    Heap::remove(&path, false)?;
    result
}

fn write(heap: &Heap, path: &Path) -> Result<(), Box<dyn Error>> {
    let mut head = std::ptr::null_mut();
    for value in [30, 20, 10] {
        let node = heap.pointer(heap.allocate(size_of::<Node>())?).cast::<Node>();
        // SAFETY: the block is new, large enough, and aligned to its size.
        unsafe { node.write(Node { value, next: head }) };
        head = node;
    }
    println!("the writer's list starts at {head:p}");
    if !Command::new(std::env::current_exe()?).arg(path).arg(head.addr().to_string()).status()?.success() {
        return Err("the reader failed".into());
    }
    println!("{} blocks are left", heap.stats().live_blocks);
    Ok(())
}

fn read(path: &Path, mut node: *mut Node) -> Result<(), Box<dyn Error>> {
    let heap = Options::new().creation(Creation::OpenExisting).recorded_address(true).open(path)?;
    while !node.is_null() {
        // SAFETY: the writer made this node at this address, and has handed the list over.
        unsafe {
            let Node { value, next } = node.read();
            println!("the reader finds {value} at {node:p}");
            heap.free(heap.offset_of(node))?;
            node = next;
        }
    }
    Ok(())
}
