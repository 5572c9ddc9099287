//! Running the rig's memory under loom.
//!
//! A model makes a `Memory`, sets the scene, calls `race` once and judges the result. Only the race
//! goes through loom, and in it only the *contended* positions: those that one thread writes and
//! another touches. Loom must know them before the threads start, so the search begins again
//! whenever an execution shows a new one. The search that counts has met none.
//!
//! Loom has no asymmetric fence, no futex and no SeqCst access. The stand-ins here order no more
//! than the real ones must, as far as loom can express that, and `fences.rs` tests them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::sync::Arc;

use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicU64, Ordering};
use loom::thread::{JoinHandle, Thread};

use crate::core::Reach;
use crate::rig::memory::Memory;
use crate::sync::Op;
use crate::weakening::{self, Role, Weakening};

/// Loom's default is too small for the core and a panic's report.
const STACK: usize = 1 << 15;

/// What the threads did to one position, as sets of threads.
#[derive(Clone, Copy, Default)]
struct Usage {
    users: u8,
    written: bool,
    size: u8,
    /// One more than the index of its loom atomic, or 0.
    atomic: u8,
}

struct Word {
    atomic: AtomicU64,
    /// Loom reorders a write only against the last access to its word, which for a load and an
    /// exchange is the writer's own load. It would never try that exchange before another thread's
    /// load. Every load also updates this, so that loom reorders the two loads instead.
    shadow: AtomicU64,
}

/// One thread of a race.
struct Racer {
    process: usize,
    /// Updated by this thread's light fences and by the heavy fences that reach it. Of two such
    /// fences, all that precedes the earlier happens before all that follows the later. No other
    /// thread's light fence touches the word, so two light fences order nothing.
    interrupts: Rc<AtomicU64>,
    /// Whether it has made a SeqCst write since its last SeqCst load.
    wrote_seq_cst: bool,
}

#[derive(Default)]
struct Search {
    /// Positions and their sizes.
    contended: BTreeMap<u64, u8>,
    outdated: bool,
    /// The thread that starts, and how many there are.
    first: usize,
    threads: usize,
    executions: u64,
    racing: bool,
    most_stale: u32,
    stale_loads: u32,
    usage: Vec<Usage>,
    atomics: Vec<Rc<Word>>,
    cells: BTreeMap<u64, UnsafeCell<()>>,
    racers: Vec<Racer>,
    /// The threads that sleep, and the address of the word of each.
    sleepers: Vec<(usize, Thread)>,
}

thread_local! {
    // Loom runs all the threads of a model on the thread of its test.
    static SEARCH: RefCell<Search> = RefCell::default();
}

loom::thread_local! {
    static THREAD: std::cell::Cell<usize> = std::cell::Cell::new(0);
}

/// The calling thread's index in the race that is running.
fn thread() -> usize {
    THREAD.with(|thread| thread.get())
}

/// Runs `scenario` under every schedule with at most `preemptions` preemptions and one load that
/// misses the latest write, with each thread starting in turn. `LOOM_MAX_PREEMPTIONS` overrides the
/// first bound and lifts the second.
pub fn model(preemptions: usize, scenario: impl Fn() + Send + Sync + 'static) {
    explore(preemptions, 1, scenario);
}

/// As `model`, for a race that is too long to vary after a stale load.
pub fn long_model(preemptions: usize, scenario: impl Fn() + Send + Sync + 'static) {
    explore(preemptions, 0, scenario);
}

fn explore(preemptions: usize, stale_loads: u32, scenario: impl Fn() + Send + Sync + 'static) {
    if crate::alone::ran_elsewhere() {
        return;
    }
    let mut builder = loom::model::Builder::new();
    let most_stale = if builder.preemption_bound.is_none() { stale_loads } else { u32::MAX };
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 20_000;
    let scenario = Arc::new(scenario);
    SEARCH.set(Search { threads: 1, most_stale, ..Search::default() });
    while SEARCH.with_borrow(|search| search.first < search.threads) {
        let scenario = scenario.clone();
        let before = SEARCH.with_borrow(|search| search.executions);
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            builder.check(move || {
                let scenario = scenario.clone();
                spawn(Box::new(move || scenario())).join().unwrap();
            })
        }));
        SEARCH.with_borrow_mut(|search| match outcome {
            Ok(()) => search.first += 1,
            // Even a failure means nothing if loom missed an access that orders two threads.
            Err(_) if search.outdated => {
                (search.outdated, search.racing, search.executions) = (false, false, before);
            }
            Err(cause) => resume_unwind(cause),
        });
    }
    SEARCH.with_borrow(|search| {
        assert!(!search.contended.is_empty(), "the threads never met");
        println!("{} executions over {} contended words", search.executions, search.contended.len());
    });
}

