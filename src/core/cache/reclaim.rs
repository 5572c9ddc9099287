//! Taking cached blocks back, without the help of their threads.
//!
//! The caller marks a cache `Asked` and issues a heavy fence. If the cache is then not busy, its thread
//! cannot enter without seeing the mark, and the caller may hold it. If it is busy, the thread empties
//! it on its next call. A caller holds one cache at a time, so a stopped one hides no more.

use std::ops::{ControlFlow, Range};

use super::bin::Cache;
use super::thread_cache::Access;
use super::{Caches, Caller};
use crate::core::format::Process;
use crate::core::platform::{Platform, Reach};
use crate::shape::IDLE_MS;
use crate::sync::Ordering::Relaxed;

/// Caches per heavy fence: few enough to remember on a signal handler's stack.
const BATCH: u32 = 256;

/// What is still cached after a round of taking, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Leftover {
    None,
    /// What calls in flight hold, which had been asked for before.
    Stalled,
    /// What calls in flight hold, and may be about to give back.
    InUse,
}

impl<P: Platform> Caches<P> {
    /// Closes the caller's own cache, which needs no fence. True if it had been open.
    #[inline]
    pub fn reclaim_own(&self, caller: Caller) -> bool {
        caller.cache.filter(|own| !own.state().is_empty()).is_some_and(|own| {
            self.processes
                .counted(caller.process, || self.drain(caller.process, self.resolve(own), own.state()))
        })
    }

    /// The caches at `indices` that have one of `colours` and may hold blocks. For all colours, the
    /// allowances tell that at a glance. A sweep also needs those that a kill left empty but not closed.
    fn in_use(&self, indices: Range<u32>, colours: u64) -> impl Iterator<Item = Cache> {
        let is_unclosed = move |index: u32| colours != u64::MAX && !self.at(index).handle.state().is_empty();
        let caches = indices.filter(move |&index| self.allowance(index) != 0 || is_unclosed(index));
        caches.map(|index| self.at(index)).filter(move |cache| colours >> cache.colour() & 1 != 0)
    }

    /// Takes back the caches of `colours` whose threads are not inside, a batch at a time, until
    /// `after_batch` has what it wants. `reap` cleans up after a process if it is dead.
    pub fn reclaim<T>(
        &self,
        me: Process,
        colours: u64,
        reap: impl Fn(Process),
        mut after_batch: impl FnMut() -> Option<T>,
    ) -> ControlFlow<T, Leftover> {
        let (used, mut leftover) = (self.used(), Leftover::None);
        let mut batches = (0..used).step_by(BATCH as usize).map(|first| first..used.min(first + BATCH));
        while let Some(batch) = batches.find(|batch| self.in_use(batch.clone(), colours).next().is_some()) {
            let (left, took) =
                self.processes.counted(me, || self.reclaim_batch(me, batch, Access::Asked, colours, &reap));
            leftover = leftover.max(left);
            if let Some(result) = took.then(&mut after_batch).flatten() {
                return ControlFlow::Break(result);
            }
        }
        ControlFlow::Continue(leftover)
    }

    /// Asks the open caches with `request`. For `Asked` it takes all that it can, and for `Probed` those
    /// that have not answered an earlier request. Also returns whether any cache was closed meanwhile.
    #[inline(never)]
    fn reclaim_batch(
        &self,
        me: Process,
        batch: Range<u32>,
        request: Access,
        colours: u64,
        reap: impl Fn(Process),
    ) -> (Leftover, bool) {
        // The tags of the states that the fence will follow.
        let mut tags = [0; BATCH as usize];
        let (mut reach, mut leftover, mut took) = (None, Leftover::None, false);
        for cache in self.in_use(batch.clone(), colours) {
            let (mut state, mut is_new) = (cache.handle.state(), false);
            while state.access() == Access::Open
                || state.access() == Access::Probed && request == Access::Asked
            {
                let asked = cache.handle.change(state, request, None);
                (state, is_new) = (asked.unwrap_or_else(|| cache.handle.state()), true);
            }
            if is_new && request == Access::Probed || state.is_empty() {
                took |= state.is_empty();
                continue;
            }
            let user = self.user_of(cache);
            if !is_new && (state.access() == Access::Held || cache.handle.is_busy()) {
                state.holder().or(user).into_iter().for_each(&reap);
                state = cache.handle.state();
                if state.is_empty() {
                    took = true;
                    continue;
                } else if state.access() == Access::Held || cache.handle.is_busy() {
                    leftover = Leftover::Stalled;
                    continue;
                }
            }
            tags[(cache.index - batch.start) as usize] = state.short_tag();
            reach = reach.max(Some(if user == Some(me) { Reach::Process } else { Reach::Machine }));
        }
        // Pairs with the light fence in `enter`.
        let fenced = reach.is_some_and(|reach| self.store().platform().heavy_fence(reach));
        for (cache, tag) in
            batch.zip(tags).filter(|&(_, tag)| tag != 0).map(|(index, tag)| (self.at(index), tag))
        {
            let state = cache.handle.state();
            let is_asked = fenced && state.short_tag() == tag && state.access() != Access::Open;
            if state.is_empty() || is_asked && self.drain(me, cache, state) {
                took = true;
            } else {
                leftover = Leftover::InUse;
            }
        }
        (leftover, took)
    }

    /// Takes back the caches of one batch whose threads have been idle or have finished since it was
    /// last probed, and probes the others. It does nothing if anyone has just done so.
    pub fn scavenge(&self, me: Process, reap: impl Fn(Process)) {
        let (header, now) = (self.store().header(), self.store().platform().now());
        // Relaxed: hints. The clocks of two processes may differ, and then it is early.
        let last = header.scavenged_at.load(Relaxed);
        if now.wrapping_sub(last) >= IDLE_MS
            && header.scavenged_at.compare_exchange(last, now, Relaxed, Relaxed).is_ok()
        {
            let batches = u64::from(self.used().div_ceil(BATCH).max(1));
            self.probe(me, (header.scavenge_cursor.fetch_add(1, Relaxed) % batches) as u32 * BATCH, reap);
        }
    }

    /// The same for all caches, now.
    pub fn scavenge_all(&self, me: Process, reap: impl Fn(Process)) {
        (0..self.used()).step_by(BATCH as usize).for_each(|first| self.probe(me, first, &reap));
    }

    fn probe(&self, me: Process, first: u32, reap: impl Fn(Process)) {
        let batch = first..self.used().min(first + BATCH);
        self.processes.counted(me, || self.reclaim_batch(me, batch, Access::Probed, u64::MAX, reap));
    }

    /// Those of `colours` whose caches are all empty.
    pub fn closed_colours(&self, colours: u64) -> u64 {
        self.all()
            .filter(|cache| !cache.handle.state().is_empty())
            .fold(colours, |rest, cache| rest & !(1 << cache.colour()))
    }
}
