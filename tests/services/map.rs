//! Maps and caches.

use std::collections::HashSet;
use std::time::Duration;

use shm_alloc::{Error, Heap, Map, MapRef, Options, ShmArc};
use test_support::{Child, Rng};

use crate::{eventually, live_blocks, new_heap, resident};

/// What an entry with a key of 4 bytes and a value of 100 counts.
const CHARGE: u64 = 4 + 100 + 64;

fn map(heap: &Heap, budget: Option<u64>) -> Map<'_> {
    Map::find_or_create(heap, "map", budget).unwrap()
}

fn put_all(map: &Map, keys: std::ops::Range<u32>, ttl: Option<Duration>) {
    keys.for_each(|key| map.put(key.to_ne_bytes(), &[key as u8; 100], ttl).unwrap());
}

fn present(map: &Map, keys: std::ops::Range<u32>) -> usize {
    keys.filter(|key| map.contains_key(key.to_ne_bytes()).unwrap()).count()
}

#[test]
fn values_keep_their_type_and_alignment() {
    #[derive(Clone, Debug, PartialEq, zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
    #[repr(C, align(64))]
    struct Line([u8; 64]);
    shm_alloc::fingerprint!(Line { 0 });
    let heap = new_heap();
    let lines = Map::<Line>::find_or_create(&heap, "lines", None).unwrap();
    let numbers = Map::<[u128]>::find_or_create(&heap, "numbers", None).unwrap();
    for key in ["", "a", "odd key"] {
        lines.put(key, &Line([7; 64]), None).and(numbers.put(key, &[1, 2], None)).unwrap();
        assert_eq!((lines.get(key), numbers.get(key)), (Ok(Some(Line([7; 64]))), Ok(Some(vec![1, 2]))));
    }
    assert_eq!(<Map>::find(&heap, "lines").unwrap_err(), Error::WrongType);
}

#[test]
fn references_are_no_copies_and_outlast_their_keys() {
    let heap = new_heap();
    let (map, frame) = (map(&heap, None), ShmArc::from_slice(&heap, &[5; 100_000]).unwrap());
    map.put("small", b"value", None).and(map.put_shared("frame", &frame, None)).unwrap();
    let [small, again, large] = ["small", "small", "frame"].map(|key| map.get_ref(key).unwrap().unwrap());
    assert_eq!((small.as_ptr(), large.as_ptr()), (again.as_ptr(), frame.as_ptr()));
    assert!(MapRef::shared(&small).is_none() && MapRef::shared(&large).is_some());
    let many: Vec<_> = (0..50_000).map(|_| map.get_ref("small").unwrap().unwrap()).collect();
    map.clear().unwrap();
    put_all(&map, 0..1000, None);
    assert!(many.iter().chain([&small]).all(|value| **value == *b"value"));
    map.clear().unwrap();
    drop((frame, large, many));
    heap.recover().unwrap();
    assert_eq!(heap.stats().shared_values, 0);
}

#[test]
fn an_expired_key_is_absent_and_an_add_keeps_the_expiry() {
    let heap = new_heap();
    let counters = Map::<i64>::find_or_create(&heap, "counters", None).unwrap();
    assert_eq!(counters.add("key", 5, Some(Duration::from_millis(30))), Ok(5));
    eventually(|| counters.add("key", 1, None) == Ok(1));
    std::thread::sleep(Duration::from_millis(40));
    assert_eq!((counters.get("key"), counters.count()), (Ok(Some(1)), Ok(1)));
}

#[test]
fn expired_entries_go_without_being_asked_for() {
    let heap = Options::new().size(4 << 20).anonymous().unwrap();
    let map = map(&heap, None);
    put_all(&map, 0..1000, None);
    put_all(&map, 1000..200_000, Some(Duration::ZERO));
    assert!(map.bytes() < 3000 * CHARGE, "{}", map.bytes());
    assert_eq!((map.count(), map.evictions()), (Ok(1000), 0));
}

#[test]
fn a_cache_stays_within_its_budget_and_keeps_what_is_used_or_new() {
    let heap = new_heap();
    let cache = map(&heap, Some(2000 * CHARGE));
    put_all(&cache, 0..200, None);
    for start in (200..40_000).step_by(100) {
        put_all(&cache, start..start + 100, None);
        assert!(cache.bytes() <= 2000 * CHARGE && present(&cache, 0..200) == 200);
    }
    assert_eq!((cache.count(), cache.evictions()), (Ok(2000), 38_000));
    assert_eq!(present(&cache, 39_700..40_000), 300);
}

#[test]
fn a_cache_gives_up_the_expired_first() {
    let heap = new_heap();
    let cache = map(&heap, Some(2000 * CHARGE));
    put_all(&cache, 0..1000, None);
    put_all(&cache, 1000..2000, Some(Duration::from_millis(100)));
    eventually(|| present(&cache, 1999..2000) == 0);
    put_all(&cache, 2000..2900, None);
    assert_eq!((present(&cache, 0..1000), cache.evictions()), (1000, 0));
}

#[test]
fn an_entry_above_the_budget_or_the_heap_evicts_nothing() {
    for (budget, error) in [(10_000, Error::OverBudget), (u64::MAX, Error::TooLarge)] {
        let heap = Options::new().size(4 << 20).anonymous().unwrap();
        let cache = map(&heap, Some(budget));
        put_all(&cache, 0..50, None);
        assert_eq!((cache.put("key", &vec![0; 5 << 20], None), cache.count()), (Err(error), Ok(50)));
        cache.put("key", &[0; 10_000 - 3 - 64], None).unwrap();
        assert_eq!(cache.count(), Ok(if budget == 10_000 { 1 } else { 51 }));
    }
}

