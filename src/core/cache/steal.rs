//! Taking blocks back from thread caches, without the help of their threads.
//!
//! A reclaimer marks a cache `Asked` and issues a heavy fence. If the cache is then not busy, its thread
//! cannot enter without seeing the mark, and the reclaimer may hold it. If it is busy, the thread
//! empties it on its next call. A reclaimer holds one cache at a time, so a stopped one hides no more.

use std::num::NonZeroU32;

use super::thread_cache::{Access, CacheState, ThreadCache};
use super::{Caches, Caller};
use crate::core::platform::{Platform, Reach};
use crate::core::processes::Process;
use crate::sync::Ordering::Release;

/// Caches per heavy fence: few enough to remember on a signal handler's stack.
const BATCH: usize = 128;

/// What is still cached after a round of stealing, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Leftover {
    None,
    /// Only what calls in flight hold.
    InUse,
    /// Also what a wider fence would bring.
    OutOfReach,
}

impl<P: Platform> Caches<P> {
    /// Asks for every cache, and empties those within `reach` whose thread is not inside. `reap`
    /// cleans up after a process if it is dead, and says whether it did.
    pub fn steal_all(&self, caller: Caller, reach: Reach, reap: impl Fn(Process) -> bool) -> Leftover {
        self.processes.counted(caller.process, || {
            if let Some(own) = caller.cache {
                self.drain(caller.process, own, own.load_state());
            }
            // Asking all of them first lets running threads hand over during the first fence.
            let asked = self.all().filter(|&cache| self.ask(cache).access() != Access::Empty).count();
            let batches = (0..self.caches_used() as usize).step_by(BATCH).filter(|_| asked > 0);
            batches
                .map(|first| self.steal_batch(caller.process, first, reach, &reap))
                .max()
                .unwrap_or(Leftover::None)
        })
    }

    /// Returns the cache's state, which is then not `Open`.
    fn ask(&self, cache: ThreadCache) -> CacheState {
        loop {
            let state = cache.load_state();
            let asked = state.with(Access::Asked, None);
            match state.access() {
                Access::Open if cache.swap_state(state, asked) => return asked,
                Access::Open => {}
                _ => return state,
            }
        }
    }

    /// The process whose thread uses the cache.
    pub fn user_of(&self, cache: ThreadCache) -> Option<Process> {
        self.processes.process(cache.user_id().into())
    }

    fn steal_batch(
        &self,
        reclaimer: Process,
        first: usize,
        reach: Reach,
        reap: impl Fn(Process) -> bool,
    ) -> Leftover {
        let caches = || self.all().skip(first).take(BATCH);
        // The tags of the states that the fence will follow.
        let mut tags = [None::<NonZeroU32>; BATCH];
        let (mut needed, mut leftover) = (None, Leftover::None);
        for (cache, tag) in caches().zip(&mut tags) {
            let state = cache.load_state();
            let Some(user) = self.user_of(cache).filter(|_| state.access() != Access::Empty) else {
                continue;
            };
            if user != reclaimer && reap(user) || state.access() != Access::Asked || cache.is_busy() {
                continue;
            }
            let distance = if user == reclaimer { Reach::Process } else { Reach::Machine };
            if distance <= reach {
                (*tag, needed) = (Some(state.short_tag()), needed.max(Some(distance)));
            } else {
                leftover = Leftover::OutOfReach;
            }
        }
        // Pairs with the light fence in `enter`.
        let fenced = needed.is_some_and(|reach| self.store().platform().heavy_fence(reach));
        for (cache, tag) in caches().zip(tags) {
            let state = cache.load_state();
            let drained = fenced && tag == Some(state.short_tag()) && self.drain(reclaimer, cache, state);
            if !drained && state.access() != Access::Empty {
                leftover = leftover.max(Leftover::InUse);
            }
        }
        leftover
    }

    /// Empties a cache that is still at `state` and not busy. The caller is counted, and knows that
    /// the busy flag is current: it has fenced since it read `state`, or the cache's thread is itself
    /// or dead.
    pub(super) fn drain(&self, reclaimer: Process, cache: ThreadCache, state: CacheState) -> bool {
        let held = state.with(Access::Held, Some(reclaimer));
        if !matches!(state.access(), Access::Open | Access::Asked)
            || cache.is_busy()
            || !cache.swap_state(state, held)
        {
            return false;
        }
        self.flush(cache);
        cache.swap_state(held, held.with(Access::Empty, None))
    }

    /// Lets others take the caches that `dead` was emptying.
    pub fn release_holds(&self, dead: Process) {
        for cache in self.all() {
            let state = cache.load_state();
            if state.holder() == dead.id() {
                cache.swap_state(state, state.with(Access::Asked, None));
            }
        }
    }

    /// Empties and vacates the caches of `gone`, calling `interrupted` for each whose thread died
    /// inside. False if a reclaimer is still in one of them.
    pub fn release_caches(&self, me: Process, gone: Process, interrupted: impl Fn()) -> bool {
        let mut cleared = true;
        // Release: pairs with `acquire_cache`.
        for cache in self.all().filter(|&cache| cache.user_id() == gone.id().into()) {
            if cache.is_busy() {
                interrupted();
                cache.exit();
            }
            let access = loop {
                let state = cache.load_state();
                if matches!(state.access(), Access::Empty | Access::Held) {
                    break state.access();
                }
                self.drain(me, cache, state);
            };
            match access {
                Access::Empty => cache.row().user.store(0, Release),
                _ => cleared = false,
            }
        }
        cleared
    }
}
