//! Files that are no heap, and heaps whose file is renamed, copied, removed, replaced or flushed.

use std::ffi::CString;
use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use shm_alloc::{Creation, Heap, Options};
use test_support::{Child, Rng, scratch, skip};

use crate::books::{assert_kept, assert_reclaimed, assert_whole, fill, free};
use crate::privilege::become_user;
use crate::processes::owner;
use crate::workload::Ticket;

fn open(path: &Path) -> Heap {
    Options::new().size(4 << 20).open(path).unwrap()
}

fn stamp_some(heap: &Heap) -> [Ticket; 4] {
    [16, 1000, 70_000, 1 << 20]
        .map(|size| Ticket::stamp(heap, heap.allocate(size).unwrap(), size, &mut Rng::with_seed(1)))
}

#[track_caller]
fn assert_refused(path: &Path, cause: &str) {
    for creation in [Creation::OpenOrCreate, Creation::OpenExisting] {
        for read_only in [false, true] {
            let result = Options::new().mode(0o666).creation(creation).read_only(read_only).open(path);
            let message = result.unwrap_err().to_string();
            assert!(message.contains(cause), "{message:?} does not say {cause:?}");
        }
    }
}

#[test]
fn other_contents_are_refused_by_name_and_left_alone() {
    Child::isolated(|| {
        let folder = scratch();
        let path = folder.path().join("file");
        stamp_some(&open(&path));
        let heap = fs::read(&path).unwrap();
        let changed = |at: usize| [&heap[..at], &[heap[at] ^ 2], &heap[at + 1..]].concat();
        let mut rng = Rng::with_seed(1);
        let mut cases = vec![
            (b"x".to_vec(), "not a heap"),
            (b"Some notes.\n".repeat(1000), "not a heap"),
            (heap.iter().map(|_| rng.u8(..)).collect(), "not a heap"),
            (vec![0; 4096], "not a heap"),
            (vec![0; heap.len()], "not a heap"),
            (changed(0), "not a heap"),
            (changed(8), "format version"),
            (changed(12), "damaged"),
            (changed(18), "damaged"),
            (changed(24), "damaged"),
            (changed(64), "damaged"),
        ];
        let lengths = [8, 15, 17, 40, 4095, 4096, 4097, heap.len() / 2, heap.len() - 1];
        cases.extend(lengths.map(|len| (heap[..len].to_vec(), "truncated")));
        for (bytes, cause) in cases {
            fs::write(&path, &bytes).unwrap();
            let state =
                || path.metadata().map(|file| (file.permissions(), file.modified().unwrap())).unwrap();
            let before = state();
            assert_refused(&path, cause);
            assert!(fs::read(&path).unwrap() == bytes && state() == before, "{cause}: the file changed");
        }
    });
}

#[test]
fn a_folder_and_a_fifo_are_refused_without_waiting() {
    Child::isolated(|| {
        let folder = scratch();
        assert_refused(folder.path(), "directory");
        let fifo = folder.path().join("fifo");
        let name = CString::new(fifo.as_os_str().as_bytes()).unwrap();
        // SAFETY: the name is a C string.
        assert_eq!(unsafe { libc::mkfifo(name.as_ptr(), 0o600) }, 0);
        assert_refused(&fifo, "FIFO");
        assert!(fifo.metadata().unwrap().file_type().is_fifo());
    });
}

#[test]
fn a_heap_without_permission_is_refused() {
    Child::isolated(|| {
        let folder = scratch();
        let path = folder.path().join("heap");
        drop(open(&path));
        let bytes = fs::read(&path).unwrap();
        let set_mode =
            |path: &Path, mode: u32| fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
        set_mode(folder.path(), 0o755);
        set_mode(&path, 0);
        Child::isolated(|| {
            if File::open(&path).is_err() || become_user(60_001) {
                assert_refused(&path, "Permission denied");
            }
        });
        set_mode(&path, 0o600);
        assert!(fs::read(&path).unwrap() == bytes);
    });
}

#[test]
fn a_renamed_or_copied_heap_opens() {
    Child::isolated(|| {
        let folder = scratch();
        let [first, renamed, copy] = ["first", "renamed", "copy"].map(|name| folder.path().join(name));
        let tickets = stamp_some(&open(&first));
        fs::rename(&first, &renamed).unwrap();
        fs::copy(&renamed, &copy).unwrap();
        for heap in [open(&renamed), open(&copy)] {
            tickets.into_iter().for_each(|ticket| ticket.retire(&heap));
            assert_whole(&heap);
        }
    });
}

#[test]
fn removing_or_replacing_the_file_does_not_harm_those_attached() {
    for replace in [false, true] {
        Child::isolated(|| {
            let folder = scratch();
            let [path, other] = ["heap", "other"].map(|name| folder.path().join(name));
            let heap = open(&path);
            let (tickets, early) = (stamp_some(&heap), owner(&heap));
            drop(open(&other));
            if replace { fs::rename(&other, &path) } else { fs::remove_file(&path) }.unwrap();
            let successor = open(&path);
            assert_eq!(successor.created(), !replace);

            fill(&heap, 4096).0.into_iter().for_each(|block| free(&heap, block));
            for (mut child, block) in [early, owner(&heap)] {
                assert_kept(&heap, block);
                child.kill();
                assert_reclaimed(&heap, block);
            }
            tickets.into_iter().for_each(|ticket| ticket.retire(&heap));
            assert_whole(&heap);
            assert_eq!(successor.stats().processes.len(), 1);
            assert_whole(&successor);
        });
    }
}

/// The file's pages that have not reached the disk, if the kernel tells (Linux 6.5).
fn unwritten_pages(file: &File) -> Option<u64> {
    const CACHESTAT: libc::c_long = 451;
    let (whole, mut counts) = ([0u64; 2], [0u64; 5]);
    // SAFETY: the call reads a range of two words and writes five counts.
    let result = unsafe { libc::syscall(CACHESTAT, file.as_raw_fd(), &raw const whole, &raw mut counts, 0) };
    let [_, dirty, being_written, ..] = counts;
    (result == 0).then_some(dirty + being_written)
}

#[test]
fn flush_writes_what_every_process_has_changed() {
    Child::isolated(|| {
        let folder = scratch();
        let path = folder.path().join("heap");
        let (heap, file) = (open(&path), File::open(&path).unwrap());
        Child::isolated(|| _ = stamp_some(&heap));
        if unwritten_pages(&file).is_none_or(|pages| pages == 0) {
            return skip("cannot count the unwritten pages of a temporary file");
        }
        heap.flush().unwrap();
        assert_eq!(unwritten_pages(&file), Some(0));
    });
}

#[test]
fn a_position_that_no_heap_precedes_changes_nothing() {
    let folder = scratch();
    let path = folder.path().join("file");
    let open = || Options::new().size(1 << 20).file_position(Options::FILE_STRIDE).open(&path);
    assert!(open().is_err() && !path.exists());
    std::fs::write(&path, "text").unwrap();
    assert!(open().is_err());
    assert_eq!(std::fs::read(&path).unwrap(), b"text");
}
