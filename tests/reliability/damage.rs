//! Damaged metadata: nothing crashes or hangs, and `check` names the fault.

use std::fs::File;
use std::os::unix::fs::FileExt;

use proptest::prelude::any;
use proptest::test_runner::{Config, RngSeed, TestCaseError, TestRunner};
use shm_alloc::{Block, Heap, Options, ShmArc, ShmBox};
use test_support::Child;

use crate::specimen::{Specimen, Wound, examine, read_word};

#[test]
fn seeded_damage_crashes_and_hangs_nothing() {
    wound_at_random(Specimen::grow, 4);
}

#[test]
fn seeded_damage_to_format_1_crashes_and_hangs_nothing() {
    if cfg!(target_endian = "big") {
        return test_support::skip("the fixtures are little-endian");
    }
    wound_at_random(Specimen::of_format_1, 1);
}

#[test]
fn seeded_damage_to_the_structures_crashes_and_hangs_nothing() {
    if cfg!(target_endian = "big") {
        return test_support::skip("the fixtures are little-endian");
    }
    wound_at_random(Specimen::of_objects, 2);
}

/// Such words are where sums overflow, and random wounds seldom make the one that matters.
#[test]
#[ignore = "long"]
fn no_word_of_the_structures_crashes_anything_if_it_is_all_ones() {
    if cfg!(target_endian = "big") {
        return test_support::skip("the fixtures are little-endian");
    }
    Child::isolated(|| {
        let specimen = Specimen::of_objects();
        let sound = specimen.copy();
        let (heap, mut seen) = (read(&sound), std::collections::HashMap::new());
        let data = (heap.base().addr().get() - heap.mapping().addr().get()) as u64;
        let some = heap.blocks_with_holders().filter(|(block, holder)| {
            *seen.entry((block.size, holder.clone())).and_modify(|count| *count += 1).or_insert(1) <= 3
        });
        let starts = some.flat_map(|(block, _)| {
            (0..block.size.min(160)).step_by(8).map(move |at| block.offset.get() + at)
        });
        let mut crashes = Vec::new();
        for at in Vec::from_iter(starts.map(|offset| data + offset)) {
            let file = specimen.copy();
            file.write_all_at(&[0xff; 8], at).unwrap();
            crashes.extend((!Child::fork(|| _ = examine(&file)).wait().success()).then_some(at));
        }
        assert!(crashes.is_empty(), "{crashes:x?}");
    });
}

