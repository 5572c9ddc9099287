//! What a process leaves behind, and who gets it back.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use shm_alloc::{Error, Heap, Offset, Options};
use test_support::{Child, Program, Rng, memory_scratch, run};

use crate::books::{anonymous, assert_kept, assert_reclaimed, assert_whole, fill, free, room};
use crate::privilege::deny;
use crate::processes::{owner, receive, resident, shared, until};
use crate::workload::{Ticket, Worker, drain};

/// A process whose cache holds blocks of every size that a cache takes.
fn hoarder(heap: &Heap) -> Child {
    let hoard = || {
        // A thread's first calls do without a cache.
        (0..32).for_each(|_| free(heap, heap.allocate(16).unwrap()));
        for order in 4..=19 {
            let blocks: Vec<Offset> = (0..8).map(|_| heap.allocate(1 << order).unwrap()).collect();
            blocks.into_iter().for_each(|block| free(heap, block));
        }
        Offset::new(1)
    };
    resident(hoard).0
}

/// A process that works on owned blocks until `over` is set, once it has got going.
fn busy_owner(heap: &Heap, seed: u64, over: &AtomicU64) -> Child {
    let [going, in_hand] = shared();
    let child = Child::fork(|| {
        let mut worker = Worker::new(heap, seed, &[], in_hand);
        while over.load(SeqCst) == 0 {
            (0..100).for_each(|_| worker.step());
            going.store(1, SeqCst);
        }
        worker.finish();
    });
    receive(going);
    child
}

#[test]
fn plain_blocks_outlive_their_process() {
    Child::isolated(|| {
        let (heap, tickets) = (anonymous(64 << 20), shared::<21>());
        let (mut child, _) = resident(|| {
            for (slot, size) in tickets.iter().zip((4..).map(|order| 1 << order)) {
                let ticket = Ticket::stamp(&heap, heap.allocate(size).unwrap(), size, &mut Rng::with_seed(1));
                slot.store(ticket.0, SeqCst);
            }
            Offset::new(1)
        });
        child.kill();
        assert_eq!(heap.recover().unwrap().processes, 1);
        assert_eq!(heap.stats().live_blocks, 21);
        fill(&heap, 4096).0.into_iter().for_each(|block| free(&heap, block));
        drain(tickets).for_each(|ticket| ticket.retire(&heap));
        assert_whole(&heap);
    });
}

#[test]
fn caches_of_the_dead_and_the_stopped_come_back_without_recovery() {
    Child::isolated(|| {
        let heap = anonymous(64 << 20);
        let (mut dead, mut stopped) = (hoarder(&heap), hoarder(&heap));
        dead.kill();
        stopped.stop();
        let (blocks, error) = fill(&heap, 1 << 16);
        assert_eq!(((blocks.len() as u64) << 16, error), (room(&heap), Error::OutOfMemory));
    });
}

#[test]
fn all_that_a_killed_worker_had_comes_back_when_memory_is_short() {
    Child::isolated(|| {
        let heap = anonymous(8 << 20);
        for seed in 0..100 {
            busy_owner(&heap, seed, &AtomicU64::new(0)).kill();
            let blocks = fill(&heap, 1 << 16).0;
            assert_eq!((blocks.len() as u64) << 16, room(&heap), "seed {seed}");
            blocks.into_iter().for_each(|block| free(&heap, block));
        }
    });
}

#[test]
fn recovery_takes_nothing_from_a_process_stopped_anywhere() {
    Child::isolated(|| {
        let (heap, [over]) = (anonymous(16 << 20), shared());
        let mut worker = busy_owner(&heap, 0, over);
        for seed in 1..=12 {
            // A death in mid-call makes recovery look for losses, and the stopped call resembles one.
            let mut victim = busy_owner(&heap, seed, over);
            worker.stop();
            victim.kill();
            let its_blocks = || -> Vec<_> {
                heap.blocks().filter(|block| block.owner == Some(worker.pid() as u32)).collect()
            };
            let before = its_blocks();
            heap.recover().unwrap();
            // Whatever was taken wrongly is overwritten here, and the worker will notice.
            fill(&heap, 1 << 12).0.into_iter().for_each(|block| free(&heap, block));
            heap.check().unwrap();
            assert!(!before.is_empty() && its_blocks() == before);
            worker.signal(libc::SIGCONT);
        }
        over.store(1, SeqCst);
        worker.join();
        assert!(heap.recover().unwrap().complete);
        assert_whole(&heap);
    });
}

#[test]
fn recovery_completes_beside_a_running_process() {
    Child::isolated(|| {
        let (heap, [over]) = (anonymous(64 << 20), shared());
        let worker = busy_owner(&heap, 0, over);
        for seed in 1..=20 {
            let mut victim = busy_owner(&heap, seed, over);
            victim.kill();
            until(|| heap.recover().unwrap().complete);
            assert!(heap.blocks().all(|block| block.owner != Some(victim.pid() as u32)));
        }
        over.store(1, SeqCst);
        worker.join();
        assert_whole(&heap);
    });
}

