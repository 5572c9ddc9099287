//! SIGKILL storms. `STORM_KILLS` sets the kills in each test, and `STORM_SEED` the seed.
//!
//! A victim arms a kernel timer that sends it SIGKILL, which lands on whatever instruction it has
//! reached. The heap lasts through all rounds of a storm; after each, every byte is accounted for.

use std::collections::BTreeSet;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use shm_alloc::{Heap, Offset, Options};
use test_support::{Child, Rng, memory_scratch};

use crate::books::{assert_whole, free, room};
use crate::privilege::on_small_tmpfs;
use crate::processes::{in_threads, say, set_timer, shared};
use crate::workload::{Ticket, Worker, drain};

const KILLS_PER_ROUND: u64 = 200;
/// Victims at a time. The first recovers and trims, the second has two threads.
const VICTIMS: usize = 4;
const SURVIVORS: usize = 2;

/// What a storm has done so far.
struct Tally {
    steps: &'static AtomicU64,
    recoverers: &'static AtomicU64,
    recoveries: &'static AtomicU64,
    /// Recoveries beside running workers that regained what a killed call had in hand.
    repairs: &'static AtomicU64,
    inspections: &'static AtomicU64,
    /// Plain blocks that died with the only process that knew of them.
    orphans: &'static AtomicU64,
}

struct Round<'a> {
    path: &'a Path,
    heap: Heap,
    exchange: &'a [AtomicU64],
    over: &'a AtomicU64,
    tally: &'a Tally,
}

impl Round<'_> {
    fn is_on(&self) -> bool {
        self.over.load(SeqCst) == 0
    }

    fn work(&self, heap: &Heap, seed: u64, in_hand: &AtomicU64, rest: Duration) {
        let mut worker = Worker::new(heap, seed, self.exchange, in_hand);
        while self.is_on() {
            (0..64).for_each(|_| worker.step());
            self.tally.steps.fetch_add(64, SeqCst);
            std::thread::sleep(rest);
        }
        worker.finish();
    }

    fn recover(&self, heap: &Heap, seed: u64) {
        for turn in seed % 8.. {
            let report = heap.recover().unwrap();
            self.tally.recoveries.fetch_add(1, SeqCst);
            self.tally.repairs.fetch_add((report.lost_bytes > 0).into(), SeqCst);
            if turn % 8 == 0 {
                heap.trim().unwrap();
            }
        }
    }

    fn victim(&self, role: usize, seed: u64, hands: &[AtomicU64]) -> Child {
        Child::fork(|| {
            let mut rng = Rng::with_seed(seed);
            let longest = if role == 0 { 40_000_000 } else { 4_000_000 };
            set_timer(libc::SIGKILL, Duration::from_nanos(rng.u64(1..longest)), Duration::ZERO);
            let opened = (rng.u32(..4) == 0).then(|| Options::new().open(self.path).unwrap());
            let heap = opened.as_ref().unwrap_or(&self.heap);
            let work = |hand: usize| self.work(heap, seed ^ hand as u64, &hands[hand], Duration::ZERO);
            match role {
                0 => self.recover(heap, seed),
                1 => in_threads(2, work),
                _ => work(0),
            }
        })
    }

    fn inspect(&self, anchors: &[Ticket]) {
        let heap = Options::new().read_only(true).open(self.path).unwrap();
        while self.is_on() {
            heap.check().unwrap();
            let stats = heap.stats();
            assert_eq!(stats.live_bytes + stats.free_bytes + stats.lost_bytes, room(&heap));
            let walk: Vec<Offset> = heap.blocks().map(|block| block.offset).collect();
            assert!(walk.is_sorted_by(|one, next| one < next));
            assert!(anchors.iter().all(|anchor| walk.binary_search(&anchor.block()).is_ok()));
            self.tally.inspections.fetch_add(1, SeqCst);
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Returns how many plain blocks the victims may have had in hand.
    fn kill(&self, rng: &mut Rng) -> u64 {
        let hands = shared::<{ 2 * VICTIMS }>().as_chunks::<2>().0;
        let mut victims: Vec<(usize, Child)> =
            (0..VICTIMS).map(|role| (role, self.victim(role, rng.u64(..), &hands[role]))).collect();
        let mut in_hand = 0;
        for kills in 1..=KILLS_PER_ROUND {
            let pid = next_to_end();
            let index = victims.iter().position(|(_, child)| child.pid() == pid);
            let (role, mut child) = victims.swap_remove(index.expect("a survivor or the inspector failed"));
            assert_eq!(child.wait().signal(), Some(libc::SIGKILL), "a victim failed");
            in_hand += hands[role].iter().map(|hand| hand.swap(0, SeqCst)).sum::<u64>();
            self.tally.recoverers.fetch_add((role == 0).into(), SeqCst);
            if kills + victims.len() as u64 != KILLS_PER_ROUND {
                victims.push((role, self.victim(role, rng.u64(..), &hands[role])));
            }
        }
        in_hand
    }

    fn run(self, seed: u64) {
        let mut rng = Rng::with_seed(seed);
        let anchors = [16, 1024, 1 << 16]
            .map(|size| Ticket::stamp(&self.heap, self.heap.allocate(size).unwrap(), size, &mut rng));
        let survive = |seed: u64| self.work(&self.heap, seed, &AtomicU64::new(0), Duration::from_micros(100));
        let mut others: Vec<Child> =
            (0..SURVIVORS).map(|_| rng.u64(..)).map(|seed| Child::fork(|| survive(seed))).collect();
        others.push(Child::fork(|| self.inspect(&anchors)));
        let in_hand = self.kill(&mut rng);
        self.over.store(1, SeqCst);
        others.into_iter().for_each(Child::join);

        let mut heap = self.heap;
        if seed.is_multiple_of(2) {
            assert!(heap.recover().unwrap().complete);
        } else {
            drop(heap);
            heap = Options::new().open(self.path).unwrap();
        }
        heap.check().unwrap();
        let stats = heap.stats();
        assert_eq!((stats.lost_bytes, stats.processes.len()), (0, 1));
        assert!(heap.blocks().all(|block| block.owner.is_none()), "a dead owner's block is still live");
        let mut live: BTreeSet<Offset> = heap.blocks().map(|block| block.offset).collect();
        assert_eq!(live.len() as u64, stats.live_blocks);
        for ticket in drain(self.exchange).chain(anchors) {
            assert!(live.remove(&ticket.block()), "block {} was freed or given twice", ticket.block());
            ticket.retire(&heap);
        }
        assert!(live.len() as u64 <= in_hand, "{} blocks leaked from {in_hand} hands", live.len());
        self.tally.orphans.fetch_add(live.len() as u64, SeqCst);
        live.into_iter().for_each(|block| free(&heap, block));
        assert_whole(&heap);
    }
}

/// The pid of a child that has ended, which is left to be reaped.
fn next_to_end() -> libc::pid_t {
    // SAFETY: all zeros is a valid `siginfo_t`, and a successful wait fills in the pid.
    unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        assert_eq!(libc::waitid(libc::P_ALL, 0, &raw mut info, libc::WEXITED | libc::WNOWAIT), 0);
        info.si_pid()
    }
}

