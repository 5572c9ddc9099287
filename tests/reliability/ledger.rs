//! A ledger of what is free, by which a storm tells a false refusal from a true one.
//!
//! Each worker has an account in shared memory, in which it notes when it last asked for how many
//! units, and when it last had a block in each unit. After a refusal the worker looks for *places*
//! that were free from the start of its call: empty units in a row, or a free block in a span of a
//! size that suits. What a dead process owned or had in hand counts as free.
//!
//! The refusal is false unless the calls that overlapped it may have hidden every such place. Each,
//! running or stopped, may hide what docs/reliability.md allows:
//!
//! - its own block or span, or a block of a dead process that it is freeing;
//! - a cache, which may hold blocks wherever its thread has had one since it was last taken back;
//! - if it trims, a piece of 2 MiB, or a block that was freed since it began.
//!
//! Every access is `SeqCst`, and times come from one shared counter.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use shm_alloc::{Area, Error, Fit, Heap, Offset};
use test_support::spans::{UNIT, tight_alignment, units_around};

use crate::processes::{shared, shared_words};

/// As the time at which something ended: it has not.
const ONGOING: u64 = u64::MAX;
const MOST_ACCOUNTS: usize = 16;
const TRIM_PIECE: u64 = (2 << 20) / UNIT;
/// No span is longer than this, nor than a thirty-second of the heap.
const LONGEST_SPAN: u64 = 15;

/// Counts of the refusals that were true.
pub struct Verdicts {
    pub refusals: &'static AtomicU64,
    /// Those that no other call overlapped, and for which nothing is excused.
    pub alone: &'static AtomicU64,
}

/// The entries of one worker, and of those that follow it in its role.
struct Page {
    pid: &'static AtomicU64,
    /// When its present call began, and its present trim.
    call_began: &'static AtomicU64,
    trim_began: &'static AtomicU64,
    /// When a refusal last asked for its cache, which another call may have been emptying.
    cache_asked: &'static AtomicU64,
    /// What it cached before this time is certain to be back.
    cache_back: &'static AtomicU64,
    /// By a number of units: when a call that may hold that many last ended.
    asked: &'static [AtomicU64],
    /// By a number of units: when it last died with a block of that many.
    bequeathed: &'static [AtomicU64],
    /// By unit: when it last had a block there, and one that a cache may take.
    touched: &'static [AtomicU64],
    cached: &'static [AtomicU64],
    /// By unit: how many blocks it owns there, and the units of the last one's span or run.
    owned: &'static [AtomicU64],
    owned_length: &'static [AtomicU64],
}

impl Page {
    fn new(units: usize) -> Self {
        let [pid, call_began, trim_began, cache_asked, cache_back] = shared();
        let [asked, bequeathed, touched, cached, owned, owned_length] =
            [(); 6].map(|()| shared_words(units + 1));
        [call_began, trim_began].iter().for_each(|began| began.store(ONGOING, SeqCst));
        Self {
            pid,
            call_began,
            trim_began,
            cache_asked,
            cache_back,
            asked,
            bequeathed,
            touched,
            cached,
            owned,
            owned_length,
        }
    }
}

/// The highest index whose time is `since` or later, or 0.
fn largest_since(times: &[AtomicU64], since: u64) -> u64 {
    times.iter().rposition(|time| time.load(SeqCst) >= since).unwrap_or(0) as u64
}

fn words(table: &[AtomicU64], units: Range<u64>) -> &[AtomicU64] {
    &table[units.start as usize..units.end as usize]
}

fn set(words: &[AtomicU64], value: u64) {
    words.iter().for_each(|word| word.store(value, SeqCst));
}

pub struct Ledger {
    clock: &'static AtomicU64,
    pages: Vec<Page>,
    capacity: u64,
    verdicts: Verdicts,
}

impl Ledger {
    pub fn new(heap: &Heap, accounts: usize, verdicts: Verdicts) -> Self {
        assert!(accounts <= MOST_ACCOUNTS);
        let (capacity, [clock]) = (heap.capacity(), shared());
        let pages: Vec<_> =
            (0..accounts).map(|_| Page::new((capacity.next_power_of_two() / UNIT) as usize)).collect();
        clock.store(2, SeqCst);
        pages.iter().for_each(|page| page.cache_back.store(1, SeqCst));
        Self { clock, pages, capacity, verdicts }
    }

    fn now(&self) -> u64 {
        self.clock.fetch_add(1, SeqCst)
    }

    fn longest_span(&self) -> u64 {
        (self.capacity / UNIT).div_ceil(32).min(LONGEST_SPAN)
    }

