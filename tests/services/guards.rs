//! Protecting and retiring, and the atomic offsets.

use std::sync::atomic::Ordering::SeqCst;

use shm_alloc::{
    AtomicOffset, AtomicTaggedOffset, AtomicTypedOffset, Error, Heap, Offset, Options, TypedOffset,
};
use test_support::Child;

use crate::{live_blocks, new_heap, resident};

fn replace(heap: &Heap, word: &AtomicOffset, size: usize) {
    // SAFETY: only the word led to the old block, and its readers protect it.
    unsafe { heap.retire(word.swap(heap.allocate(size).unwrap(), SeqCst)) }.unwrap();
}

#[test]
fn a_stopped_reader_pins_one_block_and_a_dead_one_none() {
    for size in [64, 1 << 20] {
        Child::isolated(|| {
            let heap = new_heap();
            let word = heap.find_or_create("word", AtomicOffset::default).unwrap();
            replace(&heap, word, size);
            let (pinned, mut reader) = (word.load(SeqCst), resident(|| heap.protect(word).unwrap()));
            reader.stop();
            (0..1000).for_each(|_| replace(&heap, word, size));
            assert_eq!((live_blocks(&heap), heap.usable_size(pinned)), (3, Ok(size)));
            reader.kill();
            assert_eq!(live_blocks(&heap), 2);
        });
    }
}

#[test]
fn running_out_of_guards_is_an_error_that_passes() {
    let heap = Options::new().size(1 << 20).anonymous().unwrap();
    let word = heap.find_or_create("word", AtomicOffset::default).unwrap();
    replace(&heap, word, 16);
    let guards: Vec<_> = std::iter::from_fn(|| heap.protect(word).ok()).collect();
    assert!(guards.len() >= 1500, "{}", guards.len());
    assert_eq!(heap.protect(word).unwrap_err(), Error::TooManyGuards);
    drop(guards);
    assert!(heap.protect(word).unwrap().is_some());
}

#[test]
fn bad_blocks_and_words_are_refused() {
    Child::isolated(|| {
        let heap = new_heap();
        let (word, block) =
            (heap.find_or_create("word", AtomicOffset::default).unwrap(), heap.allocate(64).unwrap());
        let _owner = resident(|| word.store(heap.allocate_owned(64).unwrap(), SeqCst));
        // SAFETY: every call is refused.
        unsafe {
            assert_eq!(heap.retire(word.load(SeqCst)), Err(Error::NotOwner));
            assert_eq!(heap.retire(Offset::new(block.get() + 16)), Err(Error::Interior));
            assert_eq!(
                heap.compare_and_link(&AtomicOffset::default(), Offset::NULL, block),
                Err(Error::Foreign)
            );
            assert_eq!(heap.compare_and_link(word, Offset::NULL, block), Ok(false));
        }
        word.store(Offset::new(u64::MAX), SeqCst);
        drop(heap.protect(word));
        assert_eq!((word.load(SeqCst).get(), live_blocks(&heap)), (u64::MAX, 3));
    });
}

#[test]
fn the_atomic_offsets_update() {
    let (first, last) = (Offset::new(16), Offset::new((1 << 40) - 16));
    let plain = AtomicOffset::new(first);
    assert_eq!(plain.fetch_update(SeqCst, SeqCst, |_| None), Err(first));
    assert_eq!(plain.fetch_update(SeqCst, SeqCst, |_| Some(last)), Ok(first));
    assert_eq!(plain.compare_exchange_weak(first, first, SeqCst, SeqCst), Err(last));
    let typed = AtomicTypedOffset::<u8>::default();
    assert_eq!(typed.fetch_update(SeqCst, SeqCst, |_| Some(TypedOffset::new(last))), Ok(TypedOffset::NULL));
    assert_eq!(typed.untyped().load(SeqCst), last);
    let tagged = AtomicTaggedOffset::new(last);
    let seen = tagged.load(SeqCst);
    assert_eq!(tagged.compare_exchange(seen, last, SeqCst, SeqCst), Ok(seen));
    let now = tagged.compare_exchange_weak(seen, first, SeqCst, SeqCst).unwrap_err();
    assert_eq!((seen.offset(), now.offset(), now.tag()), (last, last, seen.tag() + 1));
}