fn spawn(work: Box<dyn FnOnce() + '_>) -> JoinHandle<()> {
    // SAFETY: the thread runs on this one, and every caller joins it. After a panic loom resumes
    // no thread.
    let work: Box<dyn FnOnce() + Send> = unsafe { std::mem::transmute(work) };
    loom::thread::Builder::new().stack_size(STACK).spawn(work).unwrap()
}

pub type Work<'a> = Box<dyn FnOnce() + 'a>;

/// Runs each closure as the one thread of a process.
pub fn race_all(threads: Vec<Work<'_>>) {
    race_processes(threads.into_iter().map(|thread| vec![thread]).collect());
}

/// Runs each list of closures as the threads of a process.
pub fn race_processes(processes: Vec<Vec<Work<'_>>>) {
    let racer = |process| Racer { process, interrupts: AtomicU64::new(0).into(), wrote_seq_cst: false };
    let (racers, threads): (Vec<_>, Vec<_>) = (0..)
        .zip(processes)
        .flat_map(|(process, threads)| threads.into_iter().map(move |work| (racer(process), work)))
        .unzip();
    let first = SEARCH.with_borrow_mut(|search| {
        (search.racing, search.threads) = (true, threads.len());
        search.executions += 1;
        search.stale_loads = 0;
        search.usage.fill(Usage::default());
        search.racers = racers;
        search.sleepers.clear();
        search.cells.clear();
        search.atomics.clear();
        for (at, size) in search.contended.clone() {
            let value = Memory::with_current(|memory| memory.get(at, size.into()));
            search.atomics.push(Word { atomic: AtomicU64::new(value), shadow: AtomicU64::new(0) }.into());
            search.usage[at as usize].atomic = search.atomics.len().try_into().unwrap();
        }
        search.first
    });
    let mut threads: Vec<_> = (0..)
        .zip(threads)
        .map(|(index, work)| {
            move || {
                THREAD.with(|thread| thread.set(index));
                work();
            }
        })
        .collect();
    let own = threads.remove(first);
    let others: Vec<_> = threads.into_iter().map(|work| spawn(Box::new(work))).collect();
    own();
    others.into_iter().for_each(|thread| thread.join().unwrap());
    if SEARCH.with_borrow_mut(|search| std::mem::take(&mut search.racing) && search.outdated) {
        resume_unwind(Box::new("a new contended position"));
    }
}

/// Runs two threads of different processes, and returns their results.
pub fn race<A, B>(one: impl FnOnce() -> A, other: impl FnOnce() -> B) -> (A, B) {
    let (mut first, mut second) = (None, None);
    race_all(vec![Box::new(|| first = Some(one())), Box::new(|| second = Some(other()))]);
    (first.unwrap(), second.unwrap())
}

/// As `race`, for two threads of one process.
pub fn race_in_one_process<A, B>(one: impl FnOnce() -> A, other: impl FnOnce() -> B) -> (A, B) {
    let (mut first, mut second) = (None, None);
    race_processes(vec![vec![Box::new(|| first = Some(one())), Box::new(|| second = Some(other()))]]);
    (first.unwrap(), second.unwrap())
}

fn is_racing() -> bool {
    SEARCH.with_borrow(|search| search.racing)
}

/// Carries out `op` and returns what it saw, or `None` if plain memory will do.
#[track_caller]
pub fn access(at: u64, size: u64, op: Op, order: Ordering) -> Option<u64> {
    if !is_racing() {
        return None;
    }
    let word = SEARCH.with_borrow_mut(|search| {
        if search.usage.len() <= at as usize {
            search.usage.resize(at as usize + 1, Usage::default());
        }
        let usage = &mut search.usage[at as usize];
        if let Some(index) = usage.atomic.checked_sub(1) {
            return Some(search.atomics[usize::from(index)].clone());
        }
        usage.users |= 1 << thread();
        usage.written |= !matches!(op, Op::Load);
        usage.size = usage.size.max(size as u8);
        if usage.written && usage.users.count_ones() > 1 {
            search.contended.insert(at, usage.size);
            search.outdated = true;
        }
        None
    });
    // An ordering on a word that no other thread touches has no effect, unless it is SeqCst.
    if word.is_none() && order != Ordering::SeqCst {
        return None;
    }
    let role = match op {
        Op::Load => Role::Load,
        Op::Store(_) => Role::Store,
        _ => Role::Update,
    };
    let order = weakening::ordering(role, order);
    if order == Ordering::SeqCst {
        order_seq_cst(role);
    }
    let Word { atomic, shadow } = &*word?;
    Some(match op {
        Op::Load => {
            shadow.fetch_add(0, Ordering::Relaxed);
            bound_staleness(at, size, atomic.load(order))
        }
        Op::Store(value) => {
            atomic.store(value, order);
            value
        }
        Op::Swap(value) => atomic.swap(value, order),
        Op::Add(value) => atomic.fetch_add(value, order),
        Op::Sub(value) => atomic.fetch_sub(value, order),
        Op::And(value) => atomic.fetch_and(value, order),
        Op::Or(value) => atomic.fetch_or(value, order),
        Op::Xor(value) => atomic.fetch_xor(value, order),
        Op::Max(value) => atomic.fetch_max(value, order),
        Op::Exchange { old, new, failure } => {
            let failure = weakening::ordering(Role::Load, failure);
            atomic.compare_exchange(old, new, order, failure).unwrap_or_else(|seen| seen)
        }
    })
}

