//! What the topics share.

mod board;
mod jitter;
pub mod kernel;
mod stacks;
mod stamp;

use std::ffi::OsStr;
use std::process::Command;

pub use board::Board;
pub use jitter::Jitter;
use shm_alloc::{Error, Fit, Heap, Offset, Options};
pub use stacks::Stacks;
pub use stamp::{Churn, Stamped};
use test_support::Program;

pub const MIB: usize = 1 << 20;
pub const GIB: usize = 1 << 30;
/// Blocks of this size and up are not cut from spans.
pub const UNIT: usize = 64 << 10;
/// Far from where the kernel puts anything. Only a process that runs a single test maps here.
pub const VACANT: usize = 0x20_0000_0000;

pub const FITS: [Fit; 2] = [Fit::Pow2, Fit::Tight];

pub fn sized(bytes: usize) -> Options {
    Options::new().size(bytes as u64).clone()
}

pub fn anonymous(bytes: usize) -> Heap {
    sized(bytes).anonymous().unwrap()
}

pub fn fitted(bytes: usize, fit: Fit) -> Heap {
    sized(bytes).fit(fit).anonymous().unwrap()
}

/// Another handle, which counts as another process.
pub fn reopened(heap: &Heap, fit: Fit) -> Heap {
    Options::new().fit(fit).open_fd(heap.fd().unwrap()).unwrap()
}

/// Allocates blocks, and leaves them untouched, until the heap is full.
pub fn exhaust(heap: &Heap, mut size: impl FnMut() -> usize) -> Vec<Offset> {
    let next = || heap.allocate(size()).map_err(|error| assert_eq!(error, Error::OutOfMemory));
    std::iter::repeat_with(next).map_while(Result::ok).collect()
}

#[track_caller]
pub fn free_all(heap: &Heap, blocks: impl IntoIterator<Item = Offset>) {
    for block in blocks {
        // SAFETY: the tests free only blocks that they have done with.
        unsafe { heap.free(block) }.unwrap();
    }
}

/// The heap is sound, holds nothing, and has merged back so that its largest block fits.
#[track_caller]
pub fn assert_empty(heap: &Heap) {
    heap.check().unwrap();
    let stats = heap.stats();
    assert_eq!((stats.live_blocks, stats.live_bytes, stats.lost_bytes), (0, 0, 0));
    assert_eq!(stats.largest_free_block, heap.max_alloc() as u64);
    let largest = match heap.fit() {
        // Asking by alignment takes the whole block, but memory for one page only.
        Fit::Pow2 => heap.allocate_aligned(1, heap.max_alloc()).unwrap(),
        _ => heap.allocate(heap.max_alloc()).unwrap(),
    };
    // SAFETY: allocated just above, and never used.
    unsafe { heap.free(largest) }.unwrap();
    heap.check().unwrap();
}

/// Builds a source in `tests/heap/c` against the installed library.
pub fn build(name: &str, flags: &[&str]) -> Program {
    Program::build(format!("tests/heap/c/{name}"), &["shm_alloc"], flags)
}

/// A command for `program` with `SHM_FILE` set.
pub fn on_file(program: &Program, file: impl AsRef<OsStr>) -> Command {
    let mut command = program.command();
    command.env("SHM_FILE", file);
    command
}

/// Runs a program that must succeed and, like the library, print nothing.
#[track_caller]
pub fn run_silently(command: &mut Command) {
    let output = command.output().unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && printed.is_empty(), "{command:?}: {}\n{printed}", output.status);
}
