//! Opening the heap under a region: its size, its address, and whether it is a region at all.

use std::fs::{self, DirEntry, File};
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use shm_alloc::{Creation, Fit, Heap, OpenError, Options};
use shm_alloc_compat::{address, errno};

/// 128 GiB, which holds 64 GiB of requests however they round.
const FULL: usize = 1 << 37;
const SMALLEST: usize = 1 << 21;

/// A region's capacity falls short of a power of two by this much, which costs no room. That tells
/// it from other heaps from the first step of its creation, before it can have a root.
const SIGNATURE: u64 = u16::from_be_bytes(*b"mm") as u64;

/// Where a heap's file records its address. See `docs/format.md`.
const ADDRESS_POSITION: u64 = 32;

/// At least the length of the mapping and of the file, for a heap of `size` bytes.
fn extent(size: usize) -> usize {
    size + size / 4 + size.min(4 << 20)
}

/// The sizes to try for a new region, largest first.
fn sizes() -> impl Iterator<Item = usize> {
    (SMALLEST.ilog2()..=FULL.ilog2()).rev().map(|order| 1 << order)
}

fn sized(size: usize) -> Options {
    Options::new().size(size as u64 - SIGNATURE).fit(Fit::Tight).clone()
}

fn require_region(heap: Heap) -> Result<Heap, i32> {
    if (heap.capacity() + SIGNATURE).is_power_of_two() { Ok(heap) } else { Err(libc::EINVAL) }
}

/// Options for the largest new heap, with an extent up to `limit`, that has room at `base`.
fn placed_at(base: usize, limit: usize) -> Result<Options, i32> {
    if !base.is_multiple_of(crate::region::page_size()) {
        return Err(libc::EINVAL);
    }
    let size = sizes().find(|&size| extent(size) <= limit && address::is_vacant(base, extent(size)));
    Ok(sized(size.ok_or(libc::EEXIST)?).address(base).clone())
}

/// The address in a file that has the length of a full region. No other file is opened, since
/// closing one would drop the program's locks on it.
///
/// Attaching would tell the address too. But it fails for a region that is still being created or
/// that `RLIMIT_AS` has no room for, and it takes memory for the metadata of a copy on tmpfs.
fn address_in(entry: &DirEntry) -> Option<usize> {
    let about = fs::metadata(entry.path()).ok()?;
    (about.is_file() && (FULL..=extent(FULL)).contains(&(about.len() as usize))).then_some(())?;
    let mut word = [0; 8];
    File::open(entry.path()).ok()?.read_exact_at(&mut word, ADDRESS_POSITION).ok()?;
    Some(usize::from_ne_bytes(word))
}

/// The addresses of the regions in the same directory as `file`.
fn neighbours(file: &File) -> Option<Vec<usize>> {
    let path = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()?;
    Some(fs::read_dir(path.parent()?).ok()?.flatten().filter_map(|entry| address_in(&entry)).collect())
}

/// As `placed_at`, at a lasting address that no neighbour has. The search starts from the inode
/// number, which tends to differ for files that it cannot see.
fn placed_apart(fd: BorrowedFd<'_>, limit: usize) -> Result<Options, i32> {
    // SAFETY: the descriptor is open, and is not closed here.
    let file = ManuallyDrop::new(unsafe { File::from_raw_fd(fd.as_raw_fd()) });
    let seed = file.metadata().map_or(0, |about| about.ino());
    let taken = neighbours(&file).unwrap_or_default();
    let is_apart = |&start: &usize| taken.iter().all(|other| other.abs_diff(start) >= extent(FULL));
    let place = |size: usize| {
        let places = || address::candidates(extent(size), seed);
        let start = places().find(is_apart).or_else(|| places().next())?;
        Some(sized(size).address(start).clone())
    };
    sizes().filter(|&size| extent(size) <= limit).find_map(place).ok_or(libc::ENOMEM)
}

fn file_size_limit() -> Result<usize, i32> {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
    // SAFETY: `limit` is writable.
    unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &raw mut limit) };
    Some(limit.rlim_cur as usize).filter(|&limit| limit >= extent(SMALLEST)).ok_or(libc::EFBIG)
}

/// The region in `fd`, or a new one at `base` if the file is empty. 0 leaves the address open.
pub fn file(fd: i32, base: usize) -> Result<Heap, i32> {
    // SAFETY: a query without pointers.
    if unsafe { libc::fcntl(fd, libc::F_GETFD) } < 0 {
        return Err(errno::get());
    }
    // SAFETY: it is open, and the caller keeps it so during the call.
    let fd = unsafe { BorrowedFd::borrow_raw(fd) };
    // Looking first, without writing, leaves a heap that is no region as it was.
    let mut options = match Options::new().read_only(true).open_fd(fd) {
        Ok(heap) => require_region(heap).map(|_| Options::new().creation(Creation::OpenExisting).clone()),
        Err(OpenError::NotFound) if base == 0 => placed_apart(fd, file_size_limit()?),
        Err(OpenError::NotFound) => placed_at(base, file_size_limit()?),
        Err(error) => Err(error.errno()),
    }?;
    require_region(options.fit(Fit::Tight).recorded_address(true).open_fd(fd).map_err(|error| error.errno())?)
}

/// A region in private memory, at `base` unless that is 0.
pub fn private(base: usize) -> Result<Heap, i32> {
    match base {
        0 => sizes().find_map(|size| sized(size).private().ok()).ok_or(libc::ENOMEM),
        _ => placed_at(base, usize::MAX)?.private().map_err(|error| error.errno()),
    }
}

/// A lasting address with room for `len` bytes, and for the largest region that limits allow.
pub fn find_base(len: usize) -> Option<usize> {
    static CALLS: AtomicU64 = AtomicU64::new(0);
    // Relaxed: calls only need different numbers.
    let seed = u64::from(std::process::id()) * 7 + CALLS.fetch_add(1, Relaxed);
    sizes().find_map(|size| address::find_free(extent(size).max(len), seed))
}
