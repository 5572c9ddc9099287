//! Each method, and a `vmmopen` region, against a list of the blocks that should be live.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::abi::{self, Discipline};
use crate::line::Site;
use crate::method::WARNING_OUTPUT;
use crate::region::Region;
use crate::shared::{self, Mapped, Release};
use crate::{lifecycle, standard};

const SITE: Site<'static> = Site { file: b"model.c", line: 7 };
const POOL_SIZE: usize = 40;
/// What a segment can grow to in place.
const RESERVE: usize = 24 << 10;

/// A strict discipline: unaligned dirty segments, a budget, and a record of what is out.
#[repr(C)]
struct Source {
    discipline: Discipline,
    budget: usize,
    segments: RefCell<BTreeMap<usize, (usize, Vec<u8>)>>,
}

unsafe extern "C" fn memory(
    _: *const c_void,
    start: usize,
    from: usize,
    to: usize,
    source: *mut Discipline,
) -> usize {
    // SAFETY: the discipline is the start of a `Source`.
    let source = unsafe { &*source.cast::<Source>() };
    let mut segments = source.segments.borrow_mut();
    assert!(to.is_multiple_of(source.discipline.round));
    assert!(from == 0 || segments[&start].0 == from);
    if to > from && segments.values().map(|it| it.0).sum::<usize>() + to - from > source.budget {
        return 0;
    }
    if to == 0 {
        segments.remove(&start);
        return start;
    }
    if let Some((len, _)) = segments.get_mut(&start).filter(|(_, bytes)| to + 3 <= bytes.len()) {
        *len = to;
        return start;
    }
    let mut bytes = vec![0xa5; (to - from).max(RESERVE) + 3];
    let fresh = bytes.as_mut_ptr() as usize + 3;
    if from.is_multiple_of(3) {
        segments.insert(fresh, (to - from, bytes));
        return fresh;
    }
    0
}

#[derive(Clone, Debug)]
enum Step {
    Allocate {
        size: usize,
        align: usize,
    },
    Free(usize),
    Resize {
        which: usize,
        size: usize,
        how: c_int,
    },
    /// An address near a live block, or one that was freed.
    Misuse {
        which: usize,
        delta: isize,
    },
    Compact,
    Clear,
    Repair,
}

fn step() -> impl Strategy<Value = Step> {
    let size =
        || prop_oneof![3 => Just(POOL_SIZE), 6 => 0..200usize, 3 => 0..5000usize, 1 => 0..150_000usize];
    let align = prop_oneof![8 => Just(0), 1 => 0..40usize, 1 => (5..13u32).prop_map(|order| 1 << order)];
    prop_oneof![
        40 => (size(), align).prop_map(|(size, align)| Step::Allocate { size, align }),
        25 => (0..64usize).prop_map(Step::Free),
        20 => (0..8usize, size(), 0..8).prop_map(|(which, size, how)| Step::Resize { which, size: size.max(1), how }),
        10 => (0..64usize, -9..9isize).prop_map(|(which, delta)| Step::Misuse { which, delta: delta * 8 }),
        3 => Just(Step::Compact),
        1 => Just(Step::Clear),
        1 => Just(Step::Repair),
    ]
}

#[derive(Clone, Copy)]
struct Live {
    address: usize,
    size: usize,
    stamp: u8,
}

impl Live {
    fn bytes(self) -> &'static mut [u8] {
        // SAFETY: the block is live, and each slice is dropped before the next is made.
        unsafe { std::slice::from_raw_parts_mut(self.address as *mut u8, self.size) }
    }

    fn holds(self, range: std::ops::Range<usize>, byte: u8) -> bool {
        self.bytes()[range].iter().all(|&it| it == byte)
    }
}

struct Model<'a> {
    region: &'a Region,
    /// Whether a request may fail for lack of memory.
    tight: bool,
    /// Oldest first.
    live: Vec<Live>,
    freed: Vec<usize>,
    /// For `Vmlast`, the one block that can be freed; for `Vmpool`, the size.
    latest: Option<usize>,
    pool_size: Option<usize>,
    /// Blocks that `Vmlast` has moved away from.
    abandoned: usize,
    stamp: u8,
}

