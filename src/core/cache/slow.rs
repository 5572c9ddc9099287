//! Allocating and freeing when the fast paths decline: through the caller's cache if that can serve,
//! and else straight from or to the spans.

use super::bin::Cache;
use super::fast::push;
use super::{Caches, Caller};
use crate::core::error::Error;
use crate::core::format::{Class, Process};
use crate::core::platform::Platform;
use crate::core::spans::{Live, Source};
use crate::core::tree::Search;
use crate::sync::Ordering::Release;

/// What to allocate.
#[derive(Clone, Copy)]
pub struct Order {
    pub class: Class,
    /// The usable pages of a large block, and whether they must be zero.
    pub pages: u32,
    pub zeroed: bool,
}

impl<P: Platform> Caches<P> {
    /// Runs `work` in the caller's cache, if it has one that may serve `class`.
    #[inline(always)]
    fn inside<T>(&self, caller: Caller, class: Class, work: impl FnOnce(Cache) -> Option<T>) -> Option<T> {
        let handle =
            caller.cache.filter(|&handle| class.is_cached() && self.enter(caller.process, handle))?;
        // SAFETY: the thread is in its cache.
        let result = work(unsafe { Cache::entered(handle) });
        handle.exit();
        result
    }

    /// One try at a block. `mark` gets its offset and returns its mark.
    #[inline(always)]
    pub fn allocate(
        &self,
        caller: Caller,
        order: Order,
        search: Search,
        mark: impl Fn(u64) -> Result<u8, Error> + Copy,
    ) -> Result<u64, Error> {
        let (me, class) = (caller.process, order.class);
        let cached = self.inside(caller, class, |cache| {
            let offset = match class.has_fast_path() {
                true => match self.pop_or_refill(me, cache, class, search) {
                    Ok(offset) => offset?,
                    Err(error) => return Some(Err(error)),
                },
                false => self.pop_or_age(me, cache, class)?,
            };
            self.hand_out(me, offset, order, mark)
        });
        cached.unwrap_or_else(|| self.allocate_uncached(me, order, search, mark))
    }

    /// Makes a block live that has just left a bin. If it cannot serve, it goes back to its span.
    #[inline(always)]
    fn hand_out(
        &self,
        me: Process,
        offset: u64,
        Order { class, pages, zeroed }: Order,
        mark: impl Fn(u64) -> Result<u8, Error>,
    ) -> Option<Result<u64, Error>> {
        let ready =
            if class.is_span() { Ok(true) } else { self.spans.reuse_large(offset, class, pages, zeroed) };
        let mark = ready.and_then(|ready| ready.then(|| mark(offset)).transpose()).transpose();
        match mark {
            // Release: as in `pop`.
            Some(Ok(mark)) => self.spans.marks().of(offset, class).store(mark, Release),
            _ => self.give_one(me, class, offset),
        }
        mark.map(|mark| mark.map(|_| offset))
    }

    #[inline(never)]
    fn allocate_uncached(
        &self,
        me: Process,
        Order { class, pages, zeroed }: Order,
        search: Search,
        mark: impl Fn(u64) -> Result<u8, Error>,
    ) -> Result<u64, Error> {
        self.processes.counted(me, || match class.is_span() {
            true => self.take_one(me, class, Source::Shard(0, search), mark),
            false => self.spans.take_large(me, (class, pages), zeroed, search, mark),
        })
    }

    /// A small block straight from a span. The call is counted.
    pub fn take_one(
        &self,
        me: Process,
        class: Class,
        source: Source,
        mark: impl Fn(u64) -> Result<u8, Error>,
    ) -> Result<u64, Error> {
        let mut block = 0;
        self.spans.take_small(me, class, 1, source, |offset, _| {
            block = offset;
            mark(offset)
        })?;
        Ok(block)
    }

    /// A block from a bin that has no fast path, and so is never refilled.
    #[inline(always)]
    fn pop_or_age(&self, me: Process, cache: Cache, class: Class) -> Option<u64> {
        let block = cache.bin(class).pop();
        if block.is_some() {
            cache.note_taken(class);
        } else {
            cache.note_wanted(class);
            self.age(me, cache);
        }
        block
    }

    /// Frees a block that is the caller's to free.
    #[inline(always)]
    pub fn discard(&self, caller: Caller, Live { offset, class, .. }: Live) {
        let (me, mark) = (caller.process, self.spans.marks().of(offset, class));
        let cached = self.inside(caller, class, |cache| {
            // SAFETY: the thread is in its cache, and a live block's class is valid.
            let push = || unsafe { push(cache.handle, class, offset, mark) };
            if class.has_fast_path() {
                return (push() || self.make_room(me, cache, class) && push()).then_some(());
            }
            let is_cached = cache.wants(class)
                && self.may_keep(me, cache, class)
                && (push() || self.after_miss(me, cache, class) && push());
            if is_cached {
                cache.note_kept(class)
            } else {
                cache.note_use(class, -(class.size() as i64))
            }
            is_cached.then_some(())
        });
        if cached.is_none() {
            self.processes.counted(me, || self.give_one(me, class, offset));
        }
    }

    #[inline(never)]
    fn give_one(&self, me: Process, class: Class, offset: u64) {
        self.spans.give(me, class, [offset].into_iter());
    }

    /// Empties the bins of the caller's cache, and leaves it open.
    pub fn flush(&self, caller: Caller) {
        if let Some(handle) = caller.cache.filter(|handle| handle.enter()) {
            self.shrink(caller.process, self.resolve(handle), |_| 0);
            handle.exit();
        }
    }
}
