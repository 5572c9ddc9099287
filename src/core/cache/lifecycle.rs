//! A cache's way from vacant to open and back. Each step but the thread's own is taken by a holder.

use super::Caches;
use super::bin::Cache;
use super::thread_cache::{Access, State, ThreadCache};
use crate::core::format::Process;
use crate::core::intents::Purpose;
use crate::core::platform::Platform;
use crate::shape::BYPASS_CALLS;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::fence;

impl<P: Platform> Caches<P> {
    /// A cache for one thread of `me`, kept until the process leaves. `None` if there is no cache or
    /// no memory for one; the thread then works on the spans directly.
    pub fn acquire(&self, me: Process) -> Option<ThreadCache> {
        loop {
            let used = self.used();
            let mut vacant = self.all().map(|cache| (cache, cache.handle.state()));
            let taken = vacant.find_map(|(cache, state)| {
                (state.access() == Access::Vacant)
                    .then(|| cache.handle.change(state, Access::Held, Some(me)))?
                    .map(|held| (cache, held))
            });
            if let Some((cache, held)) = taken {
                let row = cache.handle.row();
                // Relaxed: the change of the state publishes them.
                row.user.store(me.id().into(), Relaxed);
                row.bypass_calls.store(0, Relaxed);
                row.shortages.store(self.shortages(), Relaxed);
                cache.handle.exit();
                cache.handle.change(held, Access::Closed, None);
                return Some(cache.handle);
            }
            if used == self.store().layout().cache_count() {
                return None;
            }
            self.rows(used..used + 1).into_iter().try_for_each(|range| self.store().reserve(range)).ok()?;
            // Release: pairs with the Acquire in `used`.
            self.store().header().caches.fetch_max(u64::from(used) + 1, Release);
        }
    }

    fn shortages(&self) -> u32 {
        // Relaxed: a hint.
        self.store().header().shortages.load(Relaxed) as u32
    }