impl Model<'_> {
    fn is(&self, method: c_int) -> bool {
        self.region.flags() & method != 0
    }

    fn knows(&self, block: Live) -> bool {
        !self.is(abi::MTLAST) || self.latest == Some(block.address)
    }

    fn index(&self, which: usize) -> Option<usize> {
        Some(self.live.len().checked_sub(1)? - which % self.live.len())
    }

    fn add(&mut self, address: usize, size: usize) {
        assert!(address.is_multiple_of(16));
        assert!(self.live.iter().all(|it| it.address + it.size <= address || address + size <= it.address));
        assert_eq!(self.region.segment(address).unwrap(), self.region.segment(address + size - 1).unwrap());
        assert_eq!(self.region.offset(address + size - 1), Some(size - 1));
        self.stamp = self.stamp % 200 + 1;
        let block = Live { address, size, stamp: self.stamp };
        block.bytes().fill(block.stamp);
        self.live.push(block);
        (self.latest, self.pool_size) = (Some(address), Some(size));
    }

    fn fits_pool(&self, size: usize) -> bool {
        !self.is(abi::MTPOOL) || self.pool_size.is_none_or(|it| it == size)
    }

    fn resize(&mut self, index: usize, size: usize, how: c_int) {
        let (old, may_move) = (self.live[index], how & (abi::RSMOVE | abi::RSCOPY) != 0);
        let Some(address) = self.region.resize(old.address, size, how, SITE) else {
            let shrinks = size <= old.size && self.knows(old);
            return assert!(!self.fits_pool(size) || !shrinks && (self.tight || !may_move));
        };
        assert!(self.fits_pool(size) && (may_move || address == old.address));
        let (new, kept) = (Live { address, size, ..old }, size.min(old.size));
        assert!(address != old.address && how & abi::RSCOPY == 0 || new.holds(0..kept, old.stamp));
        let carried = address == old.address || how & abi::RSCOPY != 0;
        assert!(how & abi::RSZERO == 0 || !self.knows(old) || !carried || new.holds(kept..size, 0));
        self.abandoned += usize::from(self.is(abi::MTLAST) && address != old.address);
        self.live.remove(index);
        self.add(address, size);
    }

    fn apply(&mut self, step: &Step) {
        match *step {
            Step::Allocate { size, align } => match self.region.allocate(size, align, SITE) {
                Some(address) => {
                    assert!(self.fits_pool(size.max(1)) && address.is_multiple_of(align.max(1)));
                    self.add(address, size.max(1));
                }
                None => assert!(self.tight || !self.fits_pool(size.max(1))),
            },
            Step::Free(which) => {
                let Some(index) = self.index(which) else { return };
                let block = self.live[index];
                assert_eq!(self.region.free(block.address, SITE), self.knows(block));
                if self.knows(block) {
                    assert_eq!(self.region.size(block.address), None);
                    self.freed.push(self.live.remove(index).address);
                    self.latest = None;
                }
            }
            Step::Resize { which, size, how } => {
                _ = self.index(which).map(|index| self.resize(index, size, how))
            }
            Step::Misuse { which, delta } => {
                let near = self.index(which).map(|index| self.live[index].address.wrapping_add_signed(delta));
                for address in
                    near.into_iter().chain(self.freed.iter().rev().nth(which % 4).copied()).chain([8, !15])
                {
                    if self.live.iter().all(|it| it.address != address) {
                        assert!(!self.region.free(address, SITE) && self.region.size(address).is_none());
                        assert!(
                            self.is(abi::MTLAST)
                                || self.region.resize(address, 9, abi::RSCOPY, SITE).is_none()
                        );
                    }
                }
            }
            Step::Compact => assert!(self.region.compact()),
            Step::Clear => {
                assert!(self.region.clear());
                self.freed.extend(self.live.drain(..).map(|it| it.address));
                (self.latest, self.pool_size, self.abandoned) = (None, None, 0);
            }
            Step::Repair => {
                if let Some(mut guard) = self.region.lock().and_then(|lock| lock.acquire()) {
                    guard.inherited = true;
                    guard.mend_if_inherited();
                }
            }
        }
    }

    fn verify(&self) {
        for &block in &self.live {
            assert!(block.holds(0..block.size.min(64), block.stamp));
            assert!(block.holds(block.size.saturating_sub(64)..block.size, block.stamp));
            match self.region.is_mapped {
                true => assert!(self.region.size(block.address).unwrap() >= block.size),
                false => assert_eq!(self.region.size(block.address), self.knows(block).then_some(block.size)),
            }
        }
        let stat = self.region.stat().unwrap();
        assert_eq!(stat.n_busy as usize, self.live.len() + self.abandoned);
        let bytes: usize = self.live.iter().map(|it| it.size).sum();
        assert!(stat.s_busy == bytes || stat.s_busy > bytes && (self.region.is_mapped || self.abandoned > 0));
        assert!(stat.s_busy + stat.s_free <= stat.extent);
    }
}

