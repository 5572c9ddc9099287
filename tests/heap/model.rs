//! Random sequences of calls, against a model that only knows which blocks are live. Each call goes
//! through one of the heap's handles, which may differ in their fit. `MODEL_CASES` sets the number
//! of sequences.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use shm_alloc::{Creation, Error, Fit, Heap, Offset, Options};
use test_support::spans::{tight_alignment, units_around};

use crate::support::kernel::Pages;
use crate::support::{FITS, MIB, Stamped, UNIT, assert_empty, reopened, sized};

#[derive(Clone, Debug)]
enum Call {
    Allocate(usize),
    Zeroed(usize),
    Aligned {
        size: usize,
        align: usize,
    },
    Owned(usize),
    /// Enough blocks of one size to overflow a cache and fill spans.
    Burst {
        size: usize,
        count: usize,
    },
    Resize {
        pick: usize,
        size: usize,
    },
    Free {
        pick: usize,
        count: usize,
    },
    BadFree {
        pick: usize,
        distance: u64,
    },
    Trim,
    Audit,
}

fn calls(max_alloc: usize) -> impl Strategy<Value = Vec<(usize, Call)>> {
    let top = max_alloc.min(2 * MIB).ilog2() + 1;
    // Powers of two, their neighbours and multiples of the page are the edges.
    let size = || {
        (0..=top).prop_flat_map(|order| {
            let power = 1usize << order;
            prop_oneof![2 => 0..=power, 2 => power - 1..=power + 1, 1 => (0..=power).prop_map(|size| size & !4095)]
        })
    };
    let pick = any::<usize>;
    let call = prop_oneof![
        6 => size().prop_map(Call::Allocate),
        3 => size().prop_map(Call::Zeroed),
        2 => (size(), 0..=max_alloc.ilog2() + 1)
            .prop_map(|(size, order)| Call::Aligned { size, align: 1 << order }),
        1 => size().prop_map(Call::Owned),
        1 => (0..5000usize, 1..300usize).prop_map(|(size, count)| Call::Burst { size, count }),
        4 => (pick(), size()).prop_map(|(pick, size)| Call::Resize { pick, size }),
        8 => (pick(), prop_oneof![4 => 1..3usize, 1 => 1..400usize])
            .prop_map(|(pick, count)| Call::Free { pick, count }),
        2 => (pick(), size()).prop_map(|(pick, distance)| Call::BadFree { pick, distance: distance as u64 }),
        1 => prop_oneof![Just(Call::Trim), Just(Call::Audit)],
    ];
    prop::collection::vec((pick(), call), 1..150)
}

struct Model<'heap> {
    /// The handle of the current call.
    heap: &'heap Heap,
    /// The offsets that blocks may take.
    room: Range<u64>,
    /// By offset: each block and the room that it takes.
    live: BTreeMap<u64, (Stamped, u64)>,
    /// The largest block of the default fit.
    largest_power: u64,
    stamps: u64,
}

/// What a request may get.
struct Terms {
    lens: RangeInclusive<u64>,
    align: u64,
}

impl<'heap> Model<'heap> {
    fn new(heap: &'heap Heap, largest_power: u64) -> Self {
        let start = heap.areas().next().unwrap().offset.get();
        let room = start..start + heap.stats().free_bytes;
        assert!(room.end - room.start + 2 * UNIT as u64 > heap.capacity());
        Self { heap, room, live: BTreeMap::new(), largest_power, stamps: 0 }
    }

    fn terms(&self, size: usize, align: usize) -> Terms {
        let align = align.max(self.heap.min_alloc()) as u64;
        let power = (size as u64).max(align).next_power_of_two();
        if self.heap.fit() == Fit::Pow2 || align > UNIT as u64 {
            return Terms { lens: power..=power, align: power };
        }
        let align = align.max(tight_alignment(size as u64));
        Terms { lens: (size.max(1) as u64).next_multiple_of(align)..=2 * power, align }
    }

    fn block_at(&self, offset: u64) -> Option<u64> {
        self.live
            .range(..=offset)
            .next_back()
            .filter(|&(start, (_, len))| offset < start + len)
            .map(|it| *it.0)
    }

    /// By offset: the end of each span or large block, the size of its blocks, and how many are live.
    fn areas(&self) -> BTreeMap<u64, (u64, u64, u64)> {
        let mut areas = BTreeMap::new();
        for (&offset, &(_, len)) in &self.live {
            let units = units_around(offset, len);
            let area = areas.entry(units.start * UNIT as u64).or_insert((units.end * UNIT as u64, len, 0));
            assert_eq!(area.1, len, "a span has blocks of two sizes");
            area.2 += 1;
        }
        areas
    }

    fn gaps(&self) -> Vec<Range<u64>> {
        let areas = self.areas();
        let starts = [self.room.start].into_iter().chain(areas.values().map(|area| area.0));
        starts.zip(areas.keys().copied().chain([self.room.end])).map(|(start, end)| start..end).collect()
    }

