//! The protocol between `shm-alloc run` and the processing elements (PEs) that it starts.
//!
//! A job is one memfd, which every PE inherits. [`VARIABLE`] tells a PE the descriptor and its own
//! number. The first [`BOARD_BYTES`] say how far each PE has come and whether the job was ended;
//! the rest of the file belongs to the library.
//!
//! All accesses here are SeqCst: none is frequent but those to the wakeup word, which must order
//! user data.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use rustix::fs::{self, FallocateFlags, MemfdFlags};
use rustix::mm::{self, MapFlags, ProtFlags};
use rustix::thread::futex;

/// The environment variable that holds a PE's [ticket](Job::ticket).
pub const VARIABLE: &str = "SHM_ALLOC_JOB";
/// The most PEs in a job.
pub const MAX_PES: usize = 4096;
/// The part of the file that this crate uses. It is a whole number of pages everywhere.
pub const BOARD_BYTES: usize = 64 << 10;

/// The last byte is the version of this protocol.
const MAGIC: u64 = u64::from_be_bytes(*b"shm-job\x01");

/// Among the stages, after the last.
const RELIEVED: u8 = 3;

// The wakeup word is an event count above two flags.
const SLEEPERS: u32 = 1;
const ENDED: u32 = 2;
const RING: u32 = 4;

#[repr(C)]
struct Board {
    magic: AtomicU64,
    pes: AtomicU64,
    ending: AtomicU64,
    stages: [AtomicU8; MAX_PES],
    wakeup: AtomicU32,
}

const _: () = assert!(size_of::<Board>() <= BOARD_BYTES);

/// How far a PE has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// It has not called `start_pes`, and may not be a SHMEM program at all.
    Outside,
    /// The others count on it.
    Joined,
    /// It has finalized together with all the others.
    Finished,
}

/// What ended a job before its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The PE died, exited or finalized while others counted on it.
    Left,
    /// The PE called `shmem_global_exit` with this status.
    GlobalExit(u8),
}

/// Why a job was ended, and by which PE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ending {
    /// The PE's number.
    pub pe: usize,
    /// What it did.
    pub cause: Cause,
}

/// A count of the calls to [`Job::ring`], to wait for the next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Rings(u32);

/// One process's view of a job. The board stays mapped for the life of the process.
pub struct Job {
    board: &'static Board,
    pes: usize,
}

impl Job {
    /// Creates a job of `pes` PEs, from 1 to [`MAX_PES`]. Its descriptor is inherited across `exec`.
    pub fn create(pes: usize) -> io::Result<(Self, OwnedFd)> {
        assert!((1..=MAX_PES).contains(&pes));
        let memfd = fs::memfd_create("shmalloc", MemfdFlags::empty())?;
        // Never in the place of a closed standard stream.
        let file = rustix::io::fcntl_dupfd_cloexec(memfd, 3)?;
        rustix::io::fcntl_setfd(&file, rustix::io::FdFlags::empty())?;
        rustix::io::retry_on_intr(|| fs::fallocate(&file, FallocateFlags::empty(), 0, BOARD_BYTES as u64))?;
        let board = map(file.as_fd())?;
        board.pes.store(pes as u64, SeqCst);
        board.magic.store(MAGIC, SeqCst);
        Ok((Self { board, pes }, file))
    }

    /// The value of [`VARIABLE`] for a PE of the job in `file`.
    pub fn ticket(file: BorrowedFd<'_>, pe: usize) -> String {
        format!("{}:{pe}", file.as_raw_fd())
    }

    /// The descriptor and the PE's number in a ticket.
    pub fn read_ticket(ticket: &str) -> Option<(RawFd, usize)> {
        let (file, pe) = ticket.split_once(':')?;
        Some((file.parse().ok().filter(|&file| file >= 0)?, pe.parse().ok()?))
    }

