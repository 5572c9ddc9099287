//! Running the command, and the processes that use a heap meanwhile.

use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;
use shm_alloc::{Heap, Options};
use test_support::{Child, Rng, memory_scratch};

/// The heap of each test, in its working directory.
pub const HEAP: &str = "test.heap";

/// Runs a test in a folder and a process of its own, so that its children inherit no other test's
/// heaps or pipes.
pub fn scene(test: impl FnOnce()) {
    let folder = memory_scratch();
    Child::isolated(|| {
        std::env::set_current_dir(&folder).unwrap();
        test();
    });
}

/// The command with `words` as its arguments, and `SHM_FILE` as all its environment.
pub fn command(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_shm-alloc"));
    command.args(words.split_whitespace()).env_clear().env("SHM_FILE", HEAP);
    command
}

#[track_caller]
pub fn succeed(words: &str) -> String {
    test_support::run(&mut command(words))
}

/// Expects the status, and one line of error that holds `cause`.
#[track_caller]
pub fn fail(command: &mut Command, expected: i32, cause: &str) {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let line = String::from_utf8(stderr).unwrap();
    assert_eq!(
        (status.code(), stdout.len(), line.lines().count()),
        (Some(expected), 0, 1),
        "{command:?}: {line}"
    );
    assert!(line.contains(cause), "{command:?}: {line}");
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

pub fn info() -> Value {
    serde_json::from_str(&succeed("info --json")).unwrap()
}

pub fn open() -> Heap {
    Options::new().size(16 << 20).open(HEAP).unwrap()
}

pub fn contents() -> Vec<u8> {
    std::fs::read(HEAP).unwrap()
}

pub fn exists() -> bool {
    Path::new(HEAP).exists()
}

/// A process that has done `first`, and now does `then` for ever.
pub fn user(first: impl FnOnce(&Heap), mut then: impl FnMut(&Heap)) -> Child {
    let (mut reader, mut writer) = std::io::pipe().unwrap();
    let child = Child::fork(move || {
        let heap = open();
        first(&heap);
        writer.write_all(b"!").unwrap();
        loop {
            then(&heap);
        }
    });
    reader.read_exact(&mut [0]).unwrap();
    child
}

/// An idle process that owns `blocks` of 4 KiB.
pub fn owner(blocks: usize) -> Child {
    user(|heap| (0..blocks).for_each(|_| _ = heap.allocate_owned(4096).unwrap()), |_| std::thread::park())
}

/// A process that allocates and frees without pause, and fails if a block loses its stamp.
pub fn worker(seed: u64) -> Child {
    let (mut random, mut held) = (Rng::with_seed(seed), Vec::new());
    let step = move |heap: &Heap| {
        let block = heap.allocate_owned(16 << random.u32(..14)).unwrap();
        // SAFETY: these blocks are live, aligned and this process's alone.
        unsafe {
            heap.pointer(block).cast::<u64>().write(block.get());
            held.push(block);
            if held.len() > 32 {
                let block = held.swap_remove(random.usize(..32));
                assert_eq!(heap.pointer(block).cast::<u64>().read(), block.get());
                heap.free(block).unwrap();
            }
        }
    };
    user(|_| {}, step)
}

/// Makes a heap with a root whose name has been overwritten, which opens but fails its check.
pub fn damaged_heap() {
    let heap = open();
    heap.set_root("mark", heap.allocate(64).unwrap()).unwrap();
    drop(heap);
    overwrite(contents().windows(4).position(|bytes| bytes == b"mark").unwrap() as u64, b"X");
}

pub fn file() -> std::fs::File {
    std::fs::File::options().write(true).open(HEAP).unwrap()
}

pub fn overwrite(position: u64, bytes: &[u8]) {
    file().write_all_at(bytes, position).unwrap();
}
