//! The table of roots, with records of a key and two words that belong together.

use crate::core::Error;
use crate::machine::{model, race};
use crate::rig::memory::Memory;
use crate::rig::trap::cut_short;
use crate::services::NoStamps;

#[path = "../../src/services/roots/table.rs"]
mod shipped;
use shipped::Change;

type Record = [u32; 3];
type Table<'a> = shipped::Table<'a, NoStamps, 3>;

/// Runs `scenario` on a table with one spare record, so that writers take each other's drafts.
fn with_table(limit: u32, entries: &[(u32, u32)], scenario: impl FnOnce(&Table)) {
    let memory = Memory::new(shipped::bytes(limit + 1, 3), shipped::bytes(limit + 1, 3));
    let table = Table { stamps: NoStamps, region: &memory.region(), records: limit + 1, limit };
    entries.iter().for_each(|&(key, value)| _ = set(&table, key, value).unwrap());
    scenario(&table);
    assert!(table.is_sound());
}

fn value(record: Record) -> u32 {
    assert_eq!(record[1], record[2], "a torn record");
    record[1]
}

fn change(
    table: &Table,
    key: u32,
    decide: impl Fn(Option<u32>) -> Change<Record>,
) -> Result<Option<u32>, Error> {
    table.update(&[key], |old| decide(old.copied().map(value)), shipped::plainly).map(|old| old.map(value))
}

fn set(table: &Table, key: u32, new: u32) -> Result<Option<u32>, Error> {
    change(table, key, |_| Change::Put([key, new, new]))
}

fn entries(table: &Table) -> Vec<(u32, u32)> {
    let mut entries: Vec<_> = table.snapshot().into_iter().map(|record| (record[0], value(record))).collect();
    entries.sort_unstable();
    entries
}

#[test]
fn racing_creators_agree() {
    model(2, || {
        with_table(2, &[], |table| {
            let create = |new| {
                let decide = |old: Option<u32>| old.map_or(Change::Put([1, new, new]), |_| Change::Keep);
                change(table, 1, decide).unwrap().unwrap_or(new)
            };
            let (first, second) = race(|| create(10), || create(20));
            assert_eq!((first, entries(table)), (second, vec![(1, second)]));
        })
    });
}

#[test]
fn a_writer_whose_draft_is_taken_spoils_nothing() {
    model(2, || {
        with_table(1, &[(1, 5)], |table| {
            let olds = race(|| set(table, 1, 10).unwrap(), || set(table, 1, 20).unwrap());
            let outcome = (olds.0.unwrap(), olds.1.unwrap(), entries(table)[0].1);
            assert!(matches!(outcome, (5, 10, 20) | (20, 5, 10)), "{outcome:?}");
        })
    });
}

#[test]
fn the_last_place_goes_to_one_name() {
    model(2, || {
        with_table(1, &[], |table| match race(|| set(table, 1, 10), || set(table, 2, 20)) {
            (Ok(None), Err(Error::TooManyRoots)) => assert_eq!(entries(table), [(1, 10)]),
            (Err(Error::TooManyRoots), Ok(None)) => assert_eq!(entries(table), [(2, 20)]),
            outcome => panic!("{outcome:?}"),
        })
    });
}

#[test]
fn readers_never_miss_a_name_that_moves() {
    for listing in [false, true] {
        model(2, move || {
            with_table(1, &[(1, 4), (1, 5)], |table| {
                let read = || if listing { entries(table)[0].1 } else { value(table.get(&[1]).unwrap()) };
                let (seen, _) = race(read, || [6, 7].map(|new| set(table, 1, new)));
                assert!((5..=7).contains(&seen));
            })
        });
    }
}

/// The reader may find the other name's hash in the record, and must then see that the head has moved.
#[test]
fn a_reader_finds_a_name_whose_record_passes_to_another() {
    model(2, || {
        with_table(2, &[(1, 4), (1, 5)], |table| {
            let (seen, _) = race(|| table.get(&[1]).map(value), || (set(table, 1, 6), set(table, 2, 7)));
            assert!(matches!(seen, Some(5 | 6)), "{seen:?}");
        })
    });
}

/// The slow writer sets out to copy the news that name 2 is live, which is stale once that is removed.
#[test]
fn a_slow_helper_revives_no_name() {
    model(2, || {
        with_table(2, &[(1, 5), (2, 6)], |table| {
            let remove = |key| change(table, key, |_| Change::Remove).unwrap();
            let removed = race(|| remove(1), || [2, 1].map(remove));
            assert!(
                matches!(removed, (Some(5), [Some(6), None]) | (None, [Some(6), Some(5)])),
                "{removed:?}"
            );
            assert_eq!(entries(table), []);
        })
    });
}

#[test]
fn a_removal_and_a_change_have_an_order() {
    model(2, || {
        with_table(1, &[(1, 5)], |table| {
            match race(|| change(table, 1, |_| Change::Remove).unwrap(), || set(table, 1, 6).unwrap()) {
                (Some(5), None) => assert_eq!(entries(table), [(1, 6)]),
                (Some(6), Some(5)) => assert_eq!(entries(table), []),
                outcome => panic!("{outcome:?}"),
            }
        })
    });
}

#[test]
fn writers_killed_before_any_write_exhaust_nothing() {
    with_table(2, &[(1, 0), (2, 0)], |table| {
        let mut kills = 0;
        for (writes, new) in (0..10).cycle().zip(1..=100) {
            let before = entries(table);
            match cut_short(writes, || _ = set(table, 1, new).unwrap()) {
                true => {
                    assert_eq!(entries(table), before);
                    kills += 1;
                }
                false => assert_eq!(entries(table), [(1, new), (2, 0)]),
            }
        }
        assert!((50..100).contains(&kills), "{kills}");
    });
}
