//! What is built on blocks, from C and C++, on a heap that Rust has open too.

use shm_alloc::{Map, Options, Queue, ShmArc, ShmBox, ShmCell};
use test_support::{Program, run, scratch};

use crate::live_blocks;

#[test]
fn c_and_cpp_share_roots_and_queues_with_rust() {
    for (source, standard) in [("services.c", "-std=c99"), ("services.cpp", "-std=c++11")] {
        let program =
            Program::build(format!("tests/services/c/{source}"), &["shm_alloc"], &[standard, "-pedantic"]);
        let folder = scratch();
        let path = folder.path().join("heap");
        let heap = Options::new().open(&path).unwrap();
        let queue = Queue::<[u8]>::find_or_create(&heap, "rust", 1).unwrap();
        queue.send(ShmBox::from_slice(&heap, b"ping").unwrap()).unwrap();
        assert_eq!(run(program.command().env("SHM_FILE", &path)), "");
        assert_eq!(live_blocks(&heap), 2);
        assert_eq!(&*queue.try_recv().unwrap(), b"pong");
    }
}

#[test]
fn c_shares_values_with_rust() {
    let program = Program::build("tests/services/c/sharing.c", &["shm_alloc"], &["-std=c99", "-pedantic"]);
    let folder = scratch();
    let path = folder.path().join("heap");
    let heap = Options::new().open(&path).unwrap();
    let cell = heap.find_or_create("rust", ShmCell::<[u8]>::new).unwrap();
    cell.store(&heap, &ShmArc::from_slice(&heap, b"ping").unwrap()).unwrap();
    assert_eq!(run(program.command().env("SHM_FILE", &path)), "");
    assert_eq!(live_blocks(&heap), 2);
    assert_eq!(&*cell.load(&heap).unwrap().unwrap(), b"pong");
}

#[test]
fn c_shares_maps_with_rust() {
    let program = Program::build("tests/services/c/map.c", &["shm_alloc"], &["-std=c99", "-pedantic"]);
    let folder = scratch();
    let path = folder.path().join("heap");
    let heap = Options::new().open(&path).unwrap();
    let map = <Map>::find_or_create(&heap, "rust", None).unwrap();
    map.put("ping", b"from rust", None).unwrap();
    assert_eq!(run(program.command().env("SHM_FILE", &path)), "");
    assert_eq!(map.get("pong").unwrap().unwrap(), b"from c");
}
