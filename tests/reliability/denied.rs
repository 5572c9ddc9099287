//! A sandbox that refuses one system call, for each call that the library makes.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use shm_alloc::{Error, Heap, Options, Queue};
use test_support::{Child, memory_scratch};

use crate::books::{assert_kept, assert_whole, free};
use crate::privilege::{become_user, deny};
use crate::processes::owner;

/// The calls that a heap can do without.
const OPTIONAL: &[(&str, libc::c_long)] = &[
    ("clock_nanosleep", libc::SYS_clock_nanosleep),
    ("fallocate", libc::SYS_fallocate),
    ("fchmod", libc::SYS_fchmod),
    ("fcntl", libc::SYS_fcntl),
    ("fstatfs", libc::SYS_fstatfs),
    ("futex", libc::SYS_futex),
    ("kill", libc::SYS_kill),
    ("membarrier", libc::SYS_membarrier),
    ("nanosleep", libc::SYS_nanosleep),
    ("prlimit64", libc::SYS_prlimit64),
    ("statx", libc::SYS_statx),
    ("sysinfo", libc::SYS_sysinfo),
];

/// The calls that only opening needs.
const FOR_OPENING: &[(&str, libc::c_long)] = &[
    ("fstat", libc::SYS_fstat),
    ("ftruncate", libc::SYS_ftruncate),
    ("madvise", libc::SYS_madvise),
    ("mmap", libc::SYS_mmap),
    ("newfstatat", libc::SYS_newfstatat),
    ("openat", libc::SYS_openat),
    ("pread64", libc::SYS_pread64),
    ("pwrite64", libc::SYS_pwrite64),
];

/// Uses each service that makes system calls.
fn work(heap: &Heap) {
    // SAFETY: libc gives each thread its own valid `errno`.
    let errno = unsafe { libc::__errno_location() };
    for size in [16, 5000, 100_000, 4 << 20] {
        // SAFETY: as above.
        unsafe { errno.write(libc::EDOM) };
        let block = heap.allocate_owned(size).unwrap();
        // SAFETY: inside a block that nobody else has.
        unsafe { heap.pointer(block).write_bytes(1, size) };
        free(heap, block);
        assert_eq!(std::io::Error::last_os_error().raw_os_error(), Some(libc::EDOM));
    }
    let queue = Queue::<[u8]>::find_or_create(heap, "queue", 1).unwrap();
    assert_eq!(queue.recv_block(Some(Duration::from_millis(1))), Err(Error::TimedOut));
    // SAFETY: nobody else knows of the queue.
    unsafe { Queue::<[u8]>::destroy(heap, "queue") }.unwrap();
    heap.trim().unwrap();
    heap.recover().unwrap();
    heap.check().unwrap();
}

/// Runs `test` with each of `calls` and each way to refuse it, and names those with which it fails.
fn for_each_refusal(calls: &[(&str, libc::c_long)], test: impl Fn(&dyn Fn() -> bool)) {
    let cases = calls.iter().flat_map(|&call| [libc::EPERM, libc::ENOSYS].map(|errno| (call, errno)));
    let failed: Vec<_> = cases
        .filter(|&((_, number), errno)| !Child::fork(|| test(&|| deny(number, errno))).wait().success())
        .collect();
    assert_eq!(failed, []);
}

#[test]
fn a_heap_is_created_and_works_without_each_optional_call() {
    let folder = memory_scratch();
    for_each_refusal(OPTIONAL, |refuse| {
        let path = folder.path().join(std::process::id().to_string());
        if refuse() {
            work(&Options::new().size(16 << 20).open(path).unwrap());
        }
    });
}

#[test]
fn a_child_that_loses_any_call_joins_works_and_harms_nobody() {
    for_each_refusal(&[OPTIONAL, FOR_OPENING].concat(), |refuse| {
        let heap = Options::new().size(16 << 20).anonymous().unwrap();
        let (neighbour, block) = owner(&heap);
        Child::isolated(|| {
            if refuse() {
                work(&heap);
            }
        });
        assert_kept(&heap, block);
        drop(neighbour);
        assert!(heap.recover().unwrap().complete);
        assert_whole(&heap);
    });
}

#[test]
fn waiting_for_a_heap_needs_no_sleep() {
    let folder = memory_scratch();
    let path = folder.path().join("heap");
    // An empty file that shuts the opener out may be one whose creator has yet to set its mode.
    fs::write(&path, "").unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o000)).unwrap();
    fs::set_permissions(folder.path(), Permissions::from_mode(0o755)).unwrap();
    Child::isolated(|| {
        // SAFETY: it takes no arguments.
        if (unsafe { libc::geteuid() } != 0 || become_user(60_001))
            && [libc::SYS_nanosleep, libc::SYS_clock_nanosleep].iter().all(|&call| deny(call, libc::EPERM))
        {
            assert_eq!(Options::new().open(&path).unwrap_err().errno(), libc::EACCES);
        }
    });
}
