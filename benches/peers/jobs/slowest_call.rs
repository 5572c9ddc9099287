//! Times every call of one worker that fills the heap and empties it, while a second worker plays
//! its neighbours.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::barrier::Barrier;
use crate::crew::{Crew, fork};
use crate::heap::{Heap, abandon};
use crate::histogram::{Histogram, Totals};
use crate::options::{Neighbours, Options};
use crate::random::{Random, Sizes};
use crate::{Figures, Result, memory, threads};

/// Trips from empty to full and back. The first finds the heap's memory untouched.
const ROUNDS: usize = 3;
const LEAST: usize = 64;
const MOST: usize = 16 << 10;

/// How long a neighbour lives before it is killed, and the pause after one has died.
const MOMENT: Duration = Duration::from_millis(1);

struct Scene<'a> {
    heap: &'a Heap,
    sizes: Sizes,
    /// Where the timed worker meets idle neighbours: before and after they warm up, and at the end.
    barrier: &'static Barrier,
    /// Set after the last round. It publishes no other data.
    over: &'static AtomicU64,
}

pub fn run(heap: &Heap, options: &Options) -> Result<Figures> {
    let neighbours = options.neighbours;
    heap.require(heap.peer.allows_threads(), "is not for threads")?;
    heap.require(neighbours != Neighbours::Killed || heap.peer.is_ours(), "does not survive a kill")?;
    let scene = Scene {
        heap,
        sizes: Sizes::log_uniform(LEAST, MOST),
        barrier: Barrier::new(if neighbours == Neighbours::Idle { 2 } else { 1 }),
        over: &memory::zeroed(1)[0],
    };
    let totals = Totals::new();
    Crew::new(heap, options, 2).run(|worker| match (worker, neighbours) {
        (0, _) => totals.add(&scene.timed_rounds(options.capacity)),
        (_, Neighbours::None) => {}
        (_, Neighbours::Idle) => scene.idle(options.threads.unwrap_or(1)),
        (_, Neighbours::Busy) => scene.until_over(|turn| scene.work(turn)),
        (_, Neighbours::Dying) => scene.until_over(|turn| scene.work_and_die(turn)),
        (_, Neighbours::Killed) => scene.until_over(|turn| scene.work_until_killed(turn)),
    });
    Ok(vec![("ns", totals.percentile(0.9999)), ("ns_max", totals.percentile(1.0))])
}

impl Scene<'_> {
    fn timed_rounds(&self, capacity: usize) -> Histogram {
        let calls = self.heap.calls;
        let (mut times, mut random, mut blocks) = (Histogram::new(), Random::new(0), Vec::new());
        for _ in 0..ROUNDS {
            self.barrier.meet();
            self.barrier.meet();
            // Lets the last neighbour fall asleep.
            std::thread::sleep(2 * MOMENT);
            // A private heap never refuses, so it is asked for as much as a shared one could hold.
            let mut asked = 0;
            while asked <= capacity {
                let size = random.size(&self.sizes);
                let block = times.time(|| calls.try_allocate(size));
                if block.is_null() {
                    break;
                }
                // SAFETY: the block has just been allocated, with room for a word.
                unsafe { block.write_volatile(0) };
                blocks.push(block);
                asked += size;
            }
            if asked < capacity / 4 {
                abandon(&format!("full at {}%", asked * 100 / capacity));
            }
            while !blocks.is_empty() {
                random.advance();
                let block = blocks.swap_remove(random.below(blocks.len()));
                // SAFETY: the block is live and has left the list.
                times.time(|| unsafe { calls.free(block) });
            }
        }
        self.over.store(1, Relaxed);
        self.barrier.meet();
        times
    }

    /// Allocates and frees enough to warm a cache, and puts up with refusals. Few blocks are live at
    /// a time, since those of a killed neighbour stay allocated.
    fn work(&self, seed: usize) {
        let (calls, mut random) = (self.heap.calls, Random::new(seed));
        for _ in 0..16 {
            let blocks = [(); 4].map(|()| calls.try_allocate(random.size(&self.sizes)));
            for block in blocks.into_iter().filter(|block| !block.is_null()) {
                // SAFETY: the block has just been allocated.
                unsafe { calls.free(block) };
            }
        }
    }

    /// The threads warm up one at a time. Were thousands runnable at once, the scheduler could make
    /// the timed worker pay for their share of the processors afterwards.
    fn idle(&self, count: usize) {
        let turns: Vec<_> = (0..count).map(|_| std::sync::Barrier::new(2)).collect();
        let idler = |number: usize| {
            for _ in 0..ROUNDS {
                turns[number].wait();
                self.work(number);
                turns[number].wait();
            }
            turns[number].wait();
        };
        threads::side_by_side(count, idler, || {
            for _ in 0..ROUNDS {
                self.barrier.meet();
                for turn in &turns {
                    turn.wait();
                    turn.wait();
                }
                self.barrier.meet();
            }
            self.barrier.meet();
            for turn in &turns {
                turn.wait();
            }
        });
    }

    fn until_over(&self, step: impl Fn(usize)) {
        (0..).take_while(|_| self.over.load(Relaxed) == 0).for_each(step);
    }

    /// A process that exits without closing the heap; for a private heap, a thread.
    fn work_and_die(&self, seed: usize) {
        if self.heap.peer.is_private() {
            threads::side_by_side(1, |_| self.work(seed), || {});
        } else {
            // SAFETY: this worker is a process with one thread.
            let child = unsafe { fork(|| self.work(seed)) };
            await_end(child, 0);
        }
        std::thread::sleep(MOMENT);
    }

    /// A process that is killed wherever it happens to be, which is mostly inside a call.
    fn work_until_killed(&self, seed: usize) {
        let work_on = || {
            for seed in seed.. {
                self.work(seed);
            }
        };
        // SAFETY: this worker is a process with one thread.
        let child = unsafe { fork(work_on) };
        std::thread::sleep(MOMENT);
        // SAFETY: takes no pointer. The child has not been waited for, so the id is still its own.
        unsafe { libc::kill(child, libc::SIGKILL) };
        await_end(child, libc::SIGKILL);
    }
}

fn await_end(child: libc::pid_t, expected_status: i32) {
    let mut status = 0;
    // SAFETY: `status` is a place for an int.
    if unsafe { libc::waitpid(child, &mut status, 0) } < 0 || status != expected_status {
        abandon(&format!("a neighbour ended with status {status:#x}"));
    }
}
