//! The file or System V segment under a `vmmopen` region, mapped where its creator put it.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use shm_alloc::{Fit, Heap, OpenError, Options};
use shm_alloc_compat::address;

use crate::pages;

const MODE: u32 = 0o600;
/// A System V segment starts with the address at which it belongs, and the heap follows here.
const PROLOGUE: usize = 1 << 16;
/// Marks that address, in bits that its alignment leaves clear.
const RECORDED: usize = 0x766d;
/// How often a creator tries another address because a thread has taken the one it chose.
const ATTEMPTS: usize = 8;

pub struct Store {
    /// Kept open for System V memory too, so that the inode behind its key is not reused meanwhile.
    file: File,
    path: PathBuf,
    /// The id of the System V segment.
    segment: Option<i32>,
    /// The device and inode of the file, or `u64::MAX` and the id of the segment.
    pub identity: (u64, u64),
    capacity: usize,
}

pub enum Refusal {
    /// Something is mapped where the region belongs.
    Occupied(usize),
    Errno(i32),
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self::Errno(error.raw_os_error().unwrap_or(libc::EINVAL))
    }
}

impl From<OpenError> for Refusal {
    fn from(error: OpenError) -> Self {
        match error {
            OpenError::AddressInUse { address, .. } => Self::Occupied(address),
            error => Self::Errno(error.errno()),
        }
    }
}

