//! Starts threads by the thousand, each on a stack that no thread has had before.
//!
//! glibc would hand a finished thread's stack to the next, and with it the address of its
//! thread-local storage. An allocator may then take the two for one thread, which hides the cost of
//! threads that come and go.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ptr;

use crate::heap::abandon;

const STACK: usize = 256 << 10;

type Work<'a> = &'a (dyn Fn(usize) + Sync);

/// A running thread. Dropping it waits for its end, so it cannot outlive its work.
struct Thread<'a> {
    handle: libc::pthread_t,
    stack: *mut c_void,
    _task: &'a (Work<'a>, usize),
}

impl<'a> Thread<'a> {
    fn start(task: &'a (Work<'a>, usize)) -> Self {
        extern "C" fn enter(task: *mut c_void) -> *mut c_void {
            // SAFETY: `start` passes its task, which stays borrowed until the thread is joined.
            let (work, number) = unsafe { *task.cast::<(Work, usize)>() };
            work(number);
            ptr::null_mut()
        }
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_STACK;
        let (mut attributes, mut handle) = (MaybeUninit::uninit(), 0);
        // SAFETY: the attributes are initialised before use, and the stack is new and never unmapped.
        unsafe {
            let stack = libc::mmap(ptr::null_mut(), STACK, access, flags, -1, 0);
            let argument = ptr::from_ref(task).cast_mut().cast();
            if stack == libc::MAP_FAILED
                || libc::pthread_attr_init(attributes.as_mut_ptr()) != 0
                || libc::pthread_attr_setstack(attributes.as_mut_ptr(), stack, STACK) != 0
                || libc::pthread_create(&mut handle, attributes.as_ptr(), enter, argument) != 0
            {
                abandon("cannot start a thread");
            }
            Self { handle, stack, _task: task }
        }
    }
}

impl Drop for Thread<'_> {
    fn drop(&mut self) {
        // SAFETY: the thread is joined once, and after that nothing uses its stack. The pages go
        // back to the system, so that they do not count as the allocator's; the addresses stay taken.
        unsafe {
            libc::pthread_join(self.handle, ptr::null_mut());
            libc::madvise(self.stack, STACK, libc::MADV_DONTNEED);
        }
    }
}

/// Runs `work` in `count` new threads, passing each its number, and `meanwhile` in this one.
pub fn side_by_side<T>(count: usize, work: impl Fn(usize) + Sync, meanwhile: impl FnOnce() -> T) -> T {
    let tasks: Vec<(Work, usize)> = (0..count).map(|number| (&work as Work, number)).collect();
    let _threads: Vec<Thread> = tasks.iter().map(Thread::start).collect();
    meanwhile()
}