fn exercise(region: &Region, tight: bool, steps: &[Step]) {
    WARNING_OUTPUT.store(-1, Relaxed);
    let mut model = Model {
        region,
        tight,
        live: vec![],
        freed: vec![],
        latest: None,
        pool_size: None,
        abandoned: 0,
        stamp: 0,
    };
    if model.is(abi::MTPOOL) {
        model.apply(&Step::Allocate { size: POOL_SIZE, align: 0 });
    }
    for step in steps {
        model.apply(step);
        model.verify();
    }
    assert_eq!(region.check(), Some(0));
    if !model.is(abi::MTLAST) && !region.is_mapped {
        assert!(model.live.iter().all(|it| region.free(it.address, SITE)) && region.compact());
        let stat = region.stat().unwrap();
        assert_eq!((stat.n_busy, stat.n_free, stat.n_seg), (0, 1, 1), "everything merges and goes back");
    }
}

fn runner(cases: u32) -> TestRunner {
    TestRunner::new(Config {
        cases,
        rng_seed: RngSeed::Fixed(9),
        failure_persistence: None,
        ..Config::default()
    })
}

fn against_model(method: c_int) {
    let round = prop_oneof![Just(1usize), Just(64), Just(1000), Just(10 << 10)];
    let cases = (prop::collection::vec(step(), 0..200), round, 0..4u8);
    let outcome = runner(300).run(&cases, |(steps, round, kind)| {
        let discipline = Discipline { memoryf: Some(memory), exceptf: None, round, size: 0 };
        let budget = if kind == 0 { 50 << 10 } else { usize::MAX };
        let mut source = Source { discipline, budget, segments: RefCell::default() };
        let discipline = match kind {
            2 => standard::system_discipline(),
            3 => standard::heap_discipline(),
            _ => (&raw mut source).cast(),
        };
        // SAFETY: the discipline outlives the region, which is not used after it is closed.
        unsafe {
            let region = lifecycle::open(discipline, method, 0).unwrap();
            exercise(&*region, kind == 0, &steps);
            assert!(lifecycle::close(region));
        }
        assert!(source.segments.borrow().is_empty());
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn best() {
    against_model(abi::MTBEST);
}

#[test]
fn last() {
    against_model(abi::MTLAST);
}

#[test]
fn pool() {
    against_model(abi::MTPOOL);
}

#[test]
fn debug() {
    against_model(abi::MTDEBUG);
}

#[test]
fn profile() {
    against_model(abi::MTPROFILE);
}

#[test]
fn mapped() {
    let folder = test_support::memory_scratch();
    let outcome = runner(30).run(&prop::collection::vec(step(), 0..150), |steps| {
        let region = shared::open(&folder.path().join("region"), -1, 16 << 20).unwrap();
        // SAFETY: the region is not used after it is closed.
        unsafe {
            exercise(&*region, false, &steps);
            Mapped::of(&*region).unwrap().release_on_close(Release::Remove);
            assert!(shared::close(region));
        }
        Ok(())
    });
    outcome.unwrap();
}
