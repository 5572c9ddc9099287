//! A kill at every instruction of the shipped library's calls on structures.
//!
//! A traced child runs one instruction at a time. Whenever the heap's file has changed, a copy of it is
//! opened, which recovers as after a kill, and must then hold exactly what its structures do.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{SeekFrom, seek};
use shm_alloc::{
    AtomicOffset, Error, Heap, Map, Offset, Options, Queue, ShmArc, ShmBox, ShmCell, Topic, WhenSlow,
};
use test_support::{Child, Traced, memory_scratch};

use crate::live_blocks;

/// The parts of a file that are no holes, by position.
fn contents(file: &File) -> Vec<(u64, Vec<u8>)> {
    let mut end = 0;
    let next = || {
        let start = seek(file, SeekFrom::Data(end)).ok()?;
        end = seek(file, SeekFrom::Hole(start)).unwrap();
        let mut bytes = vec![0; (end - start) as usize];
        file.read_exact_at(&mut bytes, start).unwrap();
        Some((start, bytes))
    };
    std::iter::from_fn(next).collect()
}

fn open(path: &Path) -> Heap {
    Options::new().size(2 << 20).open(path).unwrap()
}

/// `verify` returns what it found, after which it has destroyed every structure. The distinct findings
/// must be those `expected`, in order.
pub fn findings<T: PartialEq + std::fmt::Debug, P>(
    prepare: impl Fn(&'static Heap) -> P,
    work: impl Fn(&'static Heap, &P),
    verify: impl Fn(&Heap) -> T,
    expected: &[T],
) {
    let folder = memory_scratch();
    let [path, copy] = ["heap", "copy"].map(|name| folder.path().join(name));
    Child::isolated(|| {
        let start = || {
            let heap: &'static Heap = Box::leak(Box::new(open(&path)));
            (heap, prepare(heap))
        };
        let Some(mut child) = Traced::fork(start, |(heap, prepared)| work(heap, prepared)) else { return };
        let (file, mut last, mut found, mut points) = (File::open(&path).unwrap(), Vec::new(), Vec::new(), 0);
        loop {
            let now = contents(&file);
            if now != last {
                let _ = std::fs::remove_file(&copy);
                let twin = File::create(&copy).unwrap();
                twin.set_len(file.metadata().unwrap().len()).unwrap();
                now.iter().for_each(|(at, bytes)| twin.write_all_at(bytes, *at).unwrap());
                let heap = open(&copy);
                heap.check().unwrap();
                found.push(verify(&heap));
                assert_eq!((live_blocks(&heap), heap.stats().lost_bytes), (0, 0), "after {points} changes");
                (last, points) = (now, points + 1);
            }
            if child.step(1) == 0 {
                break;
            }
        }
        found.dedup();
        assert_eq!(found, expected);
    });
}

fn free_root(heap: &Heap, name: &str) {
    // SAFETY: nothing uses the root any more.
    unsafe { heap.free(heap.remove_root(name).unwrap().unwrap_or_default()) }.unwrap();
}

fn drain_queue(heap: &Heap) -> Option<Vec<u8>> {
    let queue = Queue::<u8>::find(heap, "queue").ok()?;
    let messages = std::iter::from_fn(|| queue.try_recv().ok().map(|n| *n)).collect();
    // SAFETY: nothing uses it any more.
    unsafe { Queue::<u8>::destroy(heap, "queue") }.unwrap();
    Some(messages)
}

#[test]
#[ignore = "long"]
fn sending_receiving_and_destroying() {
    let prepare = |heap| {
        let queue = Queue::<u8>::find_or_create(heap, "queue", 4).unwrap();
        queue.push(ShmBox::new(heap, 1).unwrap()).unwrap();
        queue
    };
    let work = |heap, queue: &Queue<'static, u8>| {
        queue.push(ShmBox::new(heap, 2).unwrap()).unwrap();
        queue.recv().unwrap();
        // SAFETY: nothing uses it any more.
        unsafe { Queue::<u8>::destroy(heap, "queue") }.unwrap();
    };
    findings(
        prepare,
        work,
        drain_queue,
        &[Some(vec![1]), Some(vec![1, 2]), Some(vec![2]), Some(vec![]), None],
    );
}

#[test]
fn naming_a_root() {
    let verify = |heap: &Heap| (heap.find::<u64>("root").copied(), free_root(heap, "root")).0;
    let work = |heap: &Heap, (): &()| _ = heap.find_or_create("root", || 7u64).unwrap();
    findings(|_| {}, work, verify, &[Err(Error::NoSuchRoot), Ok(7)]);
}

#[test]
#[ignore = "long"]
fn storing_and_holding_values() {
    let prepare = |heap: &'static Heap| heap.find_or_create("cell", ShmCell::<[u8]>::new).unwrap();
    let work = |heap, cell: &&ShmCell<[u8]>| {
        cell.store(heap, &ShmArc::from_slice(heap, &[1]).unwrap()).unwrap();
        let large = ShmArc::from_box(ShmBox::zeroed_slice(heap, 4096).unwrap()).unwrap();
        let _held = cell.swap(heap, &large).unwrap().clone();
        drop(large);
        cell.store(heap, None).unwrap();
    };
    let verify = |heap: &Heap| {
        let len =
            heap.find::<ShmCell<[u8]>>("cell").unwrap().swap(heap, None).unwrap().map(|value| value.len());
        (len, free_root(heap, "cell")).0
    };
    findings(prepare, work, verify, &[None, Some(1), Some(4096), None]);
}

#[test]
#[ignore = "long"]
fn publishing_subscribing_and_destroying() {
    let work = |heap, topic: &Topic<'static>| {
        let subscription = topic.subscribe(WhenSlow::Wait).unwrap();
        topic.publish(&ShmArc::from_box(ShmBox::zeroed_slice(heap, 4096).unwrap()).unwrap()).unwrap();
        topic.publish(&ShmArc::from_slice(heap, &[1]).unwrap()).unwrap();
        subscription.recv().unwrap();
        drop(subscription);
        // SAFETY: nothing uses it any more.
        unsafe { <Topic>::destroy(heap, "topic") }.unwrap();
    };
    let verify = |heap: &Heap| {
        let topic = <Topic>::find(heap, "topic").ok()?;
        let last =
            topic.subscribe_from_last(WhenSlow::Wait).unwrap().try_recv().ok().map(|value| value.len());
        (0..3).for_each(|_| topic.try_publish(&ShmArc::from_slice(heap, &[]).unwrap()).unwrap());
        // SAFETY: nothing uses it any more.
        unsafe { <Topic>::destroy(heap, "topic") }.unwrap();
        last
    };
    findings(
        |heap| Topic::find_or_create(heap, "topic", 2).unwrap(),
        work,
        verify,
        &[None, Some(4096), Some(1), None],
    );
}

