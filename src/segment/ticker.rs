//! A background thread that repeats some work, and stays out of the program's way.
//!
//! - It blocks every signal, so none that is meant for the program goes to it.
//! - A child of `fork` gets a thread of its own from a fork handler, if the work has a period.
//! - `exit` and `dlclose` wait for the work in hand and end the thread, before its code is unmapped.
//! - It ends when the program's own threads have, since it would keep the process alive.
//!
//! It is a bare pthread: one of the standard library has thread-locals with destructors, which keep a
//! library from being unloaded.

use std::cell::UnsafeCell;
use std::ffi::{CStr, c_void};
use std::mem::MaybeUninit;
use std::ptr::{null, null_mut};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::time::{Duration, Instant};
use std::{io, panic};

use rustix::io::Errno;

use super::fork_wiped::{ForkWiped, Zeroable};
use super::{futex, keeping_errno};

/// Ample for the work, and little for a program that locks all its memory.
const STACK_BYTES: usize = 256 << 10;

/// How long a thread may outlive those of the program.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// A thread, which ends when this is dropped.
pub struct Ticker(Arc<Task>);

/// What a thread does.
pub trait Work: Send + Sync {
    /// The sleep before each round. Work that has none sleeps by itself, for a second at most.
    fn period(&self) -> Option<Duration>;

    fn round(&self);

    /// Makes the present round and all later ones end soon.
    fn interrupt(&self) {}
}

struct Task {
    name: &'static CStr,
    /// Tells the tasks of one heap from those of another.
    owner: usize,
    work: Arc<dyn Work>,
    /// 1 once the thread is to end. Relaxed: it carries nothing else, and joining orders the rest.
    stop: AtomicU32,
    thread: ForkWiped<Thread>,
}

/// A `pthread_t` that has yet to be joined, or 0. Relaxed: the lock of `TASKS` publishes it.
struct Thread(AtomicUsize);

// SAFETY: it is an atomic integer.
unsafe impl Zeroable for Thread {}

/// The threads in `run`. Relaxed: only compared with the kernel's count.
static RUNNING: AtomicUsize = AtomicUsize::new(0);

/// The tasks of the process. The lock is libc's because the fork handlers hold it across calls.
struct Tasks {
    lock: UnsafeCell<libc::pthread_mutex_t>,
    list: UnsafeCell<Vec<Arc<Task>>>,
}

// SAFETY: `list` is used only under `lock`.
unsafe impl Sync for Tasks {}

static TASKS: Tasks =
    Tasks { lock: UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER), list: UnsafeCell::new(Vec::new()) };

/// 1 once the fork handlers are registered. Relaxed: it only picks who registers them.
static WATCHING_FORKS: AtomicU32 = AtomicU32::new(0);

#[used]
// SAFETY: the section holds pointers to functions without arguments.
#[unsafe(link_section = ".fini_array")]
static AT_UNLOAD: extern "C" fn() = end_all;

/// Runs `work` with every signal blocked. A thread that it starts inherits that.
fn without_signals<T>(work: impl FnOnce() -> T) -> T {
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each set is filled before it is read.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
        let result = keeping_errno(work);
        libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), null_mut());
        result
    }
}

extern "C" fn lock() {
    // SAFETY: a static mutex.
    unsafe { libc::pthread_mutex_lock(TASKS.lock.get()) };
}

extern "C" fn unlock() {
    // SAFETY: every caller has locked it.
    unsafe { libc::pthread_mutex_unlock(TASKS.lock.get()) };
}

/// No signal handler interrupts `work`, so none can fork or exit while this thread has the lock.
fn with_tasks<T>(work: impl FnOnce(&mut Vec<Arc<Task>>) -> T) -> T {
    without_signals(|| {
        lock();
        // SAFETY: under the lock.
        let result = work(unsafe { &mut *TASKS.list.get() });
        unlock();
        result
    })
}

extern "C" fn in_child() {
    unlock();
    RUNNING.store(0, Relaxed);
    // A child that can have no thread does without the work.
    with_tasks(|tasks| {
        tasks.iter().filter(|task| task.work.period().is_some()).for_each(|task| _ = spawn(task));
    });
}

extern "C" fn end_all() {
    // A program that never had a task makes no system call here.
    if WATCHING_FORKS.load(Relaxed) != 0 {
        // Under the lock, so that a `Ticker` that is dropped meanwhile waits for its thread too.
        with_tasks(|tasks| std::mem::take(tasks).iter().for_each(|task| task.end()));
    }
}

