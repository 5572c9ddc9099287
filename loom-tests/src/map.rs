//! The map, on a whole heap. Two threads' calls must look as if they ran in some order, one at a time.
//!
//! A key is one byte, which is also the top of its hash, and all tags are equal. A bucket has two entries.

use std::cell::Cell;
use std::collections::BTreeMap;

use crate::machine::{long_model, race};
use crate::rig::client::Client;
use crate::rig::platform::Mock;
use crate::services::map::entry::{NEVER, OVERHEAD, Source};
use crate::services::map::table::{BYTES, Expected, Surroundings, Table};
use crate::shape::URGENT_BYTES;
use crate::sharing::with_block;
use crate::sharing_kills::at_every_kill;
use crate::sync::Ordering::Relaxed;

struct Plain;

impl Surroundings for Plain {
    fn hash(&self, key: &[u8]) -> u64 {
        u64::from(key[0]) << 56
    }

    fn now(&self) -> u64 {
        100
    }
}

// They share the root's first slot. A branch parts the first from the other two.
const A: u8 = 0x00;
const B: u8 = 0x40;
const C: u8 = 0x60;
/// A value that is stored as a shared one.
const LONG: i64 = 99;

#[derive(Clone, Copy, Debug)]
enum Call {
    Get(u8),
    Put(u8, i64),
    PutIfAbsent(u8, i64),
    Swap(u8, i64, i64),
    Add(u8),
    Remove(u8),
}
use Call::{Add, Get, Put, PutIfAbsent, Remove, Swap};

fn table(client: &Client, block: u64) -> Table<'_, Mock, Plain> {
    // SAFETY: the block has room for a map, and the world keeps its memory.
    let header = unsafe { client.world.memory.region().place(client.world.layout.data + block).get(0) };
    Table::new(client.context(), header, block, Plain)
}

fn bytes(value: i64) -> Vec<u8> {
    value.to_ne_bytes().repeat(if value == LONG { URGENT_BYTES as usize / 8 } else { 1 })
}

fn number(bytes: &[u8]) -> i64 {
    i64::from_ne_bytes(bytes[..8].try_into().unwrap())
}

impl Call {
    fn on(self, map: &Table<'_, Mock, Plain>) -> Option<i64> {
        let put = |key, expected, value| {
            map.put(&[key], expected, Source::Bytes(&bytes(value)), NEVER).unwrap().then_some(1)
        };
        match self {
            Get(key) => map.look(&[key], |leaf, found| leaf.with_value(found.entry, number)).unwrap(),
            Put(key, value) => put(key, Expected::Anything, value),
            PutIfAbsent(key, value) => put(key, Expected::Nothing, value),
            Swap(key, old, new) => put(key, Expected::Value(&bytes(old)), new),
            Add(key) => Some(map.add(&[key], 1, NEVER).unwrap()),
            Remove(key) => map.remove(&[key], Expected::Anything).unwrap().then_some(1),
        }
    }

    fn alone(self, map: &mut BTreeMap<u8, i64>) -> Option<i64> {
        match self {
            Get(key) => map.get(&key).copied(),
            Put(key, value) => (map.insert(key, value), Some(1)).1,
            PutIfAbsent(key, value) => (!map.contains_key(&key)).then(|| Put(key, value).alone(map))?,
            Swap(key, old, new) => (map.get(&key) == Some(&old)).then(|| Put(key, new).alone(map))?,
            Add(key) => Some(*map.entry(key).and_modify(|value| *value += 1).or_insert(1)),
            Remove(key) => map.remove(&key).map(|_| 1),
        }
    }
}

