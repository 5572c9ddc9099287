//! Random sequences of calls, against a model that only knows which blocks are live.

use std::collections::BTreeMap;
use std::ops::Range;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use shm_alloc::{Error, Heap, Offset, Options};

use crate::support::kernel::Pages;
use crate::support::{MIB, Stamped, UNIT, assert_empty, sized};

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

fn calls(max_alloc: usize) -> impl Strategy<Value = Vec<Call>> {
    let top = max_alloc.min(2 * MIB).ilog2() + 1;
    // Powers of two and their neighbours are the edges.
    let size = || {
        (0..=top).prop_flat_map(|order| {
            let power = 1usize << order;
            prop_oneof![0..=power, power - 1..=power + 1]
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
    prop::collection::vec(call, 1..150)
}

struct Model<'heap> {
    heap: &'heap Heap,
    /// The offsets that blocks may take.
    room: Range<u64>,
    /// By offset: each block and the power of two that it takes.
    live: BTreeMap<u64, (Stamped, u64)>,
    stamps: u64,
}

impl<'heap> Model<'heap> {
    fn new(heap: &'heap Heap) -> Self {
        let start = heap.areas().next().unwrap().offset.get();
        let room = start..start + heap.stats().free_bytes;
        assert!(room.end - room.start + 2 * UNIT as u64 > heap.capacity());
        Self { heap, room, live: BTreeMap::new(), stamps: 0 }
    }

    fn rounded(&self, size: usize) -> u64 {
        size.max(self.heap.min_alloc()).next_power_of_two() as u64
    }

    fn block_at(&self, offset: u64) -> Option<u64> {
        self.live
            .range(..=offset)
            .next_back()
            .filter(|&(start, (_, len))| offset < start + len)
            .map(|it| *it.0)
    }

    /// Whether a block of `len` has a place: an empty aligned run, or a unit of its like with a gap.
    fn fits(&self, len: u64) -> bool {
        let step = len.max(UNIT as u64);
        let starts = (self.room.start.next_multiple_of(step)..=self.room.end - step).step_by(step as usize);
        starts.filter(|&start| self.block_at(start).is_none_or(|block| block == start)).any(|start| {
            let inside = || self.live.range(start..start + step).map(|(_, (_, len))| *len);
            inside().all(|other| other == len) && (inside().count() as u64) < step / len
        })
    }

    fn refused(&self, error: Error, len: u64) {
        if len > self.heap.max_alloc() as u64 {
            assert_eq!(error, Error::TooLarge);
        } else {
            assert_eq!(error, Error::OutOfMemory);
            assert!(!self.fits(len), "out of memory, though {len} bytes fit");
        }
    }

    fn admit(&mut self, result: Result<Offset, Error>, size: usize, len: u64) {
        let offset = match result {
            Ok(offset) => offset,
            Err(error) => return self.refused(error, len),
        };
        let start = offset.get();
        assert!(len <= self.heap.max_alloc() as u64 && start.is_multiple_of(len));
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
        let (old, old_len) = &self.live[&start];
        // SAFETY: the model is the block's only user.
        match unsafe { self.heap.reallocate(old.offset, size) } {
            Ok(offset) => {
                Stamped { offset, size: size.min(old.size), tag: old.tag }.verify(self.heap);
                let len = if offset == old.offset { *old_len } else { self.rounded(size) };
                // It stays too large only where there is no room to move.
                assert!(len == self.rounded(size) || !self.fits(self.rounded(size)));
                self.live.remove(&start);
                self.admit(Ok(offset), size, len);
            }
            Err(error) => self.refused(error, self.rounded(size)),
        }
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
        self.heap.check().unwrap();
        let expected: Vec<_> = self.live.iter().map(|(&start, &(_, len))| (start, len)).collect();
        assert_eq!(
            self.heap.blocks().map(|block| (block.offset.get(), block.size)).collect::<Vec<_>>(),
            expected
        );
        let (stats, live) = (self.heap.stats(), expected.iter().map(|block| block.1).sum::<u64>());
        assert_eq!((stats.live_blocks, stats.live_bytes), (expected.len() as u64, live));
        assert_eq!((stats.free_bytes, stats.lost_bytes), (self.room.end - self.room.start - live, 0));
        for order in &stats.orders {
            let count = expected.iter().filter(|block| block.1 == order.block_size).count();
            assert_eq!(order.live_blocks, count as u64);
        }
        let sizes = (self.heap.min_alloc().ilog2()..=self.heap.max_alloc().ilog2()).map(|order| 1 << order);
        assert_eq!(stats.largest_free_block, sizes.rev().find(|&len| self.fits(len)).unwrap_or(0));
    }

    fn apply(&mut self, call: Call) {
        let heap = self.heap;
        match call {
            Call::Allocate(size) => self.admit(heap.allocate(size), size, self.rounded(size)),
            Call::Owned(size) => self.admit(heap.allocate_owned(size), size, self.rounded(size)),
            Call::Zeroed(size) => {
                let result = heap
                    .allocate_zeroed(size)
                    .inspect(|&offset| Stamped { offset, size, tag: 0 }.verify(heap));
                self.admit(result, size, self.rounded(size));
            }
            Call::Aligned { size, align } => {
                self.admit(heap.allocate_aligned(size, align), size, self.rounded(size.max(align)));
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

/// `with_heap` lends a new heap to its argument.
fn agrees(with_heap: impl Fn(&mut dyn FnMut(&Heap))) {
    let mut max_alloc = 0;
    with_heap(&mut |heap| max_alloc = heap.max_alloc());
    let config =
        Config { cases: 48, failure_persistence: None, rng_seed: RngSeed::Fixed(1), ..Config::default() };
    let verdict = TestRunner::new(config).run(&calls(max_alloc), |calls| {
        with_heap(&mut |heap| {
            let mut model = Model::new(heap);
            calls.iter().for_each(|call| model.apply(call.clone()));
            model.audit();
            model.live.into_values().for_each(|(block, _)| block.free(heap));
            assert_empty(heap);
        });
        Ok(())
    });
    verdict.unwrap_or_else(|failure| panic!("{failure}"));
}

fn agrees_in_a_memfd(options: &Options) {
    agrees(|test| test(&options.anonymous().unwrap()));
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
    agrees(|test| test(&sized(8 * MIB).private().unwrap()));
}

#[test]
fn supplied_memory_full_of_leftovers() {
    let pages = Pages::shared(4 * MIB);
    // SAFETY: the pages outlive each heap, which is their only user.
    agrees(|test| unsafe {
        pages.memory().cast::<u8>().write_bytes(0xa5, 4 * MIB);
        test(&Options::new().creation(shm_alloc::Creation::CreateNew).open_memory(pages.memory()).unwrap());
    });
}