/// The caller is in `with_tasks`.
fn spawn(task: &Arc<Task>) -> io::Result<()> {
    let share = Arc::into_raw(task.clone());
    let (mut thread, mut small) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: the attributes are initialized before use, and `thread` by a creation that succeeds.
    // The thread gets `share`, or it is dropped here.
    unsafe {
        let mut create = |attributes: *const libc::pthread_attr_t| {
            libc::pthread_create(thread.as_mut_ptr(), attributes, run, share.cast_mut().cast())
        };
        libc::pthread_attr_init(small.as_mut_ptr());
        libc::pthread_attr_setstacksize(small.as_mut_ptr(), STACK_BYTES);
        let code = create(small.as_ptr());
        libc::pthread_attr_destroy(small.as_mut_ptr());
        // The program's thread-locals lie on the stack too, and may not fit.
        match if code == libc::EINVAL { create(null()) } else { code } {
            0 => task.thread.0.store(thread.assume_init() as usize, Relaxed),
            code => return (drop(Arc::from_raw(share)), Err(io::Error::from_raw_os_error(code))).1,
        }
    }
    Ok(())
}

extern "C" fn run(task: *mut c_void) -> *mut c_void {
    // SAFETY: `spawn` passes a share of its own.
    let task = unsafe { Arc::from_raw(task.cast::<Task>()) };
    let _ = rustix::thread::set_name(task.name);
    RUNNING.fetch_add(1, Relaxed);
    while task.sleep() && panic::catch_unwind(panic::AssertUnwindSafe(|| task.work.round())).is_ok() {}
    RUNNING.fetch_sub(1, Relaxed);
    null_mut()
}

/// Whether the main thread has called `pthread_exit`, and only tickers remain. It opens no
/// descriptor, whose number the program might count on.
fn program_has_ended() -> bool {
    // The folder has two links of its own, and one for each thread, the finished main one included.
    let only_tickers = |stat: rustix::fs::Stat| stat.st_nlink as usize <= 3 + RUNNING.load(Relaxed);
    rustix::fs::readlinkat_raw(rustix::fs::CWD, c"/proc/self/cwd", &mut [0; 1][..]) == Err(Errno::NOENT)
        && rustix::fs::stat(c"/proc/self/task").is_ok_and(only_tickers)
}

impl Task {
    /// Lets one period pass. False if the thread is to end instead.
    fn sleep(&self) -> bool {
        let start = Instant::now();
        while self.stop.load(Relaxed) == 0 && !program_has_ended() {
            let left = self.work.period().and_then(|period| period.checked_sub(start.elapsed()));
            let Some(left) = left else { return true };
            futex::wait(&self.stop, 0, left.min(LONGEST_SLEEP));
        }
        false
    }

    /// Ends the thread and waits for it. The task is no longer in `TASKS`.
    fn end(&self) {
        self.stop.store(1, Relaxed);
        futex::wake_all(&self.stop);
        let thread = self.thread.0.swap(0, Relaxed);
        if thread != 0 {
            let thread = thread as libc::pthread_t;
            self.work.interrupt();
            // SAFETY: a thread of this process, which only the winner of the swap joins. It is the
            // caller itself when the last thread runs the exit handlers, and musl would then wait for ever.
            unsafe {
                match thread == libc::pthread_self() {
                    true => libc::pthread_detach(thread),
                    false => libc::pthread_join(thread, null_mut()),
                }
            };
        }
    }
}

impl Ticker {
    /// Ends the threads that were started for `owner`, whether or not their tickers are ever dropped.
    pub fn end_all_of(owner: usize) {
        if WATCHING_FORKS.load(Relaxed) != 0 {
            let ending: Vec<_> =
                with_tasks(|tasks| tasks.extract_if(.., |task| task.owner == owner).collect());
            ending.iter().for_each(|task| task.end());
        }
    }

    pub fn start(name: &'static CStr, owner: usize, work: Arc<dyn Work>) -> io::Result<Self> {
        let (stop, thread) = (AtomicU32::new(0), ForkWiped::new()?);
        let task = Arc::new(Task { name, owner, work, stop, thread });
        // Before the lock is taken, so that no child inherits that without the handlers.
        if WATCHING_FORKS.swap(1, Relaxed) == 0 {
            // SAFETY: libc removes the handlers if the library is unloaded.
            unsafe { libc::pthread_atfork(Some(lock), Some(unlock), Some(in_child)) };
        }
        with_tasks(|tasks| spawn(&task).map(|()| tasks.push(task.clone())))?;
        Ok(Self(task))
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        with_tasks(|tasks| tasks.retain(|task| !Arc::ptr_eq(task, &self.0)));
        self.0.end();
    }
}