/// The entries, whose totals must be right.
fn contents(map: &Table<'_, Mock, Plain>) -> BTreeMap<u8, i64> {
    let (mut all, mut from) = (Vec::new(), Some(0));
    while let Some(start) = from {
        let mut batch = Vec::new();
        from = map
            .read_leaf(start, &mut batch, |leaf, entry| Ok((entry.key[0], leaf.with_value(entry, number)?)))
            .unwrap();
        all.extend(batch);
    }
    let charges = all.iter().map(|&(_, value)| 1 + bytes(value).len() as u64 + OVERHEAD).sum();
    assert_eq!((map.count().unwrap(), map.totals().bytes), (all.len() as u64, charges));
    let distinct = BTreeMap::from_iter(all.iter().copied());
    assert_eq!(distinct.len(), all.len(), "a key is there twice");
    distinct
}

type Outcome = ([Vec<Option<i64>>; 2], BTreeMap<u8, i64>);

/// What each order of the two threads' calls gives.
fn serial_outcomes(so_far: Outcome, calls: [&[Call]; 2]) -> Vec<Outcome> {
    let step = |thread: usize| {
        let ((mut results, mut map), mut rest) = (so_far.clone(), calls);
        results[thread].push(rest[thread].split_off_first()?.alone(&mut map));
        Some(serial_outcomes((results, map), rest))
    };
    if calls.concat().is_empty() { vec![so_far] } else { (0..2).filter_map(step).flatten().collect() }
}

fn is_linearizable(preemptions: usize, before: &'static [Call], calls: [&'static [Call]; 2]) {
    long_model(preemptions, move || {
        with_block(BYTES, |one, other, block| {
            let (maps, mut start) = ([one, other].map(|client| table(client, block)), BTreeMap::new());
            before.iter().for_each(|call| assert_eq!(call.on(&maps[0]), call.alone(&mut start)));
            // Flushing at once frees whatever no hazard protects.
            let run = |thread: usize, client: &Client| {
                let results = calls[thread].iter().map(|call| call.on(&maps[thread])).collect();
                client.core.sharing().flush_all(client.caller());
                results
            };
            let outcome = (race(|| run(0, one), || run(1, other)).into(), contents(&maps[0]));
            assert!(serial_outcomes((Default::default(), start), calls).contains(&outcome), "{outcome:?}");
            maps[0].dismantle().unwrap();
        })
    });
}

#[test]
fn one_of_two_inserts_of_a_key_wins() {
    is_linearizable(1, &[Put(B, 1)], [&[PutIfAbsent(A, 1)], &[PutIfAbsent(A, 2), Get(A)]]);
}

#[test]
fn no_add_is_lost() {
    is_linearizable(1, &[Put(A, 5), Put(B, 1)], [&[Add(A)], &[Add(A)]]);
}

#[test]
fn a_reader_beside_a_split_finds_its_key() {
    is_linearizable(1, &[Put(A, 1), Put(B, 2)], [&[Get(B), Get(C)], &[Put(C, 3)]]);
}

#[test]
fn a_removal_beside_a_split_stays() {
    is_linearizable(1, &[Put(A, 1), Put(B, 2)], [&[Remove(B)], &[Put(C, 3)]]);
}

#[test]
#[ignore = "long"]
fn a_reader_of_a_long_value_sees_the_old_or_the_new() {
    is_linearizable(1, &[Put(A, LONG), Put(B, 2)], [&[Get(A)], &[Swap(A, LONG, 3), Put(B, LONG)]]);
}

#[test]
#[ignore = "long"]
fn a_block_that_comes_back_with_another_key_fools_nobody() {
    is_linearizable(1, &[Put(A, LONG)], [&[PutIfAbsent(B, 1)], &[Remove(A), PutIfAbsent(B, LONG)]]);
}

#[test]
#[ignore = "long"]
fn two_writers_in_one_bucket() {
    is_linearizable(1, &[Put(A, 1), Put(B, 2)], [&[Remove(A)], &[Swap(B, 2, 3)]]);
}

#[test]
fn racing_puts_leave_a_cache_within_its_budget() {
    long_model(1, || {
        with_block(BYTES, |one, other, block| {
            let maps = [one, other].map(|client| table(client, block));
            maps[0].header.budget.store(2 * (9 + OVERHEAD), Relaxed);
            Put(A, 1).on(&maps[0]);
            race(|| Put(B, 2).on(&maps[0]), || Put(C, 3).on(&maps[1]));
            let left = contents(&maps[0]).len() as u64;
            assert!((1..=2).contains(&left) && left + maps[0].totals().evictions == 3);
            maps[0].dismantle().unwrap();
        })
    });
}

