//! This process as a PE: joining the job and leaving it.

use std::ffi::c_int;
use std::os::fd::{BorrowedFd, FromRawFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use shm_alloc_job::{Job, Stage, VARIABLE};

use crate::failure::{cannot, complain, flush_streams, misuse, quit};
use crate::file::JobFile;
use crate::heap::SymmetricHeap;
use crate::meeting::Meeting;
use crate::settings;
use crate::space::Space;

unsafe extern "C" {
    pub static mut stdout: *mut libc::FILE;
    fn __fbufsize(stream: *mut libc::FILE) -> usize;
}

/// The header's `SHMEM_THREAD_MULTIPLE`.
const THREAD_MULTIPLE: c_int = 3;

static PE: OnceLock<Pe> = OnceLock::new();

pub struct Pe {
    pub meeting: &'static Meeting,
    pub space: &'static Space,
    /// The highest that any PE has asked for.
    pub thread_level: c_int,
    heap: Mutex<SymmetricHeap>,
    /// Whether it has finalized. Relaxed: the program orders its own collective calls.
    left: AtomicBool,
    /// Whether this process is only a forked child of the PE. Relaxed: set while it has one thread.
    pub forked: AtomicBool,
}

impl Pe {
    /// Joins the job, unless this process has done so. Failing that, it exits.
    ///
    /// # Safety
    /// No other thread uses the environment or writes to a global of the executable meanwhile.
    pub unsafe fn start(thread_level: c_int) {
        // SAFETY: by this function's contract.
        let join = || unsafe { Self::join(thread_level) };
        PE.get_or_init(|| {
            join().unwrap_or_else(|problem| {
                complain(problem);
                quit()
            })
        });
    }

    /// # Safety
    /// As for [`start`](Self::start).
    unsafe fn join(thread_level: c_int) -> Result<Self, String> {
        let size = settings::symmetric_size()?;
        // SAFETY: by this function's contract.
        let (job, file, me) = unsafe { find_job() }?;
        if !job.advance(me, Stage::Joined) {
            return Err(format!("cannot join the job as PE {me}: that place is not vacant"));
        }
        if job.pes() > 1 {
            write_whole_lines();
        }
        let file = JobFile::new(file).map_err(cannot("use the job's memory"))?;
        let meeting = Box::leak(Box::new(Meeting::new(job, me, &file).map_err(cannot("map the barrier"))?));
        // SAFETY: by this function's contract.
        let space = Box::leak(Box::new(unsafe { Space::new(meeting, file, size) }?));
        let heap = Mutex::new(SymmetricHeap::new(meeting, space, size)?);
        // No put may arrive before the globals have moved.
        let thread_level = meeting.highest(thread_level.clamp(0, THREAD_MULTIPLE) as usize) as c_int;
        if thread_level == THREAD_MULTIPLE {
            meeting.allow_threads();
        }
        if me == 0 {
            settings::announce(size);
        }
        Ok(Self {
            meeting,
            space,
            thread_level,
            heap,
            left: AtomicBool::new(false),
            forked: AtomicBool::new(false),
        })
    }

    #[inline]
    pub fn if_started() -> Option<&'static Self> {
        PE.get()
    }

    #[inline]
    pub fn get() -> &'static Self {
        PE.get().unwrap_or_else(|| misuse("call start_pes or shmem_init first"))
    }

    /// Whether this process takes part in collective calls.
    pub fn is_member(&self) -> bool {
        !self.left.load(Relaxed) && !self.forked.load(Relaxed)
    }

    /// The PE, for a collective call.
    pub fn member() -> &'static Self {
        let pe = Self::get();
        if !pe.is_member() {
            misuse(format_args!(
                "PE {}: a collective call after shmem_finalize or in a forked child",
                pe.me()
            ));
        }
        pe
    }

    pub fn me(&self) -> usize {
        self.meeting.me
    }

    pub fn heap(&self) -> MutexGuard<'_, SymmetricHeap> {
        self.heap.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Leaves the finalizing to another process.
    #[cfg(not(target_env = "gnu"))]
    pub fn relieve(&self) {
        self.left.store(true, Relaxed);
        self.meeting.job.relieve(self.me());
    }

    /// Waits for all PEs to finalize, if this process is one that has not.
    pub fn finalize() {
        if let Some(pe) = PE.get().filter(|pe| pe.is_member()) {
            pe.left.store(true, Relaxed);
            flush_streams();
            pe.meeting.leave();
        }
    }
}

/// The job that the launcher passed on, or a new one for this process alone.
///
/// # Safety
/// No other thread uses the environment meanwhile.
unsafe fn find_job() -> Result<(Job, OwnedFd, usize), String> {
    let Some(ticket) = std::env::var_os(VARIABLE) else {
        return Job::create(1).map(|(job, file)| (job, file, 0)).map_err(cannot("create a memfd"));
    };
    let purpose = format!("join the job in {VARIABLE}={}", ticket.display());
    let (fd, me) =
        ticket.to_str().and_then(Job::read_ticket).ok_or("it is malformed").map_err(cannot(&purpose))?;
    // SAFETY: the environment is ours, by this function's contract. The descriptor is only read
    // until it has proved to be a job's, which was passed on for this library to own.
    unsafe {
        // A program that this one starts is no part of the job.
        std::env::remove_var(VARIABLE);
        let job = Job::open(BorrowedFd::borrow_raw(fd)).map_err(cannot(&purpose))?;
        Ok((job, OwnedFd::from_raw_fd(fd), me))
    }
}

/// PEs share their output. Buffered by lines, as on a terminal, it neither mixes within a line nor
/// is lost when the job is ended. A stream that the program has made unbuffered stays so.
fn write_whole_lines() {
    // SAFETY: the C library's own stream, which keeps its buffer.
    unsafe {
        if __fbufsize(stdout) != 1 {
            libc::setvbuf(stdout, std::ptr::null_mut(), libc::_IOLBF, 0);
            libc::fflush(stdout);
        }
    }
}