#[test]
fn a_cache_evicts_when_the_heap_fills_first() {
    let heap = Options::new().size(8 << 20).anonymous().unwrap();
    let cache = map(&heap, Some(1 << 40));
    let work = |seed| {
        let mut rng = Rng::with_seed(seed);
        for round in 0..30_000u32 {
            let value = vec![seed as u8; rng.usize(..[200, 3000, 100, 100_000][round as usize / 5000 % 4])];
            cache.put(rng.u64(..).to_ne_bytes(), &value, None).unwrap();
        }
    };
    [1, 2, 3].map(|seed| Child::fork(|| work(seed))).into_iter().for_each(Child::join);
    assert_eq!(cache.count().unwrap() as u64 + cache.evictions(), 90_000);
    heap.check().unwrap();
}

#[test]
fn a_map_without_a_budget_never_evicts_and_empties_in_a_full_heap() {
    let heap = Options::new().size(4 << 20).anonymous().unwrap();
    let map = map(&heap, None);
    let stored = (0u32..).take_while(|key| map.put(key.to_ne_bytes(), &[0; 100], None).is_ok()).count();
    while heap.allocate(16).is_ok() {}
    assert_eq!(
        (map.put("one more", &[0; 1000], None), present(&map, 0..stored as u32)),
        (Err(Error::OutOfMemory), stored)
    );
    // Each of these threads gets a row whose tally there is no room for.
    let barrier = std::sync::Barrier::new(40);
    let remove = |first: u32| {
        present(&map, 0..100);
        barrier.wait();
        (first..stored as u32)
            .step_by(40)
            .for_each(|key| assert_eq!(map.remove(key.to_ne_bytes()), Ok(true)));
    };
    std::thread::scope(|scope| (0..40).for_each(|first| _ = scope.spawn(move || remove(first))));
    assert_eq!((map.count(), map.bytes()), (Ok(0), 0));
}

#[test]
fn racing_workers_lose_no_add_and_agree_on_first_values() {
    let heap = new_heap();
    let (counters, firsts) = (
        Map::<i64>::find_or_create(&heap, "counters", None).unwrap(),
        Map::<i64>::find_or_create(&heap, "firsts", None).unwrap(),
    );
    let work = |me: i64| {
        for key in (0..20_000u32).map(u32::to_ne_bytes) {
            counters.add("all", 1, None).unwrap();
            counters.add(key, firsts.get_or_insert_with(key, None, || me).unwrap(), None).unwrap();
        }
    };
    [1, 10, 100, 1000].map(|me| Child::fork(|| work(me))).into_iter().for_each(Child::join);
    assert_eq!((counters.get("all"), firsts.count()), (Ok(Some(80_000)), Ok(20_000)));
    assert!(firsts.iter().map(Result::unwrap).all(|(key, first)| counters.get(key) == Ok(Some(4 * first))));
}

#[test]
fn a_walk_meets_each_steady_key_once_while_the_map_grows() {
    let heap = new_heap();
    let map = map(&heap, None);
    put_all(&map, 0..5000, None);
    let (mut seen, mut next) = (HashSet::new(), 5000);
    for key in map.keys() {
        assert!(seen.insert(key.unwrap()));
        if next < 100_000 {
            put_all(&map, next..next + 10, None);
            next += 10;
        }
    }
    assert!((0..5000u32).all(|key| seen.contains(&key.to_ne_bytes()[..])));
}

#[test]
fn a_worker_that_is_stopped_while_it_computes_or_reads_holds_up_nobody() {
    Child::isolated(|| {
        let heap = new_heap();
        let map = map(&heap, None);
        map.put("held", &[1; 100_000], None).unwrap();
        let mut reader = resident(|| map.get_ref("held"));
        // SAFETY: it takes no pointer.
        let stop = || vec![unsafe { libc::raise(libc::SIGSTOP) } as u8];
        let mut worker = Child::fork(|| _ = map.get_or_insert_with("key", None, stop));
        worker.next_stop();
        reader.stop();
        assert_eq!(
            (map.get_or_insert_with("key", None, || vec![7]), map.remove("held")),
            (Ok(vec![7]), Ok(true))
        );
        drop((worker, reader));
        assert_eq!(live_blocks(&heap), 2);
    });
}

#[test]
fn each_map_hashes_in_its_own_way() {
    let order = |()| {
        let heap = new_heap();
        put_all(&map(&heap, None), 0..100, None);
        map(&heap, None).keys().collect::<Vec<_>>()
    };
    assert_ne!(order(()), order(()));
}

#[test]
fn check_names_a_damaged_index() {
    let heap = new_heap();
    let map = map(&heap, None);
    // SAFETY: the format has the first slot there. It becomes a branch that is the map's own block.
    unsafe { heap.pointer(map.offset()).add(128).cast::<u64>().write(map.offset().get() >> 4 | 3 << 36) };
    assert!(heap.check().unwrap_err().to_string().contains("the index of a map"));
}

#[test]
fn a_panic_while_copying_an_entry_pins_nothing() {
    #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
    #[repr(C)]
    struct Touchy {
        byte: u8,
    }
    shm_alloc::fingerprint!(Touchy { byte });
    impl Clone for Touchy {
        fn clone(&self) -> Self {
            std::panic::resume_unwind(Box::new(()))
        }
    }
    let heap = new_heap();
    let map = Map::<Touchy>::find_or_create(&heap, "map", None).unwrap();
    map.put("key", &Touchy { byte: 1 }, None).unwrap();
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| map.iter().count())).is_err());
    // SAFETY: nothing uses it any more.
    unsafe { Map::<Touchy>::destroy(&heap, "map") }.unwrap();
    assert_eq!(live_blocks(&heap), 0);
}
