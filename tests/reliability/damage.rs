//! Damaged metadata: nothing crashes or hangs, and `check` names the fault.

use std::fs::File;
use std::os::unix::fs::FileExt;

use proptest::prelude::any;
use proptest::test_runner::{Config, RngSeed, TestCaseError, TestRunner};
use shm_alloc::{Block, Heap, Options};
use test_support::Child;

use crate::specimen::{Specimen, Wound, examine, read_word};

#[test]
fn seeded_damage_crashes_and_hangs_nothing() {
    Child::isolated(|| {
        let specimen = Specimen::grow();
        assert!(examine(&specimen.copy()));
        let defaults = Config::default();
        let config = Config {
            // `PROPTEST_CASES` scales this, and `PROPTEST_RNG_SEED` replaces the seed.
            cases: 4 * defaults.cases,
            rng_seed: if defaults.rng_seed == RngSeed::Random {
                RngSeed::Fixed(1)
            } else {
                defaults.rng_seed
            },
            failure_persistence: None,
            ..defaults
        };
        let survives = |wounds: Vec<Wound>| {
            let file = specimen.copy();
            wounds.into_iter().for_each(|wound| specimen.wound(&file, wound));
            // In a child, so that a signal is a failure that can be shrunk.
            let status = Child::fork(|| _ = examine(&file)).wait();
            if status.success() { Ok(()) } else { Err(TestCaseError::fail(status.to_string())) }
        };
        TestRunner::new(config).run(&proptest::collection::vec(any::<Wound>(), 1..12), survives).unwrap();
    });
}

/// Where the specimen's tables start, by docs/format.md: it has 256 units of offsets, 2,048
/// process records, 18 thread caches and three levels of nodes.
mod table {
    pub const CACHES: u64 = 8 << 16;
    pub const LEAVES: u64 = 12 << 16;
    pub const ROOT: u64 = 14 << 16;
    pub const UNITS: u64 = 15 << 16;
    pub const COARSE_MARKS: u64 = 16 << 16;
    pub const COARSE_BITMAPS: u64 = 20 << 16;
    pub const OWNERS: u64 = 39 << 16;
}

fn read(file: &File) -> Heap {
    Options::new().read_only(true).open_fd(file).unwrap()
}

#[test]
fn check_names_each_kind_of_fault() {
    Child::isolated(|| {
        let specimen = Specimen::grow();
        let sound = specimen.copy();
        let find = |size: u64, owned: bool| {
            let matches = |block: &Block| block.size == size && block.owner.is_some() == owned;
            read(&sound).blocks().find(matches).unwrap().offset.get()
        };
        let (small, owned, large) = (find(1024, false), find(1024, true), find(1 << 17, false));
        let unit = |offset: u64| table::UNITS + (offset >> 16) * 64;
        let index = |offset: u64| offset % (1 << 16) / 1024;
        let (leaf, bitmap) =
            (table::LEAVES + (large >> 19) * 64, table::COARSE_BITMAPS + (small >> 16) * 128);
        // The first thread cache's bin of 1,024-byte blocks: its top, and the newest block in it.
        let top = table::CACHES + 10 * 8;
        let newest = table::CACHES + 8 * read_word(&sound, top);
        let word = |at: u64| read_word(&sound, at);
        let long = |value: u64| value.to_ne_bytes().to_vec();

        let cases = [
            (64, long(1 << 40), "frontier is out of range"),
            (200, long(1 << 20), "process count"),
            (208, long(19), "thread cache count"),
            (136, long(77), "auditor is unknown"),
            (512 + 8, long(0x1ff_ffff), "free stack"),
            (table::ROOT, long(0), "tree node"),
            (leaf, long(word(leaf) | 0xff00), "tree node is malformed"),
            (leaf, long(word(leaf) & !(1 << ((large >> 16) % 8))), "in use but free in the tree"),
            (unit(large) + 8, long(39), "impossible size"),
            (unit(large + (1 << 16)) + 8, long(16), "two blocks overlap"),
            (unit(large) + 8, long(word(unit(large) + 8) | 1 << 8), "large block counts blocks"),
            (unit(large) + 4, vec![0; 4], "length is out of range"),
            (unit(large) + 2, vec![0], "not backed"),
            (unit(large) + 2, vec![17], "record of its backing"),
            (unit(small) + 8, long(word(unit(small) + 8) | 0xff00), "counts more free blocks"),
            (table::COARSE_MARKS + small / 64 + 1, vec![10], "mark does not match"),
            (bitmap, long(word(bitmap) | 1 << index(small)), "both live and free"),
            (table::OWNERS + (owned >> 16) * 8192 + 2 * index(owned), vec![0; 2], "has no owner"),
            (table::CACHES + 524, vec![77; 4], "thread cache's process is unknown"),
            (top, long(1 << 20), "top of a thread cache's bin"),
            (newest, long(small), "both live and cached"),
            (newest, long(1 << 40), "does not exist"),
            (newest, long(word(newest - 8)), "cached twice"),
        ];
        for (at, bytes, fault) in cases {
            let file = specimen.copy();
            let heap = read(&file);
            heap.check().unwrap();
            file.write_all_at(&bytes, at).unwrap();
            let message = heap.check().expect_err(fault).to_string();
            assert!(message.contains(fault), "{message:?} does not say {fault:?}");
            assert!(!examine(&file));
        }
    });
}
