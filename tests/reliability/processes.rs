//! Starting processes and keeping in step with them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use shm_alloc::{Heap, Offset};
use test_support::Child;

/// Zeroed words that forked children share. They last as long as the test's process.
pub fn shared<const N: usize>() -> &'static [AtomicU64; N] {
    shared_words(N).try_into().unwrap()
}

pub fn shared_words(count: usize) -> &'static [AtomicU64] {
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: a new mapping, which is never unmapped, and zeros are valid atomics.
    unsafe {
        let words = libc::mmap(std::ptr::null_mut(), 8 * count, access, kind, -1, 0);
        assert_ne!(words, libc::MAP_FAILED);
        std::slice::from_raw_parts(words.cast(), count)
    }
}

#[track_caller]
pub fn until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "waited in vain");
        std::thread::sleep(Duration::from_micros(200));
    }
}

/// Waits for another process to store something other than 0.
#[track_caller]
pub fn receive(word: &AtomicU64) -> u64 {
    until(|| word.load(SeqCst) != 0);
    word.load(SeqCst)
}

/// Waits to be killed.
pub fn idle() -> ! {
    loop {
        std::thread::park();
    }
}

/// A process that has run `work` and now idles, and the block that `work` returned.
pub fn resident(work: impl FnOnce() -> Offset) -> (Child, Offset) {
    let [mail] = shared();
    let child = Child::fork(|| {
        mail.store(work().get(), SeqCst);
        idle()
    });
    (child, Offset::new(receive(mail)))
}

/// A process that owns one block.
pub fn owner(heap: &Heap) -> (Child, Offset) {
    resident(|| heap.allocate_owned(1000).unwrap())
}

/// Has the kernel send `signal` after `delay`, wherever this process is by then, and again after
/// each `period` unless that is zero. Both are below a second.
pub fn set_timer(signal: i32, delay: Duration, period: Duration) {
    let time = |time: Duration| libc::timespec { tv_sec: 0, tv_nsec: time.subsec_nanos().into() };
    // SAFETY: all zeros is a valid `sigevent`, and every pointer is to a local.
    unsafe {
        let (mut event, mut timer): (libc::sigevent, _) = (std::mem::zeroed(), std::ptr::null_mut());
        (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_SIGNAL, signal);
        assert_eq!(libc::timer_create(libc::CLOCK_MONOTONIC, &raw mut event, &raw mut timer), 0);
        let times = libc::itimerspec { it_value: time(delay), it_interval: time(period) };
        assert_eq!(libc::timer_settime(timer, 0, &raw const times, std::ptr::null_mut()), 0);
    }
}

/// Runs `work(0)` to `work(count - 1)` in new threads and waits for them. A panic aborts.
///
/// These are bare threads. The standard library's take a lock that a forked child may find held,
/// and are joined in code that ThreadSanitizer cannot see into.
pub fn in_threads(count: usize, work: impl Fn(usize) + Sync) {
    type Job<'a> = (&'a (dyn Fn(usize) + Sync), usize);
    extern "C" fn start(job: *mut libc::c_void) -> *mut libc::c_void {
        // SAFETY: the job outlives the thread.
        let (work, index) = unsafe { *job.cast::<Job>() };
        work(index);
        std::ptr::null_mut()
    }
    let jobs: Vec<Job> = (0..count).map(|index| (&work as _, index)).collect();
    let mut threads = vec![0 as libc::pthread_t; count];
    // SAFETY: each thread gets a job, and is joined before the jobs are dropped.
    unsafe {
        for (thread, job) in threads.iter_mut().zip(&jobs) {
            if libc::pthread_create(
                thread,
                std::ptr::null(),
                start,
                std::ptr::from_ref(job).cast_mut().cast(),
            ) != 0
            {
                std::process::abort();
            }
        }
        threads
            .into_iter()
            .for_each(|thread| assert_eq!(libc::pthread_join(thread, std::ptr::null_mut()), 0));
    }
}

/// Prints a line past the harness's capture and locks, neither of which works in a child.
pub fn say(line: impl std::fmt::Display) {
    let line = format!("{line}\n");
    // SAFETY: the bytes are the string's.
    unsafe { libc::write(2, line.as_ptr().cast(), line.len()) };
}