    /// Opens the job in an inherited file.
    pub fn open(file: BorrowedFd<'_>) -> io::Result<Self> {
        let mut magic = [0; 8];
        rustix::io::pread(file, &mut magic, 0)?;
        if u64::from_ne_bytes(magic) != MAGIC || fs::fstat(file)?.st_size < BOARD_BYTES as i64 {
            return Err(io::Error::other("its descriptor holds no job of this version"));
        }
        let board = map(file)?;
        Ok(Self { board, pes: (board.pes.load(SeqCst) as usize).min(MAX_PES) })
    }

    /// The number of PEs.
    pub fn pes(&self) -> usize {
        self.pes
    }

    /// How far `pe` has come.
    pub fn stage(&self, pe: usize) -> Stage {
        match self.board.stages[pe].load(SeqCst) {
            0 => Stage::Outside,
            1 => Stage::Joined,
            _ => Stage::Finished,
        }
    }

    /// Notes that `pe` is exiting, and that another process finalizes for it.
    pub fn relieve(&self, pe: usize) {
        self.board.stages[pe].store(RELIEVED, SeqCst);
    }

    /// Whether [`relieve`](Self::relieve) was called. The PE then counts as finished if its status is 0.
    pub fn is_relieved(&self, pe: usize) -> bool {
        self.board.stages[pe].load(SeqCst) == RELIEVED
    }

    /// Moves `pe` on to `stage`. False if there is no such PE, or if it had come that far already.
    pub fn advance(&self, pe: usize, stage: Stage) -> bool {
        pe < self.pes && self.board.stages[pe].fetch_max(stage as u8, SeqCst) < stage as u8
    }

    /// Ends the job and wakes all who wait. Only the first ending counts.
    pub fn end(&self, ending: Ending) {
        let cause = match ending.cause {
            Cause::Left => 1 << 8,
            Cause::GlobalExit(status) => 2 << 8 | u64::from(status),
        };
        let _ = self.board.ending.compare_exchange(0, (ending.pe as u64) << 16 | cause, SeqCst, SeqCst);
        self.board.wakeup.fetch_or(ENDED, SeqCst);
        self.wake();
    }

    /// Why the job was ended, if it was.
    pub fn ending(&self) -> Option<Ending> {
        let word = self.board.ending.load(SeqCst);
        let cause = match (word >> 8) as u8 {
            0 => return None,
            1 => Cause::Left,
            _ => Cause::GlobalExit(word as u8),
        };
        Some(Ending { pe: ((word >> 16) as usize).min(self.pes - 1), cause })
    }

    /// How often [`ring`](Self::ring) has been called.
    pub fn rings(&self) -> Rings {
        Rings(self.board.wakeup.load(SeqCst) / RING)
    }

    /// Releases all who [`wait`](Self::wait). They see what the caller has seen and written.
    pub fn ring(&self) {
        let advanced = |value: u32| Some((value & !SLEEPERS).wrapping_add(RING));
        if self.board.wakeup.fetch_update(SeqCst, SeqCst, advanced).is_ok_and(|value| value & SLEEPERS != 0) {
            self.wake();
        }
    }

    fn wake(&self) {
        let _ = futex::wake(&self.board.wakeup, futex::Flags::empty(), i32::MAX as u32);
    }

    /// Sleeps until a ring after `since`. False if the job was ended instead.
    pub fn wait(&self, since: Rings) -> bool {
        let word = &self.board.wakeup;
        loop {
            let value = word.load(SeqCst);
            if Rings(value / RING) != since {
                return true;
            } else if value & ENDED != 0 {
                return false;
            } else if word.compare_exchange(value, value | SLEEPERS, SeqCst, SeqCst).is_ok() {
                let _ = futex::wait(word, futex::Flags::empty(), value | SLEEPERS, None);
            }
        }
    }
}

fn map(file: BorrowedFd<'_>) -> io::Result<&'static Board> {
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: a new mapping that is never unmapped, of a file that is long enough and never
    // shrinks. A board is all atomics, for which any bytes are valid.
    unsafe {
        let start = mm::mmap(ptr::null_mut(), BOARD_BYTES, access, MapFlags::SHARED, file, 0)?;
        Ok(NonNull::new_unchecked(start).cast().as_ref())
    }
}