fn checked(result: i32) -> io::Result<i32> {
    if result == -1 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Enough for a heap of `capacity` and its tables.
fn room_for(capacity: usize) -> usize {
    capacity / 4 * 5 + (2 << 20)
}

/// An attached System V segment, which is detached when dropped.
struct Attached(usize);

impl Attached {
    /// At `start`, or anywhere for 0.
    fn new(id: i32, start: usize) -> Result<Self, Refusal> {
        // SAFETY: without SHM_REMAP this replaces nothing.
        match unsafe { libc::shmat(id, start as _, 0) } as isize {
            -1 if start != 0 && io::Error::last_os_error().raw_os_error() == Some(libc::EINVAL) => {
                Err(Refusal::Occupied(start))
            }
            -1 => Err(io::Error::last_os_error().into()),
            start => Ok(Self(start as usize)),
        }
    }

    fn open(&self, len: usize) -> Result<Heap, Refusal> {
        let start = NonNull::new((self.0 + PROLOGUE) as *mut u8).ok_or(Refusal::Errno(libc::EINVAL))?;
        // SAFETY: the rest of the segment, which starts as zeros, and outlives the heap in `Store`.
        Ok(unsafe {
            Options::new()
                .fit(Fit::Tight)
                .open_memory(NonNull::slice_from_raw_parts(start, len.saturating_sub(PROLOGUE)))
        }?)
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        // SAFETY: nothing refers into the segment any more.
        unsafe { libc::shmdt(self.0 as _) };
    }
}

impl Store {
    /// Opens or creates the file and, for a `project` from 0 up, the segment.
    pub fn open(path: &Path, project: i32, size: usize) -> Result<Self, Refusal> {
        // Twice the size, because in a small heap a block takes up to twice what was asked for.
        let capacity = size.max(2 << 20).checked_next_power_of_two().filter(|&size| size <= 1 << 39);
        let capacity = 2 * capacity.ok_or(Refusal::Errno(libc::ENOMEM))?;
        let create =
            || File::options().read(true).write(true).create(true).truncate(false).mode(MODE).open(path);
        let file = if project < 0 { create() } else { File::open(path).or_else(|_| create()) }?;
        let metadata = file.metadata()?;
        let segment = (project >= 0).then(|| {
            let name = std::ffi::CString::new(path.as_os_str().as_encoded_bytes())?;
            // SAFETY: a C string, and otherwise integers.
            unsafe {
                let key = checked(libc::ftok(name.as_ptr(), project))?;
                let get = |len: usize, flags: i32| checked(libc::shmget(key, len, flags | MODE as i32));
                // A racing creator's segment may be smaller than this one's would be.
                get(0, 0)
                    .or_else(|_| get(PROLOGUE + room_for(capacity), libc::IPC_CREAT))
                    .or_else(|error| get(0, 0).or(Err(error)))
            }
        });
        let segment = segment.transpose()?;
        let identity = segment.map_or((metadata.dev(), metadata.ino()), |id| (u64::MAX, id as u64));
        Ok(Self { file, path: path.to_owned(), segment, identity, capacity })
    }

    /// Places that differ from those of other stores, so that one process can open them all.
    fn places(&self, len: usize) -> impl Iterator<Item = usize> {
        let seed =
            (self.identity.0.rotate_left(32) ^ self.identity.1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        address::candidates(len, seed).take(ATTEMPTS)
    }

    pub fn attach(&self) -> Result<Heap, Refusal> {
        if let Some(id) = self.segment {
            return self.attach_segment(id);
        }
        let mut refusal = Refusal::Errno(libc::ENOMEM);
        for start in self.places(2 * room_for(self.capacity)) {
            match Options::new()
                .fit(Fit::Tight)
                .size(self.capacity as u64)
                .address(start)
                .recorded_address(true)
                .open_fd(&self.file)
            {
                Err(OpenError::AddressInUse { address, .. }) if address == start => {
                    refusal = Refusal::Occupied(start)
                }
                outcome => return Ok(outcome?),
            }
        }
        Err(refusal)
    }

    fn attach_segment(&self, id: i32) -> Result<Heap, Refusal> {
        // SAFETY: all zeros is a valid `shmid_ds`, which the kernel fills in.
        let len = unsafe {
            let mut status: libc::shmid_ds = std::mem::zeroed();
            checked(libc::shmctl(id, libc::IPC_STAT, &raw mut status))?;
            status.shm_segsz
        };
        let anywhere = Attached::new(id, 0)?;
        // SAFETY: the first word of the segment, which is only accessed atomically.
        let record = unsafe { AtomicUsize::from_ptr(anywhere.0 as *mut usize) };
        // Relaxed: the number is all that it carries.
        if record.load(Relaxed) == 0 {
            // This refuses a segment that holds something else, before anything is written to it.
            drop(anywhere.open(len)?);
            let start = self.places(len).next().ok_or(Refusal::Errno(libc::ENOMEM))?;
            let _ = record.compare_exchange(0, start | RECORDED, Relaxed, Relaxed);
        }
        let start = record.load(Relaxed) ^ RECORDED;
        if !start.is_multiple_of(address::ALIGNMENT) {
            return Err(Refusal::Errno(libc::EINVAL));
        }
        let in_place = Attached::new(id, start)?;
        let heap = in_place.open(len)?;
        std::mem::forget(in_place);
        Ok(heap)
    }

    /// A name that leads to the file wherever it has been moved.
    fn handle(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.file.as_raw_fd()).into()
    }

    /// Closes the heap, but leaves its memory in place.
    pub fn leave(&self, heap: Heap) -> Remnant {
        let (start, len) = (heap.mapping().addr().get(), heap.mapping().len());
        drop(heap);
        if self.segment.is_some() {
            return Remnant { start: start - PROLOGUE, len: None };
        }
        // A description of its own, so that the mapping keeps none of the heap's locks.
        let fresh = File::options().read(true).write(true).open(self.handle());
        let fd = fresh.as_ref().unwrap_or(&self.file).as_raw_fd();
        let (access, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_FIXED_NOREPLACE);
        // SAFETY: this replaces nothing.
        let mapped = unsafe { libc::mmap(start as _, len, access, flags, fd, 0) };
        Remnant { start: mapped as usize, len: Some(if mapped == libc::MAP_FAILED { 0 } else { len }) }
    }

    /// Removes the segment, or the file under the name that it has now.
    pub fn remove(&self) {
        if let Some(id) = self.segment {
            // SAFETY: the command takes no buffer.
            unsafe { libc::shmctl(id, libc::IPC_RMID, std::ptr::null_mut()) };
            return;
        }
        let is_ours =
            |name: &PathBuf| fs::metadata(name).is_ok_and(|it| (it.dev(), it.ino()) == self.identity);
        let name = fs::read_link(self.handle()).into_iter().chain([self.path.clone()]).find(is_ours);
        name.map(fs::remove_file);
    }
}

/// The memory of a closed region, which is unmapped when this is dropped.
pub struct Remnant {
    pub start: usize,
    /// `None` for a System V segment.
    len: Option<usize>,
}

impl Drop for Remnant {
    fn drop(&mut self) {
        match self.len {
            // SAFETY: the mapping that `Store::leave` made.
            Some(len) => _ = unsafe { pages::unmap(self.start, len) },
            None => drop(Attached(self.start)),
        }
    }
}
