//! Running the rig's memory under loom.
//!
//! A model makes a `Memory`, sets the scene, calls `race` once and judges the result. Only the race
//! goes through loom, and in it only the *contended* positions: those that one thread writes and
//! another touches. Loom must know them before the threads start, so the search begins again
//! whenever an execution shows a new one. The search that counts has met none.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::sync::Arc;

use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicU64, Ordering};
use loom::thread::JoinHandle;

use crate::rig::memory::Memory;
use crate::sync::Op;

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
}

thread_local! {
    // Loom runs all the threads of a model on the thread of its test.
    static SEARCH: RefCell<Search> = RefCell::default();
}

loom::thread_local! {
    static THREAD: std::cell::Cell<u8> = std::cell::Cell::new(0);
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

/// Runs the closures as threads.
pub fn race_all(threads: Vec<Box<dyn FnOnce() + '_>>) {
    let first = SEARCH.with_borrow_mut(|search| {
        (search.racing, search.threads) = (true, threads.len());
        search.executions += 1;
        search.stale_loads = 0;
        search.usage.fill(Usage::default());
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
                THREAD.with(|thread| thread.set(1 << index));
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

/// Runs two threads and returns their results.
pub fn race<A, B>(one: impl FnOnce() -> A, other: impl FnOnce() -> B) -> (A, B) {
    let (mut first, mut second) = (None, None);
    race_all(vec![Box::new(|| first = Some(one())), Box::new(|| second = Some(other()))]);
    (first.unwrap(), second.unwrap())
}

fn is_racing() -> bool {
    SEARCH.with_borrow(|search| search.racing)
}

/// Carries out `op` and returns what it saw, or `None` if plain memory will do.
pub fn access(at: u64, size: u64, op: Op, order: Ordering) -> Option<u64> {
    let word = SEARCH.with_borrow_mut(|search| {
        if !search.racing {
            return None;
        }
        if search.usage.len() <= at as usize {
            search.usage.resize(at as usize + 1, Usage::default());
        }
        let usage = &mut search.usage[at as usize];
        if let Some(index) = usage.atomic.checked_sub(1) {
            return Some(search.atomics[usize::from(index)].clone());
        }
        usage.users |= THREAD.with(|thread| thread.get());
        usage.written |= !matches!(op, Op::Load);
        usage.size = usage.size.max(size as u8);
        if usage.written && usage.users.count_ones() > 1 {
            search.contended.insert(at, usage.size);
            search.outdated = true;
        }
        None
    })?;
    let Word { atomic, shadow } = &*word;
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
            atomic.compare_exchange(old, new, order, failure).unwrap_or_else(|seen| seen)
        }
    })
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

pub fn fence(order: Ordering) {
    if is_racing() {
        loom::sync::atomic::fence(order);
    }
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
