//! Typed roots and boxes.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use shm_alloc::{
    AtomicOffset, AtomicTypedOffset, Error, Fingerprint, Offset, Options, Queue, ShmBox, TypedOffset,
    fingerprint,
};
use test_support::Child;
use zerocopy::FromBytes;

use crate::{live_blocks, new_heap};

/// Declares `Point` in a module of its own, as another program might.
macro_rules! point {
    ($module:ident { $($field:ident: $kind:ty),* }) => {
        mod $module {
            #[derive(Default, zerocopy::FromBytes)]
            #[repr(C)]
            pub struct Point { $($field: $kind),* }
            shm_alloc::fingerprint!(Point { $($field),* });
        }
    };
}
point!(first { x: u32, y: u32 });
point!(same { x: u32, y: u32 });
point!(swapped { y: u32, x: u32 });
point!(mutable { x: u32, y: std::sync::atomic::AtomicU32 });

#[test]
fn a_root_opens_only_as_a_type_declared_alike() {
    let heap = new_heap();
    let offset = heap.offset_of(heap.find_or_create("p", first::Point::default).unwrap());
    assert_eq!(heap.offset_of(heap.find::<same::Point>("p").unwrap()), offset);
    assert_eq!(heap.find::<swapped::Point>("p").err(), Some(Error::WrongType));
    assert_eq!(heap.find_or_create("p", mutable::Point::default).err(), Some(Error::WrongType));
    assert_eq!(heap.find_or_create_block("p", 1, |_| {}), Err(Error::WrongType));
    assert_eq!(Queue::<first::Point>::find(&heap, "p").unwrap_err(), Error::WrongType);
    assert_eq!(heap.find::<u8>("q"), Err(Error::NoSuchRoot));
    // An offset that safe code chose never has a type.
    heap.set_root("p", offset).unwrap();
    assert_eq!(heap.find::<first::Point>("p").err(), Some(Error::WrongType));
}

/// Heaps on disk hold these numbers. They were computed from the documented format.
#[test]
fn fingerprints_never_change() {
    assert_eq!(u64::FINGERPRINT, 0xbfdc_a5e5_4a45_ed36);
    assert_eq!(first::Point::FINGERPRINT, 0xc9a4_636a_3fee_6f8f);
    let heap = new_heap();
    Queue::<[u8]>::find_or_create(&heap, "queue", 1).unwrap();
    assert_eq!(heap.roots()[0].fingerprint, Some(0x13cd_94e7_5b96_503e));
}

#[derive(Default, FromBytes)]
#[repr(C, align(4096))]
struct Node(AtomicU32, Offset, AtomicOffset, [TypedOffset<str>; 2], AtomicTypedOffset<Node>);
fingerprint!(Node { 0, 1, 2, 3, 4 });

#[test]
fn an_object_outlives_its_creator_and_its_name() {
    let heap = new_heap();
    Child::isolated(|| heap.find_or_create("node", Node::default).unwrap().0.store(7, Relaxed));
    assert_eq!(live_blocks(&heap), 1);
    let node = heap.find::<Node>("node").unwrap();
    heap.remove_root("node").unwrap();
    assert_eq!((node.0.load(Relaxed), live_blocks(&heap)), (7, 1));
}

#[test]
fn a_creator_that_panics_leaves_nothing() {
    let heap = new_heap();
    let create = || heap.find_or_create::<u8>("a", || std::panic::resume_unwind(Box::new(())));
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(create)).is_err());
    assert_eq!((heap.roots(), live_blocks(&heap)), (vec![], 0));
}

#[test]
fn boxes_are_aligned_even_when_empty() {
    let heap = new_heap();
    let empty = [(); 3].map(|()| ShmBox::<[Node]>::zeroed_slice(&heap, 0).unwrap());
    assert!(empty.iter().all(|nodes| nodes.as_ptr().is_aligned() && nodes.is_empty()));
    assert_eq!(ShmBox::<[u64]>::zeroed_slice(&heap, usize::MAX / 4).unwrap_err(), Error::TooLarge);
    drop((empty, ShmBox::new(&heap, ()).unwrap()));
    assert_eq!(live_blocks(&heap), 0);
}

#[test]
fn a_box_dies_with_its_process_and_an_offset_does_not() {
    let heap = new_heap();
    Child::isolated(|| {
        std::mem::forget(ShmBox::new(&heap, 1u8).unwrap());
        heap.set_root("text", ShmBox::into_offset(ShmBox::from_str(&heap, "héllo").unwrap()).offset())
            .unwrap();
    });
    assert_eq!(live_blocks(&heap), 1);
    let offset = TypedOffset::<str>::new(heap.root("text").unwrap().unwrap());
    // SAFETY: the block holds six bytes of text, and only one of these calls succeeds.
    unsafe {
        assert_eq!(ShmBox::from_parts(&heap, offset, 17).unwrap_err(), Error::BadLength);
        assert_eq!(ShmBox::from_parts(&heap, offset, 6).unwrap().to_string(), "héllo");
        assert_eq!(ShmBox::from_parts(&heap, offset, 6).unwrap_err(), Error::NotAllocated);
    }
}

#[test]
fn a_child_can_neither_free_nor_send_its_parents_box() {
    let heap = new_heap();
    let queue = Queue::find_or_create(&heap, "queue", 1).unwrap();
    let mut boxed = Some(ShmBox::new(&heap, 7u64).unwrap());
    Child::isolated(|| assert_eq!(queue.send(boxed.take().unwrap()).unwrap_err().error, Error::NotOwner));
    Child::isolated(|| _ = ShmBox::into_offset(boxed.take().unwrap()));
    let block = heap.block_at(ShmBox::offset(boxed.as_ref().unwrap()).offset()).unwrap();
    assert_eq!((block.owner, live_blocks(&heap)), (Some(std::process::id()), 2));
    drop(boxed);
    assert_eq!(live_blocks(&heap), 1);
}

#[test]
fn a_child_frees_its_copy_in_a_private_heap() {
    let heap = Options::new().private().unwrap();
    let mut boxed = Some(ShmBox::new(&heap, 7u64).unwrap());
    Child::isolated(|| {
        boxed = None;
        assert_eq!(heap.stats().live_blocks, 0);
    });
    assert_eq!(boxed.as_deref(), Some(&7));
}