/// Comes before a SeqCst access, which loom takes for no more than Acquire and Release. What it
/// adds is that a load stays behind an earlier write if both are SeqCst, so a fence goes between those.
fn order_seq_cst(role: Role) {
    let is_load = role == Role::Load;
    let follows_write = SEARCH
        .with_borrow_mut(|search| std::mem::replace(&mut search.racers[thread()].wrote_seq_cst, !is_load));
    if is_load && follows_write {
        loom::sync::atomic::fence(Ordering::SeqCst);
    }
}

/// Passes on what a load saw. An execution with too many stale loads runs to its end, but loom
/// tries no variations of the rest.
fn bound_staleness(at: u64, size: u64, seen: u64) -> u64 {
    if seen != Memory::with_current(|memory| memory.get(at, size)) {
        SEARCH.with_borrow_mut(|search| {
            search.stale_loads += 1;
            if search.stale_loads > search.most_stale {
                loom::skip_branch();
            }
        });
    }
    seen
}

#[track_caller]
pub fn fence(order: Ordering) {
    if is_racing() {
        match weakening::ordering(Role::Fence, order) {
            Ordering::Relaxed => {}
            order => loom::sync::atomic::fence(order),
        }
    }
}

/// Orders the caller against the fences that have met at `racer` so far.
fn meet_at(racer: usize) {
    let interrupts = SEARCH.with_borrow(|search| search.racers[racer].interrupts.clone());
    // AcqRel: pairs with itself in the other fence.
    interrupts.fetch_add(0, Ordering::AcqRel);
}

/// Stands for the compiler fence that a heavy fence turns into a full one.
#[track_caller]
pub fn light_fence() {
    if is_racing() && !Weakening::NoLightFence.applies() {
        meet_at(thread());
    }
}

/// Stands for `membarrier`: a full fence in the caller, and a partner to the light fences of the
/// threads within `reach`. It does nothing for a thread without one, whose compiler may have moved
/// its accesses across the point of the interrupt.
#[track_caller]
pub fn heavy_fence(reach: Reach) {
    if !is_racing() || Weakening::NoHeavyFence.applies() {
        return;
    }
    let is_short = Weakening::ShorterReach.applies();
    let processes: Vec<_> =
        SEARCH.with_borrow(|search| search.racers.iter().map(|racer| racer.process).collect());
    let is_within_reach = |&racer: &usize| match (reach, is_short) {
        (Reach::Machine, false) => true,
        (Reach::Machine, true) | (Reach::Process, false) => processes[racer] == processes[thread()],
        (Reach::Process, true) => false,
    };
    loom::sync::atomic::fence(Ordering::SeqCst);
    (0..processes.len()).filter(|&racer| racer != thread()).filter(is_within_reach).for_each(meet_at);
    loom::sync::atomic::fence(Ordering::SeqCst);
}

/// Blocks until another thread wakes `address`. If none does, loom reports a deadlock.
pub fn sleep_on(address: usize) {
    SEARCH.with_borrow_mut(|search| search.sleepers.push((address, loom::thread::current())));
    loom::thread::park();
}

/// Wakes the threads that sleep on `address`.
pub fn wake(address: usize) {
    SEARCH.with_borrow_mut(|search| {
        search.sleepers.extract_if(.., |(word, _)| *word == address).for_each(|(_, thread)| thread.unpark());
    });
}

/// Stands for a plain write of `range`, in steps of 16 bytes. The model fails unless it is ordered
/// against every other.
pub fn write_plain(range: Range<u64>) {
    if is_racing() {
        SEARCH.with_borrow_mut(|search| {
            for step in range.start / 16..range.end.div_ceil(16) {
                // Making a cell counts as its first write, so it need not exist before the race.
                search.cells.entry(step).or_insert_with(|| UnsafeCell::new(())).with_mut(|_| ());
            }
        });
    }
}

/// Lets the other threads run, which costs no preemption.
pub fn pause() {
    if is_racing() {
        loom::thread::yield_now();
    }
}
