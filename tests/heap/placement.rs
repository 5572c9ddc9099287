//! Where a heap is mapped, and what lies around it.

use std::ffi::CStr;
use std::os::unix::process::ExitStatusExt;

use shm_alloc::{Heap, Offset, OpenError};
use test_support::{Child, run, scratch};

use crate::support::kernel::{Pages, forgo_core_dump, page_size};
use crate::support::{MIB, VACANT, anonymous, assert_empty, build, on_file, run_silently, sized};

#[test]
fn a_store_through_null_faults() {
    for heap in [anonymous(MIB), anonymous(3 * MIB), sized(MIB).private().unwrap()] {
        let mut child = Child::fork(|| {
            forgo_core_dump();
            // SAFETY: the page is mapped and holds nothing; the fault ends this child.
            unsafe { heap.pointer(Offset::NULL).write_volatile(1) };
        });
        assert_eq!(child.wait().signal(), Some(libc::SIGSEGV));
    }
}

#[test]
fn shm_init_replaces_exactly_the_reserved_range() {
    let (program, folder) = (build("fixed.c", &[]), scratch());
    for size in ["1M", "5000000", "32M"] {
        run_silently(on_file(&program, folder.path().join(size)).env("SHM_SIZE", size));
        // Now the size comes from the file, whatever the settings say.
        run_silently(&mut on_file(&program, folder.path().join(size)));
    }
}

#[test]
fn the_safe_way_refuses_an_occupied_range() {
    let pages = Pages::shared(page_size());
    let taken = pages.memory().cast::<u8>();
    // SAFETY: the page is this test's.
    unsafe { taken.write(7) };
    for address in [taken.addr().get(), taken.addr().get() - MIB] {
        let error = sized(MIB).address(address).anonymous().unwrap_err();
        assert!(
            matches!(error, OpenError::AddressInUse { address: named, .. } if named == address),
            "{error}"
        );
    }
    // SAFETY: as above.
    assert_eq!(unsafe { taken.read() }, 7);
    for address in [0, VACANT + 1] {
        assert!(matches!(sized(MIB).address(address).anonymous(), Err(OpenError::UnalignedAddress)));
    }
}

#[test]
fn a_heap_returns_to_its_recorded_address() {
    Child::isolated(|| {
        let (folder, address) = (scratch(), VACANT + page_size());
        let path = folder.path().join("heap");
        let follow = || Heap::options().recorded_address(true).address(2 * VACANT).open(&path);
        let first = sized(MIB).address(address).open(&path).unwrap();
        assert!(matches!(follow(), Err(OpenError::AddressInUse { .. })));
        drop(first);
        // A visitor elsewhere does not change the record.
        assert_ne!(Heap::options().open(&path).unwrap().mapping().addr().get(), address);
        assert_eq!(follow().unwrap().mapping().addr().get(), address);
    });
}

#[test]
fn unrelated_programs_share_raw_pointers() {
    #[repr(C)]
    struct Node {
        next: *const Node,
        word: *const std::ffi::c_char,
    }
    let (program, folder) = (build("list.c", &[]), scratch());
    let path = folder.path().join("heap");
    let head = run(on_file(&program, &path).arg(VACANT.to_string()).args(["three", "two", "one"]));
    Child::isolated(|| {
        let heap = Heap::options().address(VACANT).open(&path).unwrap();
        let (mut node, mut words) = (head.trim().parse::<usize>().unwrap() as *const Node, Vec::new());
        while !node.is_null() {
            // SAFETY: the program made these blocks at this address, and has ended.
            unsafe {
                let Node { next, word } = node.read();
                words.push(CStr::from_ptr(word).to_str().unwrap().to_owned());
                heap.free(heap.offset_of(word)).unwrap();
                heap.free(heap.offset_of(node)).unwrap();
                node = next;
            }
        }
        assert_eq!(words, ["one", "two", "three"]);
        assert_empty(&heap);
    });
}