    /// For one thread at a time, before its first call.
    pub fn open(&self, index: usize) -> Account<'_> {
        self.pages[index].pid.store(std::process::id().into(), SeqCst);
        Account { ledger: self, index, page: &self.pages[index] }
    }

    /// Closes the accounts of a process that has died. From now on, all that it had counts as free.
    pub fn bury(&self, accounts: Range<usize>) {
        let pages = &self.pages[accounts];
        let owned = |page: &Page| {
            let units = page.owned.iter().zip(page.owned_length).filter(|(count, _)| count.load(SeqCst) > 0);
            units.map(|(_, length)| length.load(SeqCst)).max().unwrap_or(0)
        };
        for page in pages {
            let largest = owned(page).max(largest_since(page.asked, ONGOING)).max(self.longest_span());
            page.bequeathed[largest as usize].store(ONGOING, SeqCst);
            page.asked[1].store(ONGOING, SeqCst);
            for (count, touched) in
                page.owned.iter().zip(page.touched).filter(|(count, _)| count.load(SeqCst) > 0)
            {
                touched.store(ONGOING, SeqCst);
                count.store(0, SeqCst);
            }
        }
        pages.iter().for_each(|page| page.pid.store(0, SeqCst));
        for page in pages {
            let now = self.now();
            for time in [page.asked, page.bequeathed, page.touched, page.cached].into_iter().flatten() {
                let _ = time.compare_exchange(ONGOING, now, SeqCst, SeqCst);
            }
            [page.call_began, page.trim_began].iter().for_each(|began| began.store(ONGOING, SeqCst));
        }
    }
}

/// What a request needs to know of the moment before it.
struct Start {
    time: u64,
    /// When the oldest call in flight began, and the oldest trim; at most `time`.
    oldest_call: u64,
    oldest_trim: u64,
    cache_back: [u64; MOST_ACCOUNTS],
}

pub struct Account<'a> {
    ledger: &'a Ledger,
    index: usize,
    page: &'a Page,
}

