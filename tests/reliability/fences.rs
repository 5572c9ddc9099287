//! Taking back the cache of an idle thread never sleeps, and needs no `membarrier`.

use std::sync::atomic::Ordering::SeqCst;

use shm_alloc::{Heap, Offset, Options};
use test_support::Child;

use crate::books::free;
use crate::privilege::{deny, filter};
use crate::processes::{idle, in_threads, receive, resident, shared, until};

const BLOCK: usize = 64 << 10;

/// Leaves blocks in the calling thread's cache.
fn fill_cache(heap: &Heap) -> Offset {
    (0..200).for_each(|turn| free(heap, heap.allocate(16 << (turn % 12)).unwrap()));
    Offset::new(1)
}

/// The number of blocks that fit.
fn room(heap: &Heap) -> usize {
    let blocks: Vec<_> = std::iter::from_fn(|| heap.allocate(BLOCK).ok()).collect();
    blocks.iter().for_each(|&block| free(heap, block));
    blocks.len()
}

fn heap_and_room() -> (Heap, usize) {
    let heap = Options::new().size(16 << 20).anonymous().unwrap();
    let room = room(&heap);
    (heap, room)
}

/// From now on this thread's process dies if it asks for the `membarrier` that waits for a grace period.
fn forbid_grace_periods() -> bool {
    const NUMBER: u32 = 0;
    const FIRST_ARGUMENT: u32 = if cfg!(target_endian = "little") { 16 } else { 20 };
    filter(&[
        (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, NUMBER, 0),
        (libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, libc::SYS_membarrier as u32, 3),
        (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, FIRST_ARGUMENT, 0),
        (libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, libc::MEMBARRIER_CMD_GLOBAL as u32, 1),
        (libc::BPF_RET, libc::SECCOMP_RET_KILL_PROCESS, 0),
        (libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ])
}

#[test]
fn an_idle_process_gives_up_its_cache_without_a_grace_period() {
    Child::isolated(|| {
        let (heap, all) = heap_and_room();
        let _idle = resident(|| fill_cache(&heap));
        if forbid_grace_periods() {
            assert_eq!(room(&heap), all);
        }
    });
}

#[test]
fn idle_caches_come_back_without_membarrier() {
    Child::isolated(|| {
        let (heap, all) = heap_and_room();
        let [filled, done] = shared();
        let _idle = Child::fork(|| {
            fill_cache(&heap);
            filled.fetch_add(1, SeqCst);
            idle()
        });
        if !deny(libc::SYS_membarrier, libc::EPERM) {
            return;
        }
        in_threads(2, |thread| {
            if thread == 0 {
                fill_cache(&heap);
                filled.fetch_add(1, SeqCst);
                receive(done);
            } else {
                until(|| filled.load(SeqCst) == 2);
                assert_eq!(room(&heap), all);
                done.store(1, SeqCst);
            }
        });
    });
}