fn wound_at_random(specimen: fn() -> Specimen, scale: u32) {
    Child::isolated(|| {
        let specimen = specimen();
        assert!(examine(&specimen.copy()));
        let defaults = Config::default();
        let config = Config {
            // `PROPTEST_CASES` scales this, and `PROPTEST_RNG_SEED` replaces the seed.
            cases: scale * defaults.cases,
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
/// process records, 216 KiB of thread caches and three levels of nodes.
mod table {
    pub const CACHES: u64 = 8 << 16;
    pub const LEAVES: u64 = 12 << 16;
    pub const ROOT: u64 = 14 << 16;
    pub const UNITS: u64 = 15 << 16;
    pub const COARSE_MARKS: u64 = 16 << 16;
    pub const OWNERS: u64 = 39 << 16;
}

/// The position that docs/format.md gives the field of a thread cache whose description starts with `words`.
fn cache_field(words: &str) -> u64 {
    let (_, section) = include_str!("../../docs/format.md").split_once("## Thread caches").unwrap();
    let (position, _) = section.lines().find_map(|line| line.split_once(&format!(" | {words}"))).unwrap();
    table::CACHES + position.replace(['|', ' ', ','], "").parse::<u64>().unwrap()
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
        let (run, leaf) = (find(3 << 16, false), table::LEAVES + (large >> 19) * 64);
        let word = |at: u64| read_word(&sound, at);
        // The first thread cache's bin of 1,024-byte blocks: its floor and top, and the newest block in it.
        let bin = cache_field("The bins") + 10 * 8;
        let newest = cache_field("The slots") + 8 * ((word(bin) >> 32) - 1);
        let long = |value: u64| value.to_ne_bytes().to_vec();

        let cases = [
            (64, long(1 << 40), "frontier is out of range"),
            (176, long(1025), "intent count"),
            (200, long(1 << 20), "process count"),
            (208, long(1 << 10), "thread cache count"),
            (768 + 8, long(0xff_ffff), "free stack"),
            (4096 + 1664 * 8, long(77), "intent's process is unknown"),
            (table::ROOT, long(0), "tree node"),
            (leaf, long(word(leaf) | 0xff00), "tree node is malformed"),
            (leaf, long(word(leaf) & !(1 << ((large >> 16) % 8))), "in use but free in the tree"),
            (unit(large) + 8, long(39), "impossible size"),
            (unit(large + (1 << 16)) + 8, long(16), "two blocks overlap"),
            (unit(run + (1 << 16)) + 8, long(0), "does not name the block"),
            (unit(large) + 8, long(word(unit(large) + 8) | 77 << 8), "holder is unknown"),
            (unit(large) + 8, long(17), "length is out of range"),
            (unit(large) + 2, vec![0], "not backed"),
            (unit(large) + 2, vec![17], "record of its backing"),
            (unit(small) + 1, vec![0], "marks are not backed"),
            (table::COARSE_MARKS + small / 64 + 1, vec![0xc0], "mark does not match"),
            (table::OWNERS + owned / 16 * 2, vec![0; 2], "has no owner"),
            (cache_field("Id of the process"), vec![77; 4], "thread cache's process is unknown"),
            (bin + 4, vec![77; 4], "top of a thread cache's bin"),
            (newest, long(small), "both live and cached"),
            (table::COARSE_MARKS + word(newest) / 64, vec![0], "both cached and free"),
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

/// A sweep that was stopped may still look for a dead process's id at any place in the table.
#[test]
fn the_owner_entries_of_a_shared_value_are_no_ids() {
    let heap = Options::new().size(crate::specimen::CAPACITY).anonymous().unwrap();
    let value = ShmArc::from_box(ShmBox::from_slice(&heap, &[0u8; 5000]).unwrap()).unwrap();
    let file = File::from(heap.fd().unwrap().try_clone_to_owned().unwrap());
    let entries = read_word(&file, table::OWNERS + heap.offset_of(&*value).get() / 16 * 2);
    let entries =
        entries.to_ne_bytes().as_chunks().0.iter().map(|&pair| u16::from_ne_bytes(pair)).collect::<Vec<_>>();
    assert!(entries[0] == 0xfffe && entries.iter().all(|entry| entry & 0x7fff > 16_384), "{entries:x?}");
}

#[test]
fn a_heap_of_format_1_whose_blocks_are_in_doubt_is_not_upgraded() {
    if cfg!(target_endian = "big") {
        return test_support::skip("the fixtures are little-endian");
    }
    Child::isolated(|| {
        // This one has 128 units of offsets, and 192 KiB of thread caches.
        let (units, coarse_marks, specimen) = (14 << 16, 15 << 16, Specimen::of_format_1());
        let small = read(&specimen.copy()).blocks().find(|block| block.size == 256).unwrap().offset.get();
        let unit = units + (small >> 16) * 64;
        for (at, byte, fault) in [
            (64, 1, "frontier"),
            (unit + 8, 45, "impossible size"),
            (unit + 1, 0, "marks are not backed"),
            (coarse_marks + small / 64, 9, "mark does not match"),
        ] {
            let file = specimen.copy();
            file.write_all_at(&[byte], at).unwrap();
            for read_only in [true, false] {
                let message = Options::new().read_only(read_only).open_fd(&file).unwrap_err().to_string();
                assert!(message.contains(fault), "{message:?} does not say {fault:?}");
            }
            assert_eq!(read_word(&file, 8), 1);
        }
    });
}
