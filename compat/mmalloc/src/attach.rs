//! Opening the heap under a region: its size, its address, and whether it is a region at all.

use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RawDir};
use shm_alloc::{Creation, Fit, Heap, OpenError, Options};
use shm_alloc_compat::{address, errno};

use crate::name::Name;

/// 128 GiB, which holds 64 GiB of requests however they round.
const FULL: usize = 1 << 37;
const SMALLEST: usize = 1 << 21;
/// The size of the first heap in a file.
const FIRST: usize = 1 << 22;

/// The capacity of a region's first heap falls short of a power of two by one of these, which costs no room.
/// That tells it from other heaps from the first step of its creation, before it can have a root.
const ALONE: u64 = u16::from_be_bytes(*b"mm") as u64;
const GROWING: u64 = u16::from_be_bytes(*b"mg") as u64;

/// Holds the length of the addresses, from the region's start, into which it may grow.
const ROOM_ROOT: &str = "mmalloc room";

/// Where a heap's file has its geometry, which starts with 48 bits of capacity, and its address. See
/// `docs/format.md`.
const GEOMETRY_POSITION: u64 = 16;
const ADDRESS_POSITION: u64 = 32;

/// At least the length of the mapping and of the file, for a heap of `size` bytes.
pub fn extent(size: usize) -> usize {
    size + size / 4 + size.min(4 << 20)
}

/// The sizes to try for a new region, largest first.
fn sizes() -> impl Iterator<Item = usize> {
    (SMALLEST.ilog2()..=FULL.ilog2()).rev().map(|order| 1 << order)
}

fn sized(size: usize, signature: u64) -> Options {
    Options::new().size(size as u64 - signature).fit(Fit::Tight).clone()
}

fn has_signature(capacity: u64, signature: u64) -> bool {
    (capacity + signature).is_power_of_two()
}

fn is_region(capacity: u64) -> bool {
    has_signature(capacity, ALONE) || has_signature(capacity, GROWING)
}

/// The largest size that has room at `base`.
fn size_at(base: usize) -> Result<usize, i32> {
    if !base.is_multiple_of(crate::region::page_size()) {
        return Err(libc::EINVAL);
    }
    sizes().find(|&size| address::is_vacant(base, extent(size))).ok_or(libc::EEXIST)
}

/// The address of the region in a file. Only files with a length that regions have are opened, since
/// closing one drops the program's locks on it. Any other file that is locked stays open for that reason.
///
/// Attaching would tell the address too. But it fails for a region that is still being created or
/// that `RLIMIT_AS` has no room for, and it takes memory for the metadata of a copy on tmpfs.
fn address_in(folder: &OwnedFd, name: &std::ffi::CStr) -> Option<usize> {
    let about = fs::statat(folder, name, AtFlags::empty()).ok()?;
    let (len, taken) = (about.st_size as usize, about.st_blocks as usize * 512);
    let is_likely = len > SMALLEST && len.is_multiple_of(1 << 16) && taken < len;
    (FileType::from_raw_mode(about.st_mode) == FileType::RegularFile && is_likely).then_some(())?;
    let file =
        fs::openat(folder, name, OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK, Mode::empty()).ok()?;
    let [geometry, address] = [GEOMETRY_POSITION, ADDRESS_POSITION].map(|at| {
        let mut word = [0; 8];
        (rustix::io::pread(&file, &mut word, at), u64::from_ne_bytes(word)).1
    });
    let address = is_region(geometry % (1 << 48)).then_some(address as usize);
    if address.is_none() && has_classic_lock(&file) {
        std::mem::forget(file);
    }
    address
}

/// Whether a process, perhaps this one, holds a lock of the kind that closing any descriptor of the file drops.
fn has_classic_lock(file: &OwnedFd) -> bool {
    // SAFETY: all zeros is a valid `flock`, which covers the whole file, and the query takes a pointer to one.
    unsafe {
        let mut lock = libc::flock { l_type: libc::F_WRLCK as _, ..std::mem::zeroed() };
        libc::fcntl(file.as_raw_fd(), libc::F_OFD_GETLK, &raw mut lock) == 0 && lock.l_pid > 0
    }
}

