//! Named roots.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use shm_alloc::{Error, Heap, Offset, Options, Queue};
use test_support::{Child, Rng, memory_scratch};

use crate::{eventually, live_blocks, new_heap};

#[test]
fn they_behave_like_a_map() {
    let (heap, mut model, mut rng) = (new_heap(), BTreeMap::new(), Rng::with_seed(1));
    for _ in 0..20_000 {
        let name = vec![0xf0 + rng.u8(..8); [1, 4, 5, Heap::MAX_ROOT_NAME][rng.usize(..4)]];
        let [current, new] = [(); 2].map(|()| Offset::new([0, 1, u64::MAX][rng.usize(..3)]));
        let old = model.get(&name).copied();
        assert_eq!(heap.root(&name), Ok(old));
        let held = old.unwrap_or_default();
        if rng.bool() {
            assert_eq!(heap.set_root(&name, new), Ok(old));
        } else if held == current {
            assert_eq!(heap.compare_exchange_root(&name, current, new), Ok(Ok(held)));
        } else {
            assert_eq!(heap.compare_exchange_root(&name, current, new), Ok(Err(held)));
            continue;
        }
        _ = if new.is_null() { model.remove(&name) } else { model.insert(name, new) };
    }
    assert!(heap.roots().into_iter().map(|root| (root.name, root.offset)).eq(model));
    assert_eq!(live_blocks(&heap), 0);
}

#[test]
fn bad_names_are_refused() {
    let (heap, long) = (new_heap(), "n".repeat(Heap::MAX_ROOT_NAME + 1));
    for (name, error) in [("", Error::BadName), ("a\0b", Error::BadName), (&long, Error::NameTooLong)] {
        assert_eq!(heap.root(name), Err(error));
        assert_eq!(heap.set_root(name, Offset::new(1)), Err(error));
        assert_eq!(heap.find_or_create(name, || 1u8), Err(error));
    }
    assert!(Error::NameTooLong.to_string().contains(&Heap::MAX_ROOT_NAME.to_string()));
    assert!(Error::TooManyRoots.to_string().contains(&Heap::MAX_ROOTS.to_string()));
}

#[test]
fn a_full_table_refuses_only_new_names() {
    let (heap, one) = (new_heap(), Offset::new(1));
    (0..Heap::MAX_ROOTS).for_each(|n| assert_eq!(heap.set_root(n.to_string(), one), Ok(None)));
    assert_eq!(heap.find_or_create("more", || 1u8), Err(Error::TooManyRoots));
    assert_eq!(heap.set_root("0", Offset::new(2)), Ok(Some(one)));
    for n in 0..5000 {
        assert!(heap.remove_root(n.to_string()).unwrap().is_some());
        assert_eq!(heap.set_root((n + Heap::MAX_ROOTS).to_string(), one), Ok(None));
    }
    assert_eq!((heap.roots().len(), live_blocks(&heap)), (Heap::MAX_ROOTS, 0));
}

#[test]
fn racing_processes_agree_and_lose_no_update() {
    const RACERS: u64 = 4;
    const ROUNDS: u64 = 200;
    let heap = new_heap();
    let arrived = heap.find_or_create("arrived", AtomicU64::default).unwrap();
    let race = || {
        for round in 1..=ROUNDS {
            // Nobody finishes a candidate before all have begun one.
            let init = || {
                arrived.fetch_add(1, SeqCst);
                eventually(|| arrived.load(SeqCst) >= round * RACERS);
                AtomicU64::new(0)
            };
            heap.find_or_create(format!("object {round}"), init).unwrap().fetch_add(1, SeqCst);
        }
        let mut seen = Offset::NULL;
        for _ in 0..100 * ROUNDS {
            while let Err(now) =
                heap.compare_exchange_root("count", seen, Offset::new(seen.get() + 1)).unwrap()
            {
                seen = now;
            }
        }
    };
    (0..RACERS).map(|_| Child::fork(race)).collect::<Vec<_>>().into_iter().for_each(Child::join);
    for round in 1..=ROUNDS {
        assert_eq!(heap.find::<AtomicU64>(format!("object {round}")).unwrap().load(SeqCst), RACERS);
    }
    assert_eq!(heap.root("count"), Ok(Some(Offset::new(100 * ROUNDS * RACERS))));
    assert_eq!(live_blocks(&heap), 1 + ROUNDS);
}

#[test]
fn a_reader_neither_writes_nor_fills_holes() {
    let folder = memory_scratch();
    let path = folder.path().join("heap");
    let (writer, reader) =
        (Options::new().open(&path).unwrap(), Options::new().read_only(true).open(&path).unwrap());
    let before = fs::metadata(&path).unwrap().blocks();
    assert_eq!((reader.roots(), reader.root("a"), writer.remove_root("a")), (vec![], Ok(None), Ok(None)));
    assert_eq!(fs::metadata(&path).unwrap().blocks(), before);

    let offset = writer.offset_of(writer.find_or_create("a", || 1u8).unwrap());
    Queue::<[u8]>::find_or_create(&writer, "queue", 1).unwrap();
    assert_eq!((reader.root("a"), reader.roots().len(), reader.check()), (Ok(Some(offset)), 2, Ok(())));
    assert_eq!(reader.remove_root("a"), Err(Error::ReadOnly));
    assert_eq!(reader.find::<u8>("a"), Err(Error::ReadOnly));
    assert_eq!(reader.find_or_create("b", || 1u8), Err(Error::ReadOnly));
    assert_eq!(Queue::<[u8]>::find(&reader, "queue").unwrap_err(), Error::ReadOnly);
}

#[test]
fn damage_is_reported_and_hangs_nothing() {
    // Where the table lies in a heap of this size.
    const TABLE: u64 = 3 << 16;
    let mut rng = Rng::with_seed(2);
    for round in 0..40 {
        let heap = new_heap();
        heap.set_root("a", Offset::new(1)).unwrap();
        let file = fs::File::from(heap.fd().unwrap().try_clone_to_owned().unwrap());
        let mut word = || if round % 2 == 0 { rng.u64(..) } else { rng.u64(..) << 23 | 2 };
        let noise: Vec<u8> = (0..40_000).flat_map(|_| word().to_ne_bytes()).collect();
        file.write_all_at(&noise, TABLE).unwrap();
        assert!(heap.check().unwrap_err().to_string().contains("root"));
        assert_eq!(heap.root("a"), Ok(None));
        heap.roots();
        match heap.find_or_create("b", || 7u8) {
            Ok(value) => assert_eq!((value, heap.find("b")), (&7, Ok(value))),
            Err(error) => assert_eq!(error, Error::TooManyRoots),
        }
    }
}