    /// Whether a request has a place: enough empty units in a row, or a span that suits it with a gap.
    fn fits(&self, Terms { lens, align }: &Terms) -> bool {
        let least = *lens.start();
        let suits = |len: u64| {
            lens.contains(&len)
                && len <= (2 * least).min(least.next_multiple_of(UNIT as u64))
                && len.is_multiple_of(*align)
        };
        self.gaps().iter().any(|gap| gap.start.next_multiple_of(*align) + least <= gap.end)
            || self
                .areas()
                .iter()
                .any(|(start, &(end, len, count))| suits(len) && count < (end - start) / len)
    }

    fn refused(&self, error: Error, terms: &Terms) {
        let is_certain = *terms.lens.start() > self.heap.max_alloc() as u64;
        if error == Error::TooLarge {
            // A tight block that must be aligned beyond a unit is a power of two, with the limit of those.
            assert!(is_certain || terms.align > UNIT as u64 && terms.align > self.largest_power);
        } else {
            assert_eq!((error, is_certain), (Error::OutOfMemory, false));
            assert!(!self.fits(terms), "out of memory, though {:?} bytes fit", terms.lens);
        }
    }

    fn admit(&mut self, result: Result<Offset, Error>, size: usize, terms: &Terms) {
        let offset = match result {
            Ok(offset) => offset,
            Err(error) => return self.refused(error, terms),
        };
        let (start, len) = (offset.get(), self.heap.block_at(offset).unwrap().size);
        assert!(terms.lens.contains(&len) && start.is_multiple_of(terms.align), "{len} bytes at {start}");
        assert!(self.room.start <= start && start + len <= self.room.end);
        assert!(self.block_at(start).is_none() && self.live.range(start..start + len).next().is_none());
        let usable = self.heap.usable_size(offset).unwrap();
        assert!(size <= usable && usable as u64 <= len && (len >= UNIT as u64 || usable as u64 == len));
        self.stamps += 1;
        // Whatever is called usable gets written, so that a later zeroed block must clear it.
        let tag = self.stamps.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.live.insert(start, (Stamped::stamp(self.heap, offset, usable, tag), len));
    }

    fn pick(&self, pick: usize) -> Option<u64> {
        self.live.keys().nth(pick % self.live.len().max(1)).copied()
    }

    fn resize(&mut self, start: u64, size: usize) {
        let ((old, old_len), mut terms) = (&self.live[&start], self.terms(size, 1));
        // SAFETY: the model is the block's only user.
        let offset = match unsafe { self.heap.reallocate(old.offset, size) } {
            Ok(offset) => offset,
            Err(error) => {
                assert!(size > old.size || error == Error::TooLarge, "a block could not shrink");
                return self.refused(error, &terms);
            }
        };
        Stamped { offset, size: size.min(old.size), tag: old.tag }.verify(self.heap);
        // It stays unfit only where there is no room to move.
        if offset == old.offset && !self.fits(&terms) {
            terms = Terms { lens: 0..=*old_len.max(terms.lens.end()), align: self.heap.min_alloc() as u64 };
        }
        self.live.remove(&start);
        self.admit(Ok(offset), size, &terms);
    }

    fn free_badly(&self, offset: u64) {
        let expected = match self.block_at(offset) {
            Some(start) if start == offset => return,
            Some(_) => Error::Interior,
            None if self.room.contains(&offset) => Error::NotAllocated,
            None => Error::Foreign,
        };
        // SAFETY: no live block starts there.
        assert_eq!(unsafe { self.heap.free(Offset::new(offset)) }, Err(expected), "at {offset}");
    }

    fn audit(&self) {
        let heap = self.heap;
        heap.check().unwrap();
        let expected: Vec<_> = self.live.iter().map(|(&start, &(_, len))| (start, len)).collect();
        assert_eq!(heap.blocks().map(|block| (block.offset.get(), block.size)).collect::<Vec<_>>(), expected);
        let areas = heap.areas().filter(|area| area.live_blocks > 0).map(|area| {
            (area.offset.get(), (area.offset.get() + area.len, area.block_size, area.live_blocks))
        });
        assert_eq!(areas.collect::<BTreeMap<_, _>>(), self.areas());

        let (stats, live) = (heap.stats(), expected.iter().map(|block| block.1).sum::<u64>());
        assert_eq!((stats.live_blocks, stats.live_bytes), (expected.len() as u64, live));
        assert_eq!((stats.free_bytes, stats.lost_bytes), (self.room.end - self.room.start - live, 0));
        let count = |has: &dyn Fn(u64) -> bool| expected.iter().filter(|block| has(block.1)).count() as u64;
        for order in &stats.orders {
            assert_eq!(order.live_blocks, count(&|len| len.next_power_of_two() == order.block_size));
        }
        assert!(stats.sizes.iter().all(|size| size.live_blocks == count(&|len| len == size.block_size)));
        assert_eq!(stats.sizes.iter().map(|size| size.live_blocks).sum::<u64>(), stats.live_blocks);
        assert_eq!(Some(stats.longest_free_run), self.gaps().iter().map(|gap| gap.end - gap.start).max());

        let fits = |size: u64| size <= heap.max_alloc() as u64 && self.fits(&self.terms(size as usize, 1));
        let next = match heap.fit() {
            Fit::Pow2 => 2 * stats.largest_free_block,
            _ => stats.largest_free_block + 1,
        };
        assert!(stats.largest_free_block == 0 || fits(stats.largest_free_block), "{stats:?}");
        assert!((0..24).all(|doublings| !fits(next.max(1) << doublings)), "{stats:?}");
    }

