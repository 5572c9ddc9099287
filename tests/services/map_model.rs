//! Random calls on a map, beside the same calls on a private one.

use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use shm_alloc::{Error, Map, Options, ShmArc};

use crate::live_blocks;

#[derive(Clone, Debug)]
enum Call {
    Get,
    Hold,
    Put(Vec<u8>),
    PutShared(Vec<u8>),
    PutIfAbsent(Vec<u8>),
    /// Expects the present value, or else this one.
    Swap(bool, Option<Vec<u8>>, Option<Vec<u8>>),
    Add(i64),
    Remove,
    /// Puts this many further keys, which makes buckets and branches.
    Crowd(u16),
    List,
    Clear,
}

fn bytes() -> impl Strategy<Value = Vec<u8>> + Clone {
    let len = prop_oneof![4 => Just(8usize), 4 => 0..40usize, 1 => 4090..4100usize, 1 => Just(70_000usize)];
    (len, 0..3u8).prop_map(|(len, byte)| vec![byte; len])
}

fn call() -> impl Strategy<Value = Call> {
    let optional = || proptest::option::of(bytes());
    prop_oneof![
        20 => Just(Call::Get),
        10 => Just(Call::Hold),
        20 => bytes().prop_map(Call::Put),
        5 => bytes().prop_map(Call::PutShared),
        10 => bytes().prop_map(Call::PutIfAbsent),
        15 => (any::<bool>(), optional(), optional()).prop_map(|(is_right, old, new)| Call::Swap(is_right, old, new)),
        15 => prop_oneof![9 => -5..5i64, 1 => Just(i64::MAX)].prop_map(Call::Add),
        15 => Just(Call::Remove),
        1 => (0..3000u16).prop_map(Call::Crowd),
        1 => Just(Call::List),
        1 => Just(Call::Clear),
    ]
}

fn ttl() -> impl Strategy<Value = Option<Duration>> {
    prop_oneof![4 => Just(None), 1 => Just(Some(Duration::ZERO)), 1 => Just(Some(Duration::from_secs(9999))), 1 => Just(Some(Duration::MAX))]
}

proptest! {
    #![proptest_config(Config { cases: 150, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_map_does_what_a_private_one_does(steps in proptest::collection::vec((bytes(), call(), ttl()), 1..150)) {
        let heap = Options::new().size(64 << 20).anonymous().unwrap();
        let (map, mut model, mut held) = (<Map>::find_or_create(&heap, "map", None).unwrap(), BTreeMap::new(), Vec::new());
        for (key, call, ttl) in steps {
            let old: Option<Vec<u8>> = model.get(&key).cloned();
            let fresh = |value: Vec<u8>| (ttl != Some(Duration::ZERO)).then_some(value);
            let new = match call {
                Call::Get => (assert_eq!(map.get(&key).unwrap(), old), old).1,
                Call::Hold => (held.push((map.get_ref(&key).unwrap(), old.clone())), old).1,
                Call::Put(value) => (map.put(&key, &value, ttl).unwrap(), fresh(value)).1,
                Call::PutShared(value) => (map.put_shared(&key, &ShmArc::from_slice(&heap, &value).unwrap(), ttl).unwrap(), fresh(value)).1,
                Call::PutIfAbsent(value) => (assert_eq!(map.put_if_absent(&key, &value, ttl), Ok(old.is_none())), old.or(fresh(value))).1,
                Call::Swap(is_right, other, new) => {
                    let expected = if is_right { old.clone() } else { other };
                    assert_eq!(map.compare_and_swap(&key, expected.as_deref(), new.as_deref(), ttl), Ok(expected == old));
                    if expected == old { new.and_then(fresh) } else { old }
                }
                Call::Add(delta) => {
                    let number = old.as_ref().map_or(Some(0), |bytes| Some(i64::from_ne_bytes(bytes[..].try_into().ok()?)));
                    let sum = number.and_then(|number| number.checked_add(delta));
                    assert_eq!(map.add(&key, delta, ttl), sum.ok_or(Error::NotACounter));
                    match sum.map(|sum| sum.to_ne_bytes().to_vec()) {
                        Some(sum) if old.is_none() => fresh(sum),
                        sum => sum.or(old),
                    }
                }
                Call::Remove => (assert_eq!(map.remove(&key), Ok(old.is_some())), None).1,
                Call::Crowd(count) => {
                    for key in (0..count).map(|number| format!("crowd {number}").into_bytes()) {
                        map.put(&key, &key, None).unwrap();
                        model.insert(key.clone(), key);
                    }
                    old
                }
                Call::List => {
                    let mut listed: Vec<_> = map.iter().map(Result::unwrap).collect();
                    listed.sort();
                    assert!(listed.into_iter().eq(model.clone()));
                    old
                }
                Call::Clear => (map.clear().unwrap(), model.clear(), None).2,
            };
            match new {
                Some(value) => model.insert(key, value),
                None => model.remove(&key),
            };
        }
        let bytes: usize = model.iter().map(|(key, value)| key.len() + value.len() + 64).sum();
        assert_eq!((map.count().unwrap(), map.bytes(), map.evictions()), (model.len(), bytes as u64, 0));
        heap.check().unwrap();
        // SAFETY: nobody uses it any more.
        unsafe { <Map>::destroy(&heap, "map") }.unwrap();
        held.into_iter().for_each(|(reference, value)| assert_eq!(reference.as_deref(), value.as_deref()));
        assert_eq!(live_blocks(&heap), 0);
    }
}