#[test]
fn a_kill_leaves_the_old_value_or_the_new_and_exact_totals() {
    for call in [Put(C, 3), Put(A, LONG), Remove(A)] {
        at_every_kill(BYTES, |survivor, victim, block, kill| {
            let (map, mut old) = (table(survivor, block), BTreeMap::new());
            [Put(A, LONG), Put(B, 2)].iter().for_each(|call| assert_eq!(call.on(&map), call.alone(&mut old)));
            kill(&|| _ = call.on(&table(victim, block)));
            assert_eq!(Add(B).on(&map), Add(B).alone(&mut old));
            let (found, mut new) = (contents(&map), old.clone());
            call.alone(&mut new);
            assert!(found == old || found == new, "{found:?}");
            map.dismantle().unwrap();
        });
    }
}

/// An expiry loses its lowest bits.
const TICK: u64 = 16;

/// A clock at whose first reading something else happens.
struct Clock<'c>(u64, Cell<Option<&'c dyn Fn()>>);

impl Surroundings for Clock<'_> {
    fn hash(&self, key: &[u8]) -> u64 {
        Plain.hash(key)
    }

    fn now(&self) -> u64 {
        self.1.take().inspect(|meanwhile| meanwhile());
        self.0
    }
}

fn at<'c>(
    client: &'c Client,
    block: u64,
    time: u64,
    meanwhile: Option<&'c dyn Fn()>,
) -> Table<'c, Mock, Clock<'c>> {
    Table::new(client.context(), table(client, block).header, block, Clock(time * TICK, meanwhile.into()))
}

fn put_until(map: &Table<'_, Mock, Clock<'_>>, expected: Expected<'_>, expiry: u64) -> bool {
    map.put(&[A], expected, Source::Bytes(&bytes(1)), expiry * TICK).unwrap()
}

fn has_key(map: &Table<'_, Mock, Clock<'_>>) -> bool {
    map.look(&[A], |_, _| Ok(())).unwrap().is_some()
}

#[test]
fn a_key_that_is_renewed_in_time_never_looks_absent() {
    with_block(BYTES, |one, other, block| {
        let renew = |expiry| assert!(put_until(&at(other, block, 99, None), Expected::Anything, expiry));
        renew(100);
        assert!(has_key(&at(one, block, 101, Some(&|| renew(200)))));
        let mut keys = Vec::new();
        at(one, block, 201, Some(&|| renew(300)))
            .read_leaf(0, &mut keys, |_, entry| Ok(entry.key[0]))
            .unwrap();
        assert_eq!(keys, [A]);
        table(one, block).dismantle().unwrap();
    });
}

#[test]
fn a_key_that_was_seen_to_expire_is_not_renewed() {
    with_block(BYTES, |one, other, block| {
        assert!(put_until(&at(one, block, 99, None), Expected::Anything, 100));
        let observe = || assert!(!has_key(&at(other, block, 101, None)));
        assert!(!put_until(&at(one, block, 99, Some(&observe)), Expected::Value(&bytes(1)), 200));
        table(one, block).dismantle().unwrap();
    });
}

#[test]
fn laps_during_a_put_do_not_lose_its_expiry() {
    with_block(BYTES, |one, other, block| {
        assert!(put_until(&at(one, block, 1, None), Expected::Anything, 1000));
        let laps = || {
            (0..3).for_each(|_| {
                _ = at(other, block, 200, None).put(&[0xf0], Expected::Anything, Source::Number(0), NEVER)
            })
        };
        assert!(put_until(&at(one, block, 1, Some(&laps)), Expected::Anything, 100));
        laps();
        assert_eq!(table(one, block).totals().entries, 1);
        table(one, block).dismantle().unwrap();
    });
}
