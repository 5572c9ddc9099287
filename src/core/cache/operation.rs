//! Making an operation visible while it runs, and opening a cache that was emptied.

use super::thread_cache::{Access, ThreadCache};
use super::{Caches, Caller};
use crate::core::platform::Platform;
use crate::core::processes::Process;
use crate::shape::BYPASS_CALLS;
use crate::sync::Ordering::Relaxed;

impl<P: Platform> Caches<P> {
    /// Runs `work` as a visible operation: in the caller's cache if possible, else counted.
    pub fn operate<T>(&self, caller: Caller, work: impl FnOnce(Option<ThreadCache>) -> T) -> T {
        let entered = caller.cache.filter(|&cache| {
            if cache.load_state().access() != Access::Open {
                self.reopen(caller.process, cache);
            }
            cache.enter()
        });
        let Some(cache) = entered else { return self.processes.counted(caller.process, || work(None)) };
        let result = work(Some(cache));
        cache.exit();
        result
    }

    /// Hands over the bins if they were asked for, and opens the cache unless a shortage or an audit
    /// keeps it bypassed.
    #[cold]
    fn reopen(&self, process: Process, cache: ThreadCache) {
        // Relaxed: a hint.
        let calls = cache.row().bypass_calls.load(Relaxed).min(BYPASS_CALLS);
        if calls != 0 {
            cache.row().bypass_calls.store(calls - 1, Relaxed);
            if cache.load_state().access() == Access::Empty {
                return;
            }
        }
        self.processes.counted(process, || {
            self.drain(process, cache, cache.load_state());
            let state = cache.load_state();
            // Relaxed: the auditor's first grace period orders its flag against this count.
            if calls == 0
                && state.access() == Access::Empty
                && self.store().header().auditor.load(Relaxed) == 0
            {
                cache.swap_state(state, state.with(Access::Open, None));
            }
        });
    }

    /// Keeps each cache, once it is empty, bypassed for a while. As long as memory stays short, the
    /// caches then stay empty, and a failing request needs no heavy fence.
    pub fn bypass_all(&self) {
        // Relaxed: a hint.
        for cache in self.all().filter(|cache| cache.row().bypass_calls.load(Relaxed) != BYPASS_CALLS) {
            cache.row().bypass_calls.store(BYPASS_CALLS, Relaxed);
        }
    }
}
