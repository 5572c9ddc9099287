//! Shared values that keep others alive, in queues and maps.

use std::time::Duration;

use shm_alloc::ffi::{self, Message, Payload};
use shm_alloc::{Error, Heap, Map, MapRef, Options, Queue, ShmArc};

use crate::live_blocks;

const AT_ONCE: Option<Duration> = Some(Duration::ZERO);

fn heap() -> Heap {
    Options::new().size(8 << 20).anonymous().unwrap()
}

fn bundle_of<'h>(heap: &'h Heap, lengths: &[usize]) -> ShmArc<'h, [u8]> {
    let parts = Vec::from_iter(lengths.iter().map(|&len| ShmArc::from_fn(heap, len, |_| 7u8).unwrap()));
    ffi::bundle(heap, b"caption", &parts).unwrap()
}

#[test]
fn any_number_of_parts_go_as_soon_as_their_bundle() {
    let heap = heap();
    for count in [0, 1, 23, 24, 1000] {
        let whole = bundle_of(&heap, &vec![5000; count]);
        heap.check().unwrap();
        assert_eq!((&*whole, ffi::bundle_parts(&whole).unwrap().unwrap().len()), (&b"caption"[..], count));
        assert_eq!(ffi::bundle(&heap, b"", [&whole]).unwrap_err(), Error::WrongType);
        drop(whole);
        assert!(heap.stats().live_bytes < 5000, "{count}");
        assert_eq!(live_blocks(&heap), 0);
    }
}

#[test]
fn a_queue_passes_the_value_or_a_copy_and_loses_none_to_a_full_heap() {
    let heap = heap();
    let queue = <Queue>::find_or_create(&heap, "queue", 3).unwrap();
    let whole = bundle_of(&heap, &[5000]);
    let sent = [(); 4].map(|()| ffi::send_shared(&queue, &whole, AT_ONCE));
    assert_eq!(sent, [Ok(()), Ok(()), Ok(()), Err(Error::Full)]);
    let Ok(Message::Shared(same)) = ffi::recv_any(&queue, AT_ONCE) else { panic!("it was shared") };
    assert_eq!(ShmArc::offset(&same), ShmArc::offset(&whole));
    drop((same, whole));

    let ballast = Vec::from_iter(std::iter::from_fn(|| heap.allocate(7).ok()));
    assert_eq!((queue.try_recv().unwrap_err(), queue.len()), (Error::OutOfMemory, 2));
    // SAFETY: nothing uses the blocks.
    ballast.into_iter().for_each(|block| unsafe { heap.free(block) }.unwrap());
    assert_eq!(&*queue.try_recv().unwrap(), b"caption");
    // SAFETY: nothing uses it any more.
    unsafe { <Queue>::destroy(&heap, "queue") }.unwrap();
    assert_eq!(live_blocks(&heap), 0);
}

#[test]
fn a_map_counts_the_parts_and_knows_its_numbers() {
    let heap = heap();
    let map = <Map>::find_or_create(&heap, "map", Some(20_000)).unwrap();
    let put = |key: &[u8], lengths| {
        ffi::map_put(&map, key, Payload::Shared(&bundle_of(&heap, lengths)), None, true)
    };
    assert_eq!([put(b"a", &[5000, 6000]), put(b"b", &[20_000])], [Ok(true), Err(Error::OverBudget)]);
    let found = map.get_ref("a").unwrap().unwrap();
    assert_eq!((map.bytes(), map.get("a").unwrap().unwrap()), (1 + 7 + 11_000 + 64, b"caption".to_vec()));
    assert_eq!(ffi::bundle_parts(MapRef::shared(&found).unwrap()).unwrap().unwrap()[1].len(), 6000);

    for key in [&b"n"[..], &[0; 5000]] {
        let number = || ffi::map_number(&map.get_ref(key).unwrap().unwrap());
        map.put(key, &5i64.to_ne_bytes(), None).unwrap();
        assert_eq!((number(), map.add(key, 1, None), number()), (None, Ok(6), Some(6)));
        let put = [false, true]
            .map(|replace| (ffi::map_put(&map, key, Payload::Number(-1), None, replace), number()));
        assert_eq!(put, [(Ok(false), Some(6)), (Ok(true), Some(-1))]);
    }
}
