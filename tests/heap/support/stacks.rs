//! Threads on stacks of the test's choosing.

use std::ffi::c_void;
use std::ptr::null_mut;

/// Memory for `N` threads at a time, with a choice of thread pointers. libc would reuse the last ones.
pub struct Stacks<const N: usize>([Vec<u128>; N]);

impl<const N: usize> Stacks<N> {
    const BYTES: usize = 256 << 10;
    /// libc aligns the thread pointer to this, near the stack's end.
    const STEP: usize = 64;

    pub fn new(places: usize) -> Self {
        Self([(); N].map(|()| vec![0; (Self::BYTES + places * Self::STEP) / size_of::<u128>()]))
    }

    /// Runs `N` threads to their end. Each `place` gives them other thread pointers. A panic aborts.
    pub fn run(&mut self, place: usize, work: impl Fn() + Sync) {
        extern "C" fn start(work: *mut c_void) -> *mut c_void {
            // SAFETY: `run` passes this type, and waits.
            unsafe { (*work.cast::<&dyn Fn()>())() };
            null_mut()
        }
        let work: &dyn Fn() = &work;
        let argument = (&raw const work).cast_mut().cast();
        let threads = self.0.each_mut().map(|memory| {
            let stack =
                &mut memory[place * Self::STEP / size_of::<u128>()..][..Self::BYTES / size_of::<u128>()];
            // SAFETY: the attributes are initialized first, and the thread ends before its stack and work do.
            unsafe {
                let (mut attributes, mut thread) = std::mem::zeroed::<(_, libc::pthread_t)>();
                libc::pthread_attr_init(&raw mut attributes);
                libc::pthread_attr_setstack(&raw mut attributes, stack.as_mut_ptr().cast(), Self::BYTES);
                assert_eq!(libc::pthread_create(&raw mut thread, &raw const attributes, start, argument), 0);
                thread
            }
        });
        for thread in threads {
            // SAFETY: started above, and joined once.
            unsafe { libc::pthread_join(thread, null_mut()) };
        }
    }
}
