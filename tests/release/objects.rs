//! A heap with every kind of object that format 2 has, left by a process that held some of each.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shm_alloc::ffi::{self, Message};
use shm_alloc::{
    AtomicOffset, Error, Fit, Heap, Map, Options, Queue, ShmArc, ShmBox, ShmCell, ShmMutex, ShmMutexGuard,
    Structure, Topic, WhenSlow,
};
use test_support::{Child, scratch};

use crate::fixture::{Opener, for_each_copy};

const AT_ONCE: Option<Duration> = Some(Duration::ZERO);
const CENTURY: Option<Duration> = Some(Duration::from_secs(100 * 365 * 86_400));
/// Enough for the map to have branches.
const KEYS: u32 = 300;
/// Of the tight fit: in a span of one unit, in one of several, and a run.
const SIZES: [usize; 3] = [48, 48_000, 3 << 16];

#[derive(Default)]
#[repr(C)]
struct Desk {
    cell: ShmCell<str>,
    lock: ShmMutex<u64>,
    link: AtomicOffset,
}
shm_alloc::fingerprint!(Desk { cell, lock, link });

fn filled(heap: &Heap, len: usize) -> ShmArc<'_, [u8]> {
    ShmArc::from_fn(heap, len, |index| u8::from(index % 1000 == 0)).unwrap()
}

pub fn write_heap(path: &Path) {
    Child::isolated(|| {
        // SAFETY: the child has one thread.
        unsafe { std::env::set_var("SHM_TRACK", "1") };
        let heap = &*Box::leak(Box::new(Options::new().size(32 << 20).fit(Fit::Tight).open(path).unwrap()));
        for size in SIZES {
            let block = ShmBox::from_slice(heap, &filled(heap, size)).unwrap();
            heap.set_root(size.to_string(), ShmBox::into_offset(block).offset()).unwrap();
        }
        let desk = heap.find_or_create("desk", Desk::default).unwrap();
        desk.cell.store(heap, &ShmArc::from_str(heap, "current").unwrap()).unwrap();
        let mut lock = desk.lock.lock(heap).unwrap();
        *lock = 7;
        desk.link.store(heap.allocate(64).unwrap(), Relaxed);
        let guard = heap.protect(&desk.link).unwrap();
        // SAFETY: the block is live, and nothing leads to it any more.
        unsafe { heap.retire(desk.link.swap(shm_alloc::Offset::NULL, Relaxed)) }.unwrap();

        let topic = Topic::<u64>::find_or_create(heap, "topic", 4).unwrap();
        let subscription = topic.subscribe(WhenSlow::Wait).unwrap();
        (1..=3).for_each(|number| topic.publish(&ShmArc::new(heap, number).unwrap()).unwrap());

        let (queue, large) = (<Queue>::find_or_create(heap, "queue", 4).unwrap(), filled(heap, 5000));
        queue.push(ShmBox::from_slice(heap, b"boxed").unwrap()).unwrap();
        ffi::send_shared(&queue, &ffi::bundle(heap, b"bundle", [&large]).unwrap(), AT_ONCE).unwrap();
        queue.close();

        let cache = <Map>::find_or_create(heap, "cache", Some(1 << 20)).unwrap();
        (0..KEYS).for_each(|key| cache.put(key.to_string(), &key.to_le_bytes(), None).unwrap());
        cache.put("lasting", b"still", CENTURY).unwrap();
        cache.put("expired", b"gone", Some(Duration::from_millis(500))).unwrap();
        cache.put_shared("shared", &large, None).unwrap();
        cache.add("counter", 41, None).unwrap();
        std::mem::forget((lock, guard, subscription, large, filled(heap, 100), desk.cell.load(heap)));
    });
}

pub fn verify(path: &Path, open: Opener) {
    let reader = open(Options::new().read_only(true), path);
    reader.check().unwrap();
    let figures = |root| match reader.structure(&root)? {
        Structure::Queue { messages, closed: true, .. } => Some(messages),
        Structure::Topic { published, .. } => Some(published),
        Structure::Map { entries, max_bytes: Some(0x10_0000), .. } => Some(entries),
        other => panic!("{other:?}"),
    };
    assert_eq!(Vec::from_iter(reader.roots().into_iter().filter_map(figures)), [u64::from(KEYS) + 4, 2, 3]);
    assert!(reader.sites().unwrap().iter().map(|site| site.live_blocks).sum::<u64>() > KEYS.into());

    let heap = &open(&Options::new(), path);
    for size in SIZES {
        let block = heap.remove_root(size.to_string()).unwrap().unwrap();
        assert!((size..size * 9 / 8).contains(&(heap.block_at(block).unwrap().size as usize)));
        // SAFETY: a live block of that size, which nothing else uses.
        unsafe {
            assert!(std::slice::from_raw_parts(heap.pointer(block), size) == &*filled(heap, size));
            heap.free(block).unwrap();
        }
    }
    {
        let desk = heap.find::<Desk>("desk").unwrap();
        assert_eq!(&*desk.cell.swap(heap, None).unwrap().unwrap(), "current");
        let lock = desk.lock.lock(heap).unwrap();
        assert!(*lock == 7 && ShmMutexGuard::holder_died(&lock));

        let topic = Topic::<u64>::find(heap, "topic").unwrap();
        assert_eq!(*topic.subscribe_from_last(WhenSlow::Wait).unwrap().try_recv().unwrap(), 3);
        (0..9).for_each(|number| topic.publish(&ShmArc::new(heap, number).unwrap()).unwrap());

        let queue = <Queue>::find(heap, "queue").unwrap();
        assert_eq!(&*queue.try_recv().unwrap(), b"boxed");
        let Ok(Message::Shared(whole)) = ffi::recv_any(&queue, AT_ONCE) else { panic!("it was shared") };
        assert!(
            &*whole == b"bundle" && *ffi::bundle_parts(&whole).unwrap().unwrap()[0] == *filled(heap, 5000)
        );
        assert_eq!(queue.try_recv().err(), Some(Error::Closed));

        let cache = <Map>::find(heap, "cache").unwrap();
        let get = |key: &str| cache.get(key).unwrap();
        (0..KEYS).for_each(|key| assert_eq!(get(&key.to_string()).unwrap(), key.to_le_bytes()));
        assert_eq!([get("lasting"), get("expired")], [Some(b"still".to_vec()), None]);
        assert!(get("shared").unwrap() == *filled(heap, 5000) && cache.add("counter", 1, None) == Ok(42));
    }
    // SAFETY: nothing uses them any more.
    unsafe {
        <Queue>::destroy(heap, "queue")
            .and(Topic::<u64>::destroy(heap, "topic"))
            .and(<Map>::destroy(heap, "cache"))
    }
    .unwrap();
    heap.recover().unwrap();
    heap.check().unwrap();
    assert_eq!(
        (heap.stats().live_blocks, heap.stats().lost_bytes),
        (2, 0),
        "the desk and the table of sites"
    );
}

#[test]
fn every_kind_of_object_opens_whole() {
    for_each_copy("objects.heap.gz", |path, open| Child::isolated(|| verify(path, open)));
}

#[test]
fn this_version_reads_the_objects_that_it_writes() {
    let folder = scratch();
    let path = folder.path().join("heap");
    write_heap(&path);
    std::thread::sleep(Duration::from_millis(500));
    Child::isolated(|| verify(&path, |options, path| options.open(path).unwrap()));
}
