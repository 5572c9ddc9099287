//! Runs workers side by side, as threads or as processes, and times them over a common window.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::Figures;
use crate::barrier::Barrier;
use crate::heap::{Heap, abandon};
use crate::memory::{self, Zeroable};
use crate::options::Options;

/// Each worker closes this invalid descriptor as its window opens and ends, for strace to show.
pub const WINDOW_MARK: i32 = -4242;

/// What the workers share. The barrier orders every access, so `Relaxed` is enough.
struct Board {
    /// When the first worker began the warm-up and the window, in nanoseconds from the epoch.
    starts: [AtomicU64; 2],
    end: AtomicU64,
    ops: AtomicU64,
    faults: AtomicU64,
    /// Memory in use before and after the window, in bytes.
    footprints: [AtomicU64; 2],
}

// SAFETY: integers.
unsafe impl Zeroable for Board {}

/// When a worker should stop.
#[derive(Clone, Copy)]
pub enum Limit {
    Until(Instant),
    Ops(u64),
}

impl Limit {
    /// Repeats `batch`, which returns how many operations it did, and returns their sum.
    #[inline(always)]
    pub fn repeat(self, mut batch: impl FnMut() -> usize) -> u64 {
        let mut done = 0;
        loop {
            done += batch() as u64;
            match self {
                Self::Until(deadline) if Instant::now() < deadline => {}
                Self::Ops(ops) if done < ops => {}
                _ => return done,
            }
        }
    }
}

pub struct Crew<'a> {
    pub heap: &'a Heap,
    options: &'a Options,
    workers: usize,
    cpus: Vec<usize>,
    epoch: Instant,
    barrier: &'static Barrier,
    board: &'static Board,
}

impl<'a> Crew<'a> {
    pub fn new(heap: &'a Heap, options: &'a Options, workers: usize) -> Self {
        let board = &memory::zeroed::<Board>(1)[0];
        for start in &board.starts {
            start.store(u64::MAX, Relaxed);
        }
        let allowed = sched_getaffinity(None).expect("the process has an affinity");
        let cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
        Self { heap, options, workers, cpus, epoch: Instant::now(), barrier: Barrier::new(workers), board }
    }

    /// Runs `work` in every worker, passing its number. A lone worker is the calling thread.
    pub fn run(&self, work: impl Fn(usize) + Sync) {
        let pinned = |worker: usize| {
            // With more workers than CPUs, the scheduler's migrations are part of the workload.
            if self.workers <= self.cpus.len() {
                let mut cpu = CpuSet::new();
                cpu.set(self.cpus[worker]);
                sched_setaffinity(None, &cpu).expect("the CPU is allowed");
            }
            work(worker);
        };
        if self.workers == 1 {
            work(0);
        } else if self.heap.peer.is_private() {
            std::thread::scope(|scope| {
                for worker in 0..self.workers {
                    scope.spawn(move || pinned(worker));
                }
            });
        } else {
            self.fork(pinned);
        }
    }

    fn fork(&self, work: impl Fn(usize)) {
        for worker in 0..self.workers {
            let join_and_work = || {
                self.heap.join();
                work(worker);
            };
            // SAFETY: a job starts no thread before its workers.
            unsafe { fork(join_and_work) };
        }
        for _ in 0..self.workers {
            let mut status = 0;
            // SAFETY: `status` is a place for an int.
            if unsafe { libc::wait(&mut status) } < 0 || status != 0 {
                abandon(&format!("a worker ended with status {status:#x}"));
            }
        }
    }

    fn now(&self) -> u64 {
        self.epoch.elapsed().as_nanos() as u64
    }

    /// A deadline that all workers share, counted from the first to get here.
    fn deadline(&self, phase: usize, length: Duration) -> Limit {
        let now = self.now();
        let start = self.board.starts[phase].fetch_min(now, Relaxed).min(now);
        Limit::Until(self.epoch + Duration::from_nanos(start) + length)
    }

    fn note_footprint(&self, moment: usize) {
        if self.barrier.meet() {
            self.board.footprints[moment].store(self.heap.footprint() as u64, Relaxed);
        }
        self.barrier.meet();
    }

    /// Calls `round` to warm up and again to measure. Every worker must call this once.
    pub fn time(&self, mut round: impl FnMut(Limit) -> u64) {
        self.barrier.meet();
        if self.options.ops.is_none() {
            round(self.deadline(0, self.options.duration / 2));
        }
        self.note_footprint(0);
        let faults = page_faults();
        mark_window();
        let deadline = self.deadline(1, self.options.duration);
        let ops = round(self.options.ops.map_or(deadline, Limit::Ops));
        let end = self.now();
        mark_window();
        self.board.faults.fetch_add(page_faults() - faults, Relaxed);
        self.board.end.fetch_max(end, Relaxed);
        self.board.ops.fetch_add(ops, Relaxed);
        self.note_footprint(1);
    }

    /// The results, given how many workers counted operations.
    pub fn figures(&self, counting: usize) -> Figures {
        let read = |value: &AtomicU64| value.load(Relaxed) as f64;
        let window = read(&self.board.end) - read(&self.board.starts[1]);
        let ops = read(&self.board.ops);
        vec![
            ("ns", window * counting.min(self.cpus.len()) as f64 / ops),
            ("ops", ops),
            ("faults", read(&self.board.faults)),
            ("bytes_before", read(&self.board.footprints[0])),
            ("bytes_after", read(&self.board.footprints[1])),
        ]
    }
}

/// Runs `work` in a child, which ends with it or with its parent.
///
/// # Safety
/// The process has one thread.
pub unsafe fn fork(work: impl FnOnce()) -> libc::pid_t {
    // SAFETY: no other thread can hold a lock that the child needs, and the child never returns.
    unsafe {
        match libc::fork() {
            -1 => abandon("cannot fork"),
            0 => {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                work();
                libc::_exit(0)
            }
            child => child,
        }
    }
}

fn mark_window() {
    // SAFETY: no descriptor is negative, so nothing is closed.
    unsafe { libc::close(WINDOW_MARK) };
}

fn page_faults() -> u64 {
    // SAFETY: `rusage` is plain integers, which the call fills in.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
        usage
    };
    (usage.ru_minflt + usage.ru_majflt) as u64
}
