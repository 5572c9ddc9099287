//! SIGKILL storms. `STORM_KILLS` sets the kills in each test, and `STORM_SEED` the seed.
//!
//! A victim arms a kernel timer that sends it SIGKILL, which lands on whatever instruction it has
//! reached. The heap lasts through all rounds of a storm; after each, every byte is accounted for.
//! Both fits share the heap, and the ledger judges each refusal.

use std::collections::BTreeSet;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use shm_alloc::{Fit, Heap, Offset, Options};
use test_support::{Child, Rng, memory_scratch};

use crate::books::{FITS, assert_whole, free, room};
use crate::ledger::{Account, Ledger, Verdicts};
use crate::privilege::on_small_tmpfs;
use crate::processes::{in_threads, say, set_timer, shared, until};
use crate::workload::{Ticket, Worker, drain};

const KILLS_PER_ROUND: u64 = 200;
/// Victims at a time. The first recovers and trims, the second has two threads, and the third does
/// its work in one short thread after another.
const VICTIMS: usize = 4;
/// The first has the default fit, and is stopped now and then. The second has the tight fit and
/// short threads.
const SURVIVORS: usize = 2;

#[derive(Clone, Copy)]
struct Weather {
    size: u64,
    /// Places in which workers pass plain blocks to each other.
    slots: usize,
    /// Whether the workers free a block only when a request is refused.
    hoarding: bool,
    /// Whether the file system runs out. The ledger does not know its room, so any refusal passes.
    is_space_short: bool,
}

const ROOMY: Weather = Weather { size: 64 << 20, slots: 256, hoarding: false, is_space_short: false };

/// What a storm has done so far.
struct Tally {
    steps: &'static AtomicU64,
    recoverers: &'static AtomicU64,
    recoveries: &'static AtomicU64,
    /// Recoveries beside running workers that regained what a killed call had in hand.
    repairs: &'static AtomicU64,
    inspections: &'static AtomicU64,
    /// Inspections that found 99% of the heap in spans and blocks that are in use.
    when_full: &'static AtomicU64,
    /// Plain blocks that died with the only process that knew of them.
    orphans: &'static AtomicU64,
}

struct Round<'a> {
    weather: Weather,
    path: &'a Path,
    heap: Heap,
    /// Two accounts for each victim, and then one for each survivor.
    ledger: Ledger,
    exchange: &'a [AtomicU64],
    /// How many survivors have begun to work.
    begun: &'a AtomicU64,
    over: &'a AtomicU64,
    tally: &'a Tally,
}

/// How a worker takes its turns.
#[derive(Clone, Copy)]
struct Pace {
    rest: Duration,
    in_new_threads: bool,
}