    /// Keeps each cache, once it is closed, so for a while. As long as memory stays short the caches
    /// then stay closed, and a failing request has nothing to take back.
    pub fn note_shortage(&self) {
        // Relaxed: a hint, which racing callers need only change.
        let shortages = &self.store().header().shortages;
        shortages.store(shortages.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// Enters the calling thread's cache, after opening it if need be and if it may.
    #[inline(always)]
    pub(super) fn enter(&self, me: Process, handle: ThreadCache) -> bool {
        handle.enter() || self.answer(me, handle) && handle.enter()
    }

    /// Hands over the bins if they were asked for, and opens the cache if that is due. True if it did.
    #[inline(never)]
    fn answer(&self, me: Process, handle: ThreadCache) -> bool {
        let (state, row) = (handle.state(), handle.row());
        match state.access() {
            Access::Probed if !self.is_greedy(self.resolve(handle)) => {
                return handle.change(state, Access::Open, None).is_some();
            }
            Access::Asked | Access::Probed => {
                self.processes.counted(me, || self.drain(me, self.resolve(handle), state));
                return false;
            }
            Access::Closed => {}
            _ => return false,
        }
        // Relaxed: hints, which only this thread and its signal handlers use.
        let shortages = self.shortages();
        let calls = match row.shortages.load(Relaxed) == shortages {
            true => row.bypass_calls.load(Relaxed).min(BYPASS_CALLS),
            false => BYPASS_CALLS,
        };
        row.shortages.store(shortages, Relaxed);
        row.bypass_calls.store(calls.saturating_sub(1), Relaxed);
        calls == 0 && !handle.is_busy() && self.open(me, self.resolve(handle), state)
    }

    #[cold]
    fn open(&self, me: Process, cache: Cache, closed: State) -> bool {
        let Some(held) = cache.handle.change(closed, Access::Held, Some(me)) else { return false };
        // The fast paths trust these from here on.
        cache.reset();
        cache.describe();
        // Relaxed: the change of the state publishes it.
        cache.handle.row().colour.store(cache.colour(), Relaxed);
        self.set_allowance(cache, self.base_allowance());
        // Pairs with the fence in `Intents::publish`: either a sweep sees this cache held, or this sees it.
        fence(SeqCst);
        let intents = self.spans.tree().intents();
        let is_swept = intents.find(Purpose::SWEEP).any(|(_, colours)| colours >> cache.colour() & 1 != 0);
        if is_swept {
            self.set_allowance(cache, 0);
            cache.handle.row().bypass_calls.store(BYPASS_CALLS, Relaxed);
        }
        cache.handle.change(held, if is_swept { Access::Closed } else { Access::Open }, None);
        !is_swept
    }

    /// Empties and closes a cache that is still at `state` and not busy. The caller is counted, and
    /// knows that the flag is current: it has fenced since it read `state`, or the cache is its own.
    pub(super) fn drain(&self, me: Process, cache: Cache, state: State) -> bool {
        let wanted = matches!(state.access(), Access::Open | Access::Asked | Access::Probed)
            && !cache.handle.is_busy();
        let Some(held) = wanted.then(|| cache.handle.change(state, Access::Held, Some(me))).flatten() else {
            return false;
        };
        self.empty(me, cache);
        cache.handle.change(
            held,
            if cache.handle.user() == 0 { Access::Vacant } else { Access::Closed },
            None,
        );
        true
    }

    fn empty(&self, me: Process, cache: Cache) {
        if !cache.is_moving() {
            for bin in cache.bins().filter(|bin| bin.class.is_cached() && bin.len() > 0) {
                let len = bin.len();
                bin.set_len(0);
                // Another process's bins may have been damaged.
                let blocks = bin
                    .blocks(0..len)
                    .filter(|&offset| self.spans.mark_at(offset, bin.class) == Some(cache.colour()));
                self.spans.give(me, bin.class, blocks);
            }
        }
        cache.reset();
        self.set_allowance(cache, 0);
    }

    /// The colours of which a killed call may have lost blocks.
    pub fn lost_colours(&self) -> u64 {
        // Acquire: pairs with the Release in `lose`.
        self.store().header().lost_colours.load(Acquire) & !1
    }

    pub fn lose(&self, colours: u64) {
        // Release: whoever sees the cache closed afterwards sees this.
        self.store().header().lost_colours.fetch_or(colours, Release);
    }

    /// Records that no block of these colours is lost. The caller keeps their caches closed.
    pub fn found(&self, colours: u64) {
        // Release: whoever skips the sweep sees its result.
        self.store().header().lost_colours.fetch_and(!colours, Release);
    }

    /// Whether `process` is in one of its caches.
    pub fn is_inside(&self, process: Process) -> bool {
        self.all().any(|cache| cache.handle.user() == process.id().into() && cache.handle.is_busy())
    }

    /// Ends the holds of a dead process. The caller keeps its id from being used again.
    pub fn release_holds(&self, dead: Process) {
        for cache in self.all() {
            let state = cache.handle.state();
            if state.holder() == Some(dead) {
                self.lose(1 << cache.colour());
                cache.handle.change(state, Access::Asked, None);
            }
        }
    }

    /// Empties and vacates the caches of `gone`, none of whose threads will use them again. The caller
    /// is counted, and keeps that id from being used again. False if one of them has another holder.
    pub fn release_all(&self, me: Process, gone: Process) -> bool {
        self.all().filter(|&cache| !self.release(me, cache, gone)).count() == 0
    }

    fn release(&self, me: Process, cache: Cache, gone: Process) -> bool {
        loop {
            let (state, user) = (cache.handle.state(), cache.handle.user());
            // One with no user is vacant, or its holder was killed while making it so or taking it.
            if state.access() == Access::Vacant || user != 0 && user != gone.id().into() {
                return true;
            }
            if state.access() == Access::Held {
                return user == 0;
            }
            if let Some(held) = cache.handle.change(state, Access::Held, Some(me)) {
                if cache.handle.is_busy() {
                    self.lose(1 << cache.colour());
                    cache.handle.exit();
                }
                self.empty(me, cache);
                // Release: keeps this after the bins, for a kill.
                cache.handle.row().user.store(0, Release);
                cache.handle.change(held, Access::Vacant, None);
                return true;
            }
        }
    }
}
