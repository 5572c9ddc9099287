//! Each kind of memory that a heap can lie in. Paths are in `creation`.

use std::fs::{self, File, Permissions};
use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::ptr::NonNull;

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::net::{self, RecvAncillaryMessage, SendAncillaryMessage};
use shm_alloc::{Creation, Error, Heap, Offset, OpenError, Options};
use test_support::{Child, scratch};

use crate::support::kernel::{Pages, drop_privileges, file_bytes};
use crate::support::{Board, Churn, MIB, Stamped, UNIT, anonymous, assert_empty, sized};

fn send(socket: &UnixStream, fd: BorrowedFd<'_>, offset: Offset) {
    let (mut space, fds) = ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [fd]);
    let mut control = net::SendAncillaryBuffer::new(&mut space);
    assert!(control.push(SendAncillaryMessage::ScmRights(&fds)));
    net::sendmsg(socket, &[IoSlice::new(&offset.get().to_ne_bytes())], &mut control, net::SendFlags::empty())
        .unwrap();
}

fn receive(socket: &UnixStream) -> (OwnedFd, Offset) {
    let (mut space, mut bytes) = ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [0; 8]);
    let mut control = net::RecvAncillaryBuffer::new(&mut space);
    net::recvmsg(socket, &mut [IoSliceMut::new(&mut bytes)], &mut control, net::RecvFlags::empty()).unwrap();
    let Some(RecvAncillaryMessage::ScmRights(mut fds)) = control.drain().next() else {
        panic!("no descriptor")
    };
    (fds.next().unwrap(), Offset::new(u64::from_ne_bytes(bytes)))
}

#[test]
fn a_memfd_travels_over_a_unix_socket() {
    let (ours, theirs) = UnixStream::pair().unwrap();
    // Forked before the heap exists, so the socket is its only way in.
    let child = Child::fork(|| {
        let (fd, offset) = receive(&theirs);
        let heap = Options::new().creation(Creation::OpenExisting).open_fd(fd).unwrap();
        Stamped { offset, size: 5000, tag: 7 }.free(&heap);
        Churn::new(&heap, 1, UNIT).run(500).finish();
    });
    let heap = anonymous(16 * MIB);
    send(&ours, heap.fd().unwrap(), Stamped::allocate(&heap, 5000, 7).unwrap().offset);
    child.join();
    assert_empty(&heap);
}

#[test]
fn a_descriptor_follows_the_rules_of_creation_and_stays_the_callers() {
    let fd = memfd_create(c"test", MemfdFlags::CLOEXEC).unwrap();
    let open = |creation: Creation| sized(2 * MIB).creation(creation).open_fd(&fd);
    assert!(matches!(open(Creation::OpenExisting), Err(OpenError::NotFound)));
    let first = open(Creation::CreateNew).unwrap();
    assert!(first.created());
    let block = Stamped::allocate(&first, 100, 7).unwrap();
    drop(first);
    assert!(matches!(open(Creation::CreateNew), Err(OpenError::AlreadyExists)));
    let second = open(Creation::OpenOrCreate).unwrap();
    assert!(!second.created());
    drop(fd);
    block.free(&second);
    assert_empty(&second);
}

#[test]
fn a_descriptor_that_cannot_hold_a_heap_is_refused() {
    let folder = scratch();
    let path = folder.path().join("heap");
    drop(sized(MIB).open(&path).unwrap());
    assert_eq!(Options::new().open_fd(File::open(&path).unwrap()).unwrap_err().errno(), libc::EACCES);
    Options::new().read_only(true).open_fd(File::open(&path).unwrap()).unwrap().check().unwrap();
    let error = Options::new().open_fd(UnixStream::pair().unwrap().0).unwrap_err();
    assert!(matches!(error, OpenError::NotAFile { kind: "a socket", .. }), "{error}");
}

#[test]
fn a_child_gets_its_own_copy_of_a_private_heap() {
    let heap = sized(16 * MIB).private().unwrap();
    assert!(heap.fd().is_none() && heap.created());
    Churn::new(&heap, 1, UNIT).run(500).finish();
    let block = Stamped::stamp(&heap, heap.allocate_owned(100).unwrap(), 100, 7);
    Child::isolated(|| {
        Churn::new(&heap, 2, UNIT).run(500).finish();
        heap.recover().unwrap();
        block.verify(&heap);
        Stamped::stamp(&heap, block.offset, 100, 8).free(&heap);
        assert_empty(&heap);
        heap.allocate(MIB).unwrap();
    });
    block.free(&heap);
    assert_empty(&heap);
}

