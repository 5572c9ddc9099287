//! A creator that is killed or stopped on entering and on leaving each of its system calls.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use shm_alloc::{Heap, Options};
use test_support::{Child, memory_scratch, ptrace, skip};

use crate::books::{assert_whole, free};
use crate::privilege::child_can;
use crate::processes::shared;

const CREATORS_SIZE: u64 = 4 << 20;
const OPENERS_SIZE: u64 = 6 << 20;

/// The signal with which a traced child stops next.
fn next_stop(child: &Child) -> i32 {
    let mut status = 0;
    // SAFETY: `status` is writable.
    assert_eq!(unsafe { libc::waitpid(child.pid(), &raw mut status, 0) }, child.pid());
    assert!(libc::WIFSTOPPED(status), "the creator ended: {status:#x}");
    libc::WSTOPSIG(status)
}

/// Runs a creator up to each of its steps in turn, and there calls `meet` with the path and the
/// creator. That returns the heap, and whether the creator has finished.
fn at_every_step(meet: impl Fn(&Path, Child) -> (Heap, bool)) {
    Child::isolated(|| {
        if !child_can(|| ptrace(libc::PTRACE_TRACEME, 0)) {
            return skip("cannot trace a child");
        }
        let (folder, mut lengths) = (memory_scratch(), Vec::new());
        for step in 0.. {
            let (path, [opened, capacity, created]) = (folder.path().join(step.to_string()), shared());
            let creator = Child::fork(|| {
                // SAFETY: it takes no pointer.
                assert!(ptrace(libc::PTRACE_TRACEME, 0) && unsafe { libc::raise(libc::SIGSTOP) } == 0);
                let heap = Options::new().size(CREATORS_SIZE).open(&path).unwrap();
                opened.store(1, SeqCst);
                capacity.store(heap.capacity(), SeqCst);
                created.store(heap.created().into(), SeqCst);
                free(&heap, heap.allocate(100).unwrap());
            });
            assert_eq!(next_stop(&creator), libc::SIGSTOP);
            for _ in 0..step {
                assert!(ptrace(libc::PTRACE_SYSCALL, creator.pid()));
                assert_eq!(next_stop(&creator), libc::SIGTRAP);
            }
            let last = opened.load(SeqCst) != 0;
            lengths.push(path.metadata().ok().map(|file| file.size()));

            let (heap, finished) = meet(&path, creator);
            assert_eq!(heap.capacity(), if heap.created() { OPENERS_SIZE } else { CREATORS_SIZE });
            if finished {
                assert_eq!(
                    (capacity.load(SeqCst), created.load(SeqCst) == 0),
                    (heap.capacity(), heap.created())
                );
            }
            assert_eq!(heap.stats().processes.len(), 1, "step {step}");
            assert_whole(&heap);
            if last {
                break;
            }
        }
        lengths.dedup();
        assert!(matches!(lengths[..], [None, Some(0), Some(16), Some(4096), Some(_)]), "{lengths:?}");
    });
}

fn open(path: &Path) -> Heap {
    Options::new().size(OPENERS_SIZE).open(path).unwrap()
}

#[test]
fn the_next_opener_completes_what_a_killed_creator_began() {
    at_every_step(|path, mut creator| {
        creator.kill();
        (open(path), false)
    });
}

#[test]
fn a_stopped_creator_holds_up_nobody_and_harms_nothing_when_it_goes_on() {
    at_every_step(|path, creator| {
        let heap = open(path);
        let blocks = [16, 5000, 1 << 20].map(|size| heap.allocate(size).unwrap());
        assert!(ptrace(libc::PTRACE_DETACH, creator.pid()));
        creator.join();
        blocks.into_iter().for_each(|block| free(&heap, block));
        (heap, true)
    });
}

/// ext4 extends a file to where a write starts even if it has yet to fault in the bytes to write.
#[test]
fn a_creation_that_ended_inside_its_second_write_is_completed() {
    let folder = test_support::scratch();
    let path = folder.path().join("heap");
    drop(open(&path));
    let file = std::fs::File::options().write(true).open(&path).unwrap();
    file.set_len(16).and_then(|()| file.set_len(4095)).unwrap();
    assert_whole(&open(&path));
}