    fn apply(&mut self, call: Call) {
        let heap = self.heap;
        match call {
            Call::Allocate(size) => self.admit(heap.allocate(size), size, &self.terms(size, 1)),
            Call::Owned(size) => self.admit(heap.allocate_owned(size), size, &self.terms(size, 1)),
            Call::Zeroed(size) => {
                let result = heap
                    .allocate_zeroed(size)
                    .inspect(|&offset| Stamped { offset, size, tag: 0 }.verify(heap));
                self.admit(result, size, &self.terms(size, 1));
            }
            Call::Aligned { size, align } => {
                self.admit(heap.allocate_aligned(size, align), size, &self.terms(size, align));
            }
            Call::Burst { size, count } => (0..count).for_each(|_| self.apply(Call::Allocate(size))),
            Call::Resize { pick, size } => {
                self.pick(pick).into_iter().for_each(|start| self.resize(start, size))
            }
            Call::Free { pick, count } => {
                let from = self.pick(pick).unwrap_or(0);
                for start in self.live.range(from..).take(count).map(|it| *it.0).collect::<Vec<_>>() {
                    self.live.remove(&start).unwrap().0.free(heap);
                    self.free_badly(start);
                }
            }
            Call::BadFree { pick, distance } => {
                self.free_badly(self.pick(pick).unwrap_or(self.room.start) + distance);
            }
            Call::Trim => _ = heap.trim().unwrap(),
            Call::Audit => self.audit(),
        }
    }
}

/// `with_heap` lends the handles of a new heap to its argument. The first has the fit that it is given.
fn agrees(with_heap: impl Fn(Fit, &mut dyn FnMut(&[Heap]))) {
    let mut largest_power = 0;
    with_heap(Fit::Pow2, &mut |handles| largest_power = handles[0].max_alloc());
    let cases = std::env::var("MODEL_CASES").map_or(24, |text| text.parse().unwrap());
    for (seed, fit) in (1..).zip(FITS) {
        let rng_seed = RngSeed::Fixed(seed);
        let config = Config { cases, failure_persistence: None, rng_seed, ..Config::default() };
        let verdict = TestRunner::new(config).run(&calls(largest_power), |calls| {
            with_heap(fit, &mut |handles| {
                let mut model = Model::new(&handles[0], largest_power as u64);
                for (pick, call) in &calls {
                    model.heap = &handles[pick % handles.len()];
                    model.apply(call.clone());
                }
                model.audit();
                model.live.into_values().for_each(|(block, _)| block.free(&handles[0]));
                handles.iter().for_each(assert_empty);
            });
            Ok(())
        });
        verdict.unwrap_or_else(|failure| panic!("{fit:?}: {failure}"));
    }
}

/// A heap of the default fit is used alone, and a tight one beside a handle of the default fit.
fn agrees_in_a_memfd(options: &Options) {
    agrees(|fit, test| {
        let heap = options.clone().fit(fit).anonymous().unwrap();
        let other = (fit == Fit::Tight).then(|| reopened(&heap, Fit::Pow2));
        test(&[heap].into_iter().chain(other).collect::<Vec<_>>());
    });
}

#[test]
fn the_smallest_heap() {
    agrees_in_a_memfd(&sized(MIB));
}

#[test]
fn sizes_that_are_no_power_of_two() {
    agrees_in_a_memfd(&sized(MIB + UNIT + 1));
    agrees_in_a_memfd(&sized(5_000_000));
}

#[test]
fn a_heap_with_a_deep_tree() {
    agrees_in_a_memfd(&sized(100 * MIB));
}

#[test]
fn narrowed_block_sizes() {
    agrees_in_a_memfd(sized(MIB).min_alloc(32).max_alloc(1024));
    agrees_in_a_memfd(sized(3 * MIB).min_alloc(4096).max_alloc(128 << 10));
    agrees_in_a_memfd(sized(4 * MIB).min_alloc(128 << 10));
}

#[test]
fn private_memory() {
    agrees(|fit, test| test(&[sized(8 * MIB).fit(fit).private().unwrap()]));
}

#[test]
fn supplied_memory_full_of_leftovers() {
    let pages = Pages::shared(4 * MIB);
    // SAFETY: the pages outlive each heap, which is their only user.
    agrees(|fit, test| unsafe {
        pages.memory().cast::<u8>().write_bytes(0xa5, 4 * MIB);
        test(&[Options::new().fit(fit).creation(Creation::CreateNew).open_memory(pages.memory()).unwrap()]);
    });
}
