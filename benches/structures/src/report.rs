//! Letting contestants take turns, and printing Markdown tables of the outcome.

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

pub struct Plan {
    pub rounds: usize,
    /// If any are named, the others are left out.
    pub only: Vec<String>,
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub fn heading(title: &str, labels: &[&str], contestants: &[&str]) {
    let columns = [labels, contestants].concat();
    println!("\n{title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

impl Plan {
    pub fn wants(&self, name: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|only| only == name)
    }

    /// Prints each contestant's median, and the median of its ratio to the first one within a round.
    pub fn row(&self, label: &str, contestants: &[&str], mut measure: impl FnMut(usize) -> Option<f64>) {
        let round = |_| {
            (0..contestants.len())
                .map(|index| self.wants(contestants[index]).then(|| measure(index))?)
                .collect()
        };
        let rounds: Vec<Vec<Option<f64>>> = (0..self.rounds).map(round).collect();
        let column = |value: &dyn Fn(&[Option<f64>]) -> Option<f64>| {
            rounds.iter().map(|round| value(round)).collect::<Option<Vec<f64>>>().map(median)
        };
        let cell = |index: usize| match (
            column(&|round| round[index]),
            column(&|round| Some(round[index]? / round[0]?)),
        ) {
            (Some(time), Some(ratio)) if index > 0 => format!("{time:.0} ({ratio:.2})"),
            (time, _) => time.map_or("-".to_owned(), |time| format!("{time:.0}")),
        };
        println!("| {label} | {} |", (0..contestants.len()).map(cell).collect::<Vec<_>>().join(" | "));
    }
}

/// The processors that this thread may use.
pub fn cores() -> Vec<usize> {
    let allowed = sched_getaffinity(None).unwrap();
    (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect()
}

pub fn move_to(core: usize) {
    let mut cores = CpuSet::new();
    cores.set(core);
    sched_setaffinity(None, &cores).unwrap();
}

/// Has `workers` threads repeat their steps for a while. Returns the nanoseconds of all busy cores per step.
pub fn time_threads<S: FnMut()>(workers: usize, start: impl Fn(usize) -> S + Sync) -> f64 {
    use std::sync::atomic::Ordering::Relaxed;
    use std::sync::atomic::{AtomicU8, AtomicU64};
    use std::time::{Duration, Instant};
    const BATCH: u64 = 32;
    let (phase, steps, cores) = (AtomicU8::new(0), AtomicU64::new(0), cores());
    let ready = std::sync::Barrier::new(workers + 1);
    let work = |worker: usize| {
        move_to(cores[worker % cores.len()]);
        let (mut step, mut counted) = (start(worker), 0);
        ready.wait();
        while let now @ (0 | 1) = phase.load(Relaxed) {
            (0..BATCH).for_each(|_| step());
            counted += BATCH * u64::from(now);
        }
        steps.fetch_add(counted, Relaxed);
    };
    let window = std::thread::scope(|scope| {
        (0..workers).for_each(|worker| _ = scope.spawn(move || work(worker)));
        ready.wait();
        std::thread::sleep(Duration::from_millis(30));
        let start = Instant::now();
        phase.store(1, Relaxed);
        std::thread::sleep(Duration::from_millis(120));
        phase.store(2, Relaxed);
        start.elapsed()
    });
    window.as_nanos() as f64 * workers.min(cores.len()) as f64 / steps.into_inner().max(1) as f64
}