/// The addresses of the regions in the same directory as `file`. `opendir` would call `malloc`.
fn neighbours(file: BorrowedFd<'_>) -> Option<Vec<usize>> {
    let path = Name::of(file)?.path;
    let folder =
        fs::open(path.parent()?, OFlags::RDONLY | OFlags::CLOEXEC | OFlags::DIRECTORY, Mode::empty()).ok()?;
    let (mut buffer, mut found) = ([MaybeUninit::uninit(); 4096], Vec::new());
    let mut entries = RawDir::new(&folder, &mut buffer);
    while let Some(Ok(entry)) = entries.next() {
        found.extend(address_in(&folder, entry.file_name()));
    }
    Some(found)
}

/// A lasting address that no neighbour has. The search starts from the inode number, which tends to
/// differ for files that it cannot see. Under a limit on addresses, only the start of a place can be tried.
fn place_apart(fd: BorrowedFd<'_>) -> Result<usize, i32> {
    let (seed, taken) = (fs::fstat(fd).map_or(0, |about| about.st_ino), neighbours(fd).unwrap_or_default());
    let is_apart = |&start: &usize| taken.iter().all(|other| other.abs_diff(start) >= extent(FULL));
    let place = |size: usize| {
        let places = || {
            address::places(extent(FULL), seed).filter(move |&start| address::is_vacant(start, extent(size)))
        };
        places().find(is_apart).or_else(|| places().next())
    };
    sizes().find_map(place).ok_or(libc::ENOMEM)
}

/// The room for a region whose creator was killed before it had recorded any.
fn room_above(first: &Heap) -> usize {
    let (start, len) = (first.mapping().addr().get(), first.mapping().len());
    sizes().map(extent).find(|&room| room > len && address::is_vacant(start + len, room - len)).unwrap_or(len)
}

/// The first heap of the region in `fd`, or of a new one at `base` if the file is empty, and the length of
/// the addresses into which the region may grow. A `base` of 0 leaves the address open.
pub fn file(fd: i32, base: usize) -> Result<(Heap, usize), i32> {
    // SAFETY: a query without pointers.
    if unsafe { libc::fcntl(fd, libc::F_GETFD) } < 0 {
        return Err(errno::get());
    }
    // SAFETY: it is open, and the caller keeps it so during the call.
    let fd = unsafe { BorrowedFd::borrow_raw(fd) };
    let open =
        |mut options: Options| options.fit(Fit::Tight).recorded_address(true).file_position(0).open_fd(fd);
    let create = |base: usize, size: usize| {
        let first = |size: usize| open(sized(size, GROWING).address(base).clone());
        match first(size.min(FIRST)) {
            Err(error) if error.errno() == libc::EFBIG => first(SMALLEST),
            heap => heap,
        }
        .map(|heap| (heap, Some(extent(size))))
    };
    // Looking first, without writing, leaves a heap that is no region as it was.
    let (heap, room) =
        match Options::new().read_only(true).open_fd(fd).map(|heap| is_region(heap.capacity())) {
            Ok(true) => {
                open(Options::new().creation(Creation::OpenExisting).clone()).map(|heap| (heap, None))
            }
            Ok(false) => return Err(libc::EINVAL),
            Err(OpenError::NotFound) if base == 0 => create(place_apart(fd)?, FULL),
            Err(OpenError::NotFound) => create(base, size_at(base)?),
            Err(error) => Err(error),
        }
        .map_err(|error| error.errno())?;
    if !has_signature(heap.capacity(), GROWING) {
        return if is_region(heap.capacity()) { Ok((heap, 0)) } else { Err(libc::EINVAL) };
    }
    let room = || room.unwrap_or_else(|| room_above(&heap));
    let room = *heap.find_or_create(ROOM_ROOT, room).map_err(crate::parts::code)?;
    Ok((heap, room))
}

/// The heap of a region in private memory, at `base` unless that is 0. It does not grow.
pub fn private(base: usize) -> Result<(Heap, usize), i32> {
    let heap = match base {
        0 => sizes().find_map(|size| sized(size, ALONE).private().ok()).ok_or(libc::ENOMEM),
        _ => sized(size_at(base)?, ALONE).address(base).private().map_err(|error| error.errno()),
    };
    Ok((heap?, 0))
}

/// A lasting address with room for `len` bytes, and for the largest region that limits allow.
pub fn find_base(len: usize) -> Option<usize> {
    static CALLS: AtomicU64 = AtomicU64::new(0);
    // Relaxed: calls only need different numbers.
    let seed = u64::from(std::process::id()) * 7 + CALLS.fetch_add(1, Relaxed);
    sizes().find_map(|size| address::find_free(extent(size).max(len), seed))
}