#[test]
fn processes_race_to_create_a_heap_in_supplied_memory() {
    for _ in 0..60 {
        let (pages, board) = (Pages::shared(16 * MIB), Board::new(2));
        // SAFETY: the pages start as zeros, outlive the heaps, and have no other use.
        let open = || unsafe { Options::new().open_memory(pages.memory()) }.unwrap();
        let work = |seed: u64| {
            board.meet(0, 4);
            let heap = open();
            if heap.created() {
                board.bump(1);
            }
            Churn::new(&heap, seed, UNIT).run(50).finish();
        };
        let children = [0, 1, 2, 3].map(|seed| Child::fork(|| work(seed)));
        children.into_iter().for_each(Child::join);
        let heap = open();
        assert_eq!((board.get(1), heap.created(), heap.trim()), (1, false, Ok(0)));
        assert!(heap.capacity() > 11 * MIB as u64 && heap.mapping().len() <= 16 * MIB);
        assert_empty(&heap);
    }
}

#[test]
fn unfit_memory_is_refused() {
    let pages = Pages::shared(4 * MIB);
    let start = pages.memory().cast::<u8>();
    // SAFETY: every range lies in the pages, which have no other use.
    unsafe {
        let open = |skip: usize, len: usize| {
            Options::new().open_memory(NonNull::slice_from_raw_parts(start.add(skip), len)).unwrap_err()
        };
        assert!(matches!(open(8, 3 * MIB), OpenError::UnalignedAddress));
        assert!(open(0, MIB).to_string().contains("too small"));
        drop(Options::new().open_memory(pages.memory()).unwrap());
        assert!(matches!(open(0, 3 * MIB), OpenError::Truncated { .. }));
        start.write_bytes(b'x', 64);
        assert!(matches!(open(0, 4 * MIB), OpenError::NotAHeap));
    }
}

/// Makes every call that a read-only heap offers or refuses. `block` is its only live one.
fn look_around(heap: &Heap, block: &Stamped) {
    block.verify(heap);
    heap.check().unwrap();
    assert_eq!((heap.stats().live_blocks, heap.blocks().count()), (1, 1));
    assert!(heap.areas().count() > 1 && heap.usable_size(block.offset).unwrap() >= block.size);
    let last = Offset::new(heap.capacity() - 16);
    assert_eq!(heap.block_at(last), Err(Error::NotAllocated));
    // SAFETY: none of these can succeed.
    let refusals = unsafe {
        [
            heap.allocate(1).err(),
            heap.allocate_zeroed(1).err(),
            heap.allocate_owned(1).err(),
            heap.reallocate(block.offset, 1).err(),
            heap.free(block.offset).err(),
            heap.adopt(block.offset).err(),
            heap.disown(block.offset).err(),
            heap.trim().err(),
            heap.recover().err(),
        ]
    };
    assert_eq!(refusals, [Some(Error::ReadOnly); 9]);
}

#[test]
fn read_only_needs_no_write_permission_and_changes_no_byte() {
    let folder = scratch();
    let path = folder.path().join("heap");
    let read_only = || Options::new().read_only(true).open(&path);
    assert!(matches!(read_only(), Err(OpenError::NotFound)) && !path.exists());
    let block = Stamped::allocate(&sized(4 * MIB).mode(0o444).open(&path).unwrap(), 100, 7).unwrap();
    fs::set_permissions(folder.path(), Permissions::from_mode(0o755)).unwrap();
    let before = fs::read(&path).unwrap();
    Child::isolated(|| {
        if drop_privileges() {
            assert_eq!(Options::new().open(&path).unwrap_err().errno(), libc::EACCES);
        }
        look_around(&read_only().unwrap(), &block);
    });
    assert!(fs::read(&path).unwrap() == before);
}

#[test]
fn a_reader_sees_the_writer_and_adds_no_page() {
    let writer = anonymous(256 * MIB);
    let reader = Options::new().read_only(true).open_fd(writer.fd().unwrap()).unwrap();
    let block = Stamped::allocate(&writer, 100, 7).unwrap();
    // Reading a hole in a memfd would fill it.
    let before = file_bytes(&writer);
    look_around(&reader, &block);
    assert_eq!((file_bytes(&writer), writer.stats().attached()), (before, 1));
}

#[test]
fn supplied_memory_can_be_opened_read_only() {
    let pages = Pages::shared(16 * MIB);
    // SAFETY: the pages start as zeros, outlive the heaps, and have no other use.
    let open = |read_only: bool| unsafe { Options::new().read_only(read_only).open_memory(pages.memory()) };
    assert!(matches!(open(true), Err(OpenError::NotFound)));
    let block = Stamped::allocate(&open(false).unwrap(), 100, 7).unwrap();
    look_around(&open(true).unwrap(), &block);
}