#[test]
fn opening_alone_after_an_unclean_end_recovers() {
    Child::isolated(|| {
        let (folder, mut losses) = (memory_scratch(), 0);
        let path = folder.path().join("heap");
        let open = |read_only: bool| Options::new().size(16 << 20).read_only(read_only).open(&path).unwrap();
        let mut seeds = 0..;
        until(|| {
            let heap = open(false);
            busy_owner(&heap, seeds.next().unwrap(), &AtomicU64::new(0)).kill();
            drop(heap);
            let before = open(true).stats();
            assert_eq!((before.attached(), before.processes.len()), (0, 1));
            losses += u32::from(before.lost_bytes > 0);
            let heap = open(false);
            assert_eq!(heap.stats().processes.len(), 1);
            assert_whole(&heap);
            losses == 5
        });
    });
}

#[test]
fn recovery_reports_and_frees_exactly_the_blocks_of_dead_owners() {
    Child::isolated(|| {
        let heap = anonymous(64 << 20);
        let (_living, kept) = owner(&heap);
        let (mut child, _) =
            resident(|| (4..=24).map(|order| heap.allocate_owned(1 << order).unwrap()).max().unwrap());
        let stats = heap.stats();
        let record = stats.processes.iter().find(|process| process.pid == child.pid() as u32).unwrap();
        assert_eq!((record.alive, record.owned_blocks, record.owned_bytes), (true, 21, (1 << 25) - 16));
        child.kill();
        let report = heap.recover().unwrap();
        assert_eq!((report.processes, report.owned_blocks, report.owned_bytes), (1, 21, (1 << 25) - 16));
        assert_eq!(heap.blocks().map(|block| block.offset).collect::<Vec<_>>(), [kept]);
    });
}

#[test]
fn a_block_follows_its_last_owner() {
    Child::isolated(|| {
        let heap = anonymous(16 << 20);
        // SAFETY: nothing uses the blocks.
        let adopter = |block: Offset| resident(|| unsafe { heap.adopt(block) }.map(|()| block).unwrap()).0;

        let plain = heap.allocate(100).unwrap();
        adopter(plain).kill();
        assert_reclaimed(&heap, plain);

        let (mut first, block) = owner(&heap);
        let mut second = adopter(block);
        // SAFETY: nobody frees the block meanwhile.
        assert_eq!(unsafe { heap.disown(block) }, Err(Error::NotOwner));
        first.kill();
        assert_kept(&heap, block);
        assert_eq!(heap.block_at(block).unwrap().owner, Some(second.pid() as u32));
        second.kill();
        assert_reclaimed(&heap, block);

        let (mut child, disowned) = resident(|| {
            let block = heap.allocate_owned(1 << 20).unwrap();
            // SAFETY: nobody frees the block meanwhile.
            assert_eq!(unsafe { (heap.disown(block), heap.disown(block)) }, (Ok(true), Ok(false)));
            block
        });
        child.kill();
        assert_kept(&heap, disowned);
    });
}

#[test]
fn an_owned_block_that_was_freed_and_reused_is_not_reclaimed() {
    Child::isolated(|| {
        let heap = anonymous(16 << 20);
        let (mut child, block) = owner(&heap);
        free(&heap, block);
        assert!(fill(&heap, 1000).0.contains(&block));
        child.kill();
        assert_kept(&heap, block);
    });
}

#[test]
fn a_busy_heap_without_deaths_raises_no_alarm() {
    Child::isolated(|| {
        let (heap, [over]) = (anonymous(8 << 20), shared());
        let workers = [1, 2].map(|seed| busy_owner(&heap, seed, over));
        for _ in 0..500 {
            heap.check().unwrap();
            let stats = heap.stats();
            assert_eq!((stats.lost_bytes, stats.attached()), (0, 3));
            std::thread::sleep(Duration::from_micros(100));
        }
        over.store(1, SeqCst);
        workers.into_iter().for_each(Child::join);
    });
}

#[test]
fn recovery_needs_no_membarrier() {
    Child::isolated(|| {
        let heap = anonymous(16 << 20);
        let mut with_cache = hoarder(&heap);
        if !deny(libc::SYS_membarrier, libc::ENOSYS) {
            return;
        }
        with_cache.kill();
        for seed in 0..20 {
            busy_owner(&heap, seed, &AtomicU64::new(0)).kill();
            assert!(heap.recover().unwrap().complete);
            assert_whole(&heap);
        }
    });
}

#[test]
fn c_has_the_same_capabilities() {
    let (program, folder) =
        (Program::build("tests/reliability/death.c", &["shm_alloc"], &[]), memory_scratch());
    assert_eq!(run(program.command().arg(folder.path().join("heap"))), "ok\n");
}