/// Counts a panic before anything slow, such as printing it, gives the kill time to arrive.
fn count_panics(count: &'static AtomicU64) {
    std::panic::set_hook(Box::new(move |panic| {
        count.fetch_add(1, SeqCst);
        say(panic);
    }));
}

fn storm(folder: &Path, size: u64, slots: usize) {
    let setting =
        |name: &str, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (rounds, seed) = (setting("STORM_KILLS", 600).div_ceil(KILLS_PER_ROUND), setting("STORM_SEED", 1));
    let (path, start) = (folder.join("heap"), Instant::now());
    let [steps, recoverers, recoveries, repairs, inspections, orphans, panics] = shared();
    let tally = Tally { steps, recoverers, recoveries, repairs, inspections, orphans };
    for round in 0..rounds {
        Child::isolated(|| {
            count_panics(panics);
            let heap = Options::new().size(size).open(&path).unwrap();
            let (exchange, [over]) = (&shared::<256>()[..slots], shared());
            Round { path: &path, heap, exchange, over, tally: &tally }.run(seed << 32 | round);
        });
        assert_eq!(panics.load(SeqCst), 0, "in round {round}");
    }
    say(format_args!(
        "{} kills ({recoverers:?} of recoverers) in {:.0?}: {steps:?} steps, {inspections:?} inspections, \
         {recoveries:?} recoveries ({repairs:?} regained lost bytes), {orphans:?} plain blocks died in hand",
        rounds * KILLS_PER_ROUND,
        start.elapsed(),
    ));
    assert!([steps, recoverers, recoveries, inspections].iter().all(|count| count.load(SeqCst) > 0));
}

#[test]
fn plain_and_owned_blocks() {
    storm(memory_scratch().path(), 64 << 20, 256);
}

#[test]
fn owned_blocks_leave_nothing_behind() {
    storm(memory_scratch().path(), 64 << 20, 0);
}

#[test]
fn a_heap_that_keeps_running_out() {
    storm(memory_scratch().path(), 3 << 20, 64);
}

#[test]
fn a_file_system_that_keeps_filling_up() {
    on_small_tmpfs(|folder| {
        std::fs::write(folder.join("ballast"), vec![1; 12 << 20]).unwrap();
        storm(folder, 64 << 20, 64);
    });
}