impl Account<'_> {
    /// Runs a call that may hold `units` units.
    fn call<T>(&self, units: u64, call: impl FnOnce() -> T) -> T {
        let asked = &self.page.asked[units as usize];
        asked.store(ONGOING, SeqCst);
        self.page.call_began.store(self.ledger.now(), SeqCst);
        let result = call();
        self.page.call_began.store(ONGOING, SeqCst);
        asked.store(self.ledger.now(), SeqCst);
        result
    }

    /// Runs `call` with a live block in hand, and notes whether the worker owns it before and after.
    fn holding<T>(&self, heap: &Heap, block: Offset, owned: [bool; 2], call: impl FnOnce(u64) -> T) -> T {
        let size = heap.block_at(block).unwrap().size;
        let units = units_around(block.get(), size);
        let [touched, cached, counts, lengths] =
            [self.page.touched, self.page.cached, self.page.owned, self.page.owned_length]
                .map(|table| words(table, units.clone()));
        let cached = if size <= self.ledger.capacity / 32 { cached } else { &[] };
        [touched, cached].iter().for_each(|times| set(times, ONGOING));
        set(lengths, units.end - units.start);
        for count in counts {
            count.store(count.load(SeqCst) + u64::from(owned[1]) - u64::from(owned[0]), SeqCst);
        }
        let result = call(units.end - units.start);
        [touched, cached].iter().for_each(|times| set(times, self.ledger.now()));
        result
    }

    /// Runs a call that frees a block, or changes whether the worker owns it.
    pub fn change<T>(&self, heap: &Heap, block: Offset, owned: [bool; 2], call: impl FnOnce() -> T) -> T {
        self.holding(heap, block, owned, |units| self.call(units, call))
    }

    /// Runs a call that has no block of its own, but may clean up after the dead.
    pub fn clean_up<T>(&self, call: impl FnOnce() -> T) -> T {
        self.call(1, call)
    }

    pub fn trim<T>(&self, call: impl FnOnce() -> T) -> T {
        self.page.trim_began.store(self.ledger.now(), SeqCst);
        let result = self.call(TRIM_PIECE, call);
        self.page.trim_began.store(ONGOING, SeqCst);
        result
    }

    /// Runs a call for a block of `size` bytes, in place of `old` if there is one. A false refusal panics.
    pub fn request(
        &self,
        heap: &Heap,
        size: u64,
        old: Option<Offset>,
        owned: bool,
        call: impl FnOnce() -> Result<Offset, Error>,
    ) -> Result<Offset, Error> {
        let units = match heap.fit() {
            Fit::Pow2 => size.next_power_of_two().div_ceil(UNIT),
            _ if size <= 1024 => 1,
            _ => size.div_ceil(UNIT).max(self.ledger.longest_span()),
        };
        let request = |old_units: u64| {
            let (start, result, beside) = self.call(units.max(old_units), || {
                let (start, result) = (self.start(), call());
                let beside = result.is_err().then(|| self.calls_beside(&start));
                if let Some(block) = result.ok().or(old) {
                    self.holding(heap, block, [false, owned], drop);
                }
                (start, result, beside)
            });
            if let Some(beside) = beside {
                assert_eq!(result, Err(Error::OutOfMemory));
                self.judge(heap, size, &start, &beside);
            }
            result
        };
        match old {
            Some(old) => self.holding(heap, old, [owned, false], request),
            None => request(0),
        }
    }

    fn start(&self) -> Start {
        let mut start =
            Start { time: 0, oldest_call: ONGOING, oldest_trim: ONGOING, cache_back: [0; MOST_ACCOUNTS] };
        start.time = self.page.call_began.load(SeqCst);
        for (page, cache_back) in self.ledger.pages.iter().zip(&mut start.cache_back) {
            start.oldest_call = start.oldest_call.min(page.call_began.load(SeqCst));
            start.oldest_trim = start.oldest_trim.min(page.trim_began.load(SeqCst)).min(start.time);
            *cache_back = page.cache_back.load(SeqCst);
        }
        start
    }

    /// The units that each call beside a refused one may hold. It also notes which caches that took back.
    fn calls_beside(&self, start: &Start) -> Vec<u64> {
        let (pages, now) = (&self.ledger.pages, self.ledger.now());
        let mut held: Vec<u64> = pages.iter().map(|page| largest_since(page.asked, start.time)).collect();
        held[self.index] = 0;
        let is_alone = held.iter().all(|&units| units == 0);
        for (page, _) in pages.iter().zip(&held).filter(|&(_, &units)| units == 0) {
            let asked = if is_alone { start.time } else { page.cache_asked.load(SeqCst) };
            if is_alone || asked < start.oldest_call {
                page.cache_back.fetch_max(asked, SeqCst);
                page.cache_asked.store(now, SeqCst);
            }
        }
        let bequests =
            pages.iter().zip(start.cache_back).map(|(page, since)| largest_since(page.bequeathed, since));
        let bequest = bequests.max().unwrap();
        held.into_iter().filter(|&units| units > 0).map(|units| units.max(bequest)).collect()
    }

    /// The map of the heap, without the blocks of the dead.
    fn areas(&self, heap: &Heap) -> Vec<Area> {
        let mut areas: Vec<Area> = heap.areas().collect();
        let is_dead =
            |pid: u32| pid != 0 && self.ledger.pages.iter().all(|page| page.pid.load(SeqCst) != pid.into());
        for block in heap.blocks().filter(|block| block.owner.is_some_and(is_dead)) {
            let index = areas.partition_point(|area| area.offset <= block.offset) - 1;
            areas[index].live_blocks = areas[index].live_blocks.saturating_sub(1);
        }
        areas
    }

    fn judge(&self, heap: &Heap, size: u64, start: &Start, beside: &[u64]) {
        let (areas, pages) = (self.areas(heap), &self.ledger.pages);
        // A block whose owner has died since the call may have gone from the map. Burying notes it
        // as touched before it stops counting it, so these two are read in the other order.
        let owned = |unit: u64| pages.iter().map(|page| page.owned[unit as usize].load(SeqCst)).sum::<u64>();
        let is_calm = |unit: u64| {
            pages.iter().zip(start.cache_back).all(|(page, cache_back)| {
                page.touched[unit as usize].load(SeqCst) < start.oldest_trim
                    && (beside.is_empty() || page.cached[unit as usize].load(SeqCst) < cache_back)
            })
        };
        let units_of = |area: &Area| area.offset.get() / UNIT..(area.offset.get() + area.len) / UNIT;

        let (sizes, align) = match heap.fit() {
            Fit::Pow2 => (size.next_power_of_two()..=size.next_power_of_two(), size.next_power_of_two()),
            _ => (size..=(2 * size).min(size.next_multiple_of(UNIT)), tight_alignment(size)),
        };
        let mut places: Vec<Range<u64>> = Vec::new();
        let (need, mut run) = (sizes.start().div_ceil(UNIT), 0..0);
        for area in &areas {
            if area.live_blocks == 0 {
                for unit in units_of(area).filter(|&unit| owned(unit) == 0 && is_calm(unit)) {
                    run = if run.end == unit { run.start } else { unit }..unit + 1;
                    if run.start.next_multiple_of(align.div_ceil(UNIT)) + need == run.end {
                        places.push(run.end - need..run.end);
                        run.start = run.end;
                    }
                }
            } else if sizes.contains(&area.block_size)
                && area.block_size.is_multiple_of(align)
                && area.live_blocks + owned(units_of(area).start) < area.len / area.block_size
                && units_of(area).all(is_calm)
            {
                places.push(units_of(area));
            }
        }
        // A stretch of units may begin in one place and end in another.
        let excused: u64 = beside.iter().map(|units| (units - 1).div_ceil(need) + 1).sum();
        assert!(
            places.len() as u64 <= excused,
            "false refusal of {size} bytes ({:?}): units {places:?} had room, beside calls that held {beside:?}",
            heap.fit(),
        );
        self.ledger.verdicts.refusals.fetch_add(1, SeqCst);
        self.ledger.verdicts.alone.fetch_add(beside.is_empty().into(), SeqCst);
    }
}