#[test]
fn linking_and_retiring() {
    let work = |heap: &Heap, word: &&AtomicOffset| {
        let block = heap.allocate_owned(16).unwrap();
        // SAFETY: only the word leads to the block, and it is used only through these calls.
        unsafe {
            assert_eq!(heap.compare_and_link(word, Offset::NULL, block), Ok(true));
            let _guard = heap.protect(word).unwrap();
            assert_eq!(heap.compare_and_retire(word, block, Offset::NULL), Ok(true));
        }
    };
    let verify = |heap: &Heap| {
        let block = heap.protect(heap.find("word").unwrap()).unwrap().map(|guard| guard.offset());
        // SAFETY: nothing uses it any more.
        unsafe { heap.free(block.unwrap_or_default()) }.unwrap();
        (block.is_some(), free_root(heap, "word")).0
    };
    findings(
        |heap: &'static Heap| heap.find_or_create("word", AtomicOffset::default).unwrap(),
        work,
        verify,
        &[false, true, false],
    );
}

#[test]
#[ignore = "long"]
fn putting_evicting_and_destroying() {
    let work = |heap, cache: &Map<'static>| {
        cache.put("a", &[1], None).unwrap();
        cache.put("a", &[2; 4096], None).unwrap();
        cache.add("b", 1, None).unwrap();
        // SAFETY: nothing uses it any more.
        unsafe { <Map>::destroy(heap, "cache") }.unwrap();
    };
    let verify = |heap: &Heap| {
        let cache = <Map>::find(heap, "cache").ok()?;
        let lengths = ["a", "b"].map(|key| cache.read(key, <[u8]>::len).unwrap());
        assert_eq!(cache.bytes() as usize, lengths.iter().flatten().map(|len| 1 + len + 64).sum());
        let evictions = cache.evictions();
        // SAFETY: nothing uses it any more.
        unsafe { <Map>::destroy(heap, "cache") }.unwrap();
        Some((lengths.map(|len| len.unwrap_or(0)), evictions))
    };
    let states = [([0, 0], 0), ([1, 0], 0), ([4096, 0], 0), ([4096, 8], 0), ([0, 8], 1), ([0, 0], 1)];
    let expected: Vec<_> = states.into_iter().map(Some).chain([None]).collect();
    findings(|heap| Map::find_or_create(heap, "cache", Some(4200)).unwrap(), work, verify, &expected);
}

#[test]
#[ignore = "long"]
fn destroying_a_map_that_a_crowd_has_used() {
    let prepare = |heap: &'static Heap| {
        let map = <Map>::find_or_create(heap, "map", Some(150)).unwrap();
        // Guards fill the first rows, so the next thread keeps its totals outside the map's own block.
        let word = AtomicOffset::new(map.offset());
        let _guards = Vec::from_iter((0..200).map(|_| heap.protect(&word).unwrap()));
        let fill = || (0..100u8).for_each(|key| map.put([key], &[], None).unwrap());
        std::thread::scope(|scope| scope.spawn(fill).join().unwrap());
    };
    // SAFETY: nothing uses it any more.
    let destroy = |heap: &Heap| unsafe { <Map>::destroy(heap, "map") }.unwrap();
    let verify = |heap: &Heap| {
        let map = <Map>::find(heap, "map").ok()?;
        let totals = (map.keys().count(), map.count().unwrap(), map.bytes(), map.evictions());
        destroy(heap);
        Some(totals)
    };
    let expected = [Some((2, 2, 130, 98)), Some((1, 1, 65, 98)), Some((0, 0, 0, 98)), None];
    findings(prepare, |heap, ()| destroy(heap), verify, &expected);
}