impl Round<'_> {
    fn is_on(&self) -> bool {
        self.over.load(SeqCst) == 0
    }

    fn worker<'a>(&'a self, heap: &'a Heap, account: usize, seed: u64, in_hand: &'a AtomicU64) -> Worker<'a> {
        let account = (!self.weather.is_space_short).then(|| self.ledger.open(account));
        Worker::new(heap, seed, self.exchange, in_hand).with(account, self.weather.hoarding)
    }

    fn work(&self, worker: Worker, pace: Pace) {
        let worker = Mutex::new(worker);
        let turn = |_| {
            let mut worker = worker.lock().unwrap();
            (0..64).for_each(|_| worker.step());
        };
        while self.is_on() {
            if pace.in_new_threads {
                in_threads(1, turn)
            } else {
                turn(0)
            }
            self.tally.steps.fetch_add(64, SeqCst);
            std::thread::sleep(pace.rest);
        }
        worker.into_inner().unwrap().finish();
    }

    fn recover(&self, heap: &Heap, account: Account, seed: u64) {
        for turn in seed % 8.. {
            let report = account.clean_up(|| heap.recover().unwrap());
            self.tally.recoveries.fetch_add(1, SeqCst);
            self.tally.repairs.fetch_add((report.lost_bytes > 0).into(), SeqCst);
            if turn % 8 == 0 {
                account.trim(|| heap.trim().unwrap());
                // Requests must not be able to leave all cleaning up to this process.
                std::thread::sleep(Duration::from_micros(seed % 3 * 2000));
            }
        }
    }

    fn open(&self, fit: Fit) -> Heap {
        Options::new().fit(fit).open(self.path).unwrap()
    }

    fn victim(&self, role: usize, seed: u64, hands: &[AtomicU64]) -> Child {
        Child::fork(|| {
            let mut rng = Rng::with_seed(seed);
            let life = Duration::from_nanos(rng.u64(1..if role == 0 { 40_000_000 } else { 4_000_000 }));
            // Some stand still for a while before they die.
            let stop = Duration::from_millis(if rng.u32(..8) == 0 { 10 } else { 0 });
            set_timer(libc::SIGKILL, life + stop, Duration::ZERO);
            if !stop.is_zero() {
                set_timer(libc::SIGSTOP, life, Duration::ZERO);
            }
            let fit = FITS.get(rng.usize(..4));
            let opened = self.ledger.open(2 * role).clean_up(|| fit.map(|&fit| self.open(fit)));
            let heap = opened.as_ref().unwrap_or(&self.heap);
            let pace = Pace { rest: Duration::ZERO, in_new_threads: role == 2 };
            let work = |hand: usize| {
                self.work(self.worker(heap, 2 * role + hand, seed ^ hand as u64, &hands[hand]), pace);
            };
            match role {
                0 => self.recover(heap, self.ledger.open(0), seed),
                1 => in_threads(2, work),
                _ => work(0),
            }
        })
    }

    fn survivor(&self, index: usize, seed: u64) -> Child {
        Child::fork(|| {
            let (account, in_hand) = (self.ledger.open(2 * VICTIMS + index), AtomicU64::new(0));
            let heap = account.clean_up(|| self.open(FITS[index]));
            let mut worker = self.worker(&heap, 2 * VICTIMS + index, seed, &in_hand);
            if self.weather.hoarding {
                worker.fill();
            }
            self.begun.fetch_add(1, SeqCst);
            self.work(worker, Pace { rest: Duration::from_micros(100), in_new_threads: index == 1 });
            account.clean_up(|| drop(heap));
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
            let in_use = heap.areas().filter(|area| area.live_blocks > 0).map(|area| area.len).sum::<u64>();
            self.tally.when_full.fetch_add((in_use >= room(&heap) / 100 * 99).into(), SeqCst);
            self.tally.inspections.fetch_add(1, SeqCst);
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Returns how many plain blocks the victims may have had in hand.
    fn kill(&self, rng: &mut Rng, stoppable: &Child) -> u64 {
        let hands = shared::<{ 2 * VICTIMS }>().as_chunks::<2>().0;
        let mut victims: Vec<(usize, Child)> =
            (0..VICTIMS).map(|role| (role, self.victim(role, rng.u64(..), &hands[role]))).collect();
        let mut in_hand = 0;
        for kills in 1..=KILLS_PER_ROUND {
            let pid = next_to_end();
            let index = victims.iter().position(|(_, child)| child.pid() == pid);
            let (role, mut child) = victims.swap_remove(index.expect("a survivor or the inspector failed"));
            assert_eq!(child.wait().signal(), Some(libc::SIGKILL), "a victim failed");
            self.ledger.bury(2 * role..2 * role + 2);
            if rng.u32(..4) == 0 {
                stoppable.signal(if rng.u32(..3) == 0 { libc::SIGSTOP } else { libc::SIGCONT });
            }
            in_hand += hands[role].iter().map(|hand| hand.swap(0, SeqCst)).sum::<u64>();
            self.tally.recoverers.fetch_add((role == 0).into(), SeqCst);
            if kills + victims.len() as u64 != KILLS_PER_ROUND {
                victims.push((role, self.victim(role, rng.u64(..), &hands[role])));
            }
        }
        stoppable.signal(libc::SIGCONT);
        in_hand
    }

    fn run(self, seed: u64) {
        let mut rng = Rng::with_seed(seed);
        let anchors = [16, 1024, 1 << 16]
            .map(|size| Ticket::stamp(&self.heap, self.heap.allocate(size).unwrap(), size, &mut rng));
        let mut others: Vec<Child> = (0..SURVIVORS).map(|index| self.survivor(index, rng.u64(..))).collect();
        until(|| self.begun.load(SeqCst) == SURVIVORS as u64);
        others.push(Child::fork(|| self.inspect(&anchors)));
        let in_hand = self.kill(&mut rng, &others[0]);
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

/// Returns how many refusals were judged, and the share of the inspections that found the heap full.
fn storm(folder: &Path, weather: Weather) -> (u64, f64) {
    let setting =
        |name: &str, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (rounds, seed) = (setting("STORM_KILLS", 400).div_ceil(KILLS_PER_ROUND), setting("STORM_SEED", 1));
    let (path, start) = (folder.join("heap"), Instant::now());
    let [steps, recoverers, recoveries, repairs, inspections, when_full, orphans, panics] = shared();
    let tally = Tally { steps, recoverers, recoveries, repairs, inspections, when_full, orphans };
    let [refusals, alone] = shared();
    for round in 0..rounds {
        Child::isolated(|| {
            count_panics(panics);
            let heap = Options::new().size(weather.size).open(&path).unwrap();
            let ledger = Ledger::new(&heap, 2 * VICTIMS + SURVIVORS, Verdicts { refusals, alone });
            let (exchange, [begun, over]) = (&shared::<256>()[..weather.slots], shared());
            Round { weather, path: &path, heap, ledger, exchange, begun, over, tally: &tally }
                .run(seed << 32 | round);
        });
        assert_eq!(panics.load(SeqCst), 0, "in round {round}");
    }
    say(format_args!(
        "{} kills ({recoverers:?} of recoverers) in {:.0?}: {steps:?} steps, {refusals:?} true refusals \
         ({alone:?} with no other call in flight), {inspections:?} inspections ({when_full:?} at 99%), \
         {recoveries:?} recoveries ({repairs:?} regained lost bytes), {orphans:?} plain blocks died in hand",
        rounds * KILLS_PER_ROUND,
        start.elapsed(),
    ));
    assert!([steps, recoverers, recoveries, inspections].iter().all(|count| count.load(SeqCst) > 0));
    (refusals.load(SeqCst), when_full.load(SeqCst) as f64 / inspections.load(SeqCst) as f64)
}

#[test]
fn plain_and_owned_blocks() {
    storm(memory_scratch().path(), ROOMY);
}

#[test]
fn owned_blocks_leave_nothing_behind() {
    storm(memory_scratch().path(), Weather { slots: 0, ..ROOMY });
}

#[test]
fn a_heap_that_keeps_running_out() {
    let (refusals, _) = storm(memory_scratch().path(), Weather { size: 3 << 20, slots: 64, ..ROOMY });
    assert!(refusals > 0);
}

#[test]
fn a_heap_that_is_held_full() {
    let weather = Weather { size: 16 << 20, slots: 16, hoarding: true, ..ROOMY };
    let (refusals, share_full) = storm(memory_scratch().path(), weather);
    assert!(refusals > 0 && share_full > 0.0);
}

#[test]
fn a_file_system_that_keeps_filling_up() {
    on_small_tmpfs(|folder| {
        std::fs::write(folder.join("ballast"), vec![1; 12 << 20]).unwrap();
        storm(folder, Weather { slots: 64, is_space_short: true, ..ROOMY });
    });
}
