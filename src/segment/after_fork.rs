//! Work for a forked child, where the kernel cannot be asked to do it. It needs the C library's `fork`.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

type Action = unsafe fn(*mut u8);

struct Entry {
    /// Null if the entry is vacant.
    subject: AtomicPtr<u8>,
    /// An `Action`, or null until the entry is complete. Release and Acquire pass the subject with it.
    action: AtomicPtr<()>,
}

static ENTRIES: [Entry; 4096] = [const {
    Entry { subject: AtomicPtr::new(std::ptr::null_mut()), action: AtomicPtr::new(std::ptr::null_mut()) }
}; _];
/// Relaxed, both: a fork that overlaps their change comes before anyone relies on the entry.
static USED: AtomicUsize = AtomicUsize::new(0);
static IS_REGISTERED: AtomicBool = AtomicBool::new(false);

extern "C" fn in_child() {
    for entry in &ENTRIES[..USED.load(Relaxed)] {
        // SAFETY: it is null or came from an action, for which `AfterFork::new`'s caller vouches.
        unsafe {
            if let Some(action) = std::mem::transmute::<*mut (), Option<Action>>(entry.action.load(Acquire)) {
                action(entry.subject.load(Relaxed));
            }
        }
    }
}

/// Has each child that is forked before this is dropped run an action.
pub struct AfterFork(&'static Entry);

impl AfterFork {
    /// `None` if there are too many.
    ///
    /// # Safety
    /// `subject` is not null, and `action` may be run on it in a new child for as long as the result lives.
    pub unsafe fn new(action: Action, subject: *mut u8) -> Option<Self> {
        // Threads that race may each register, so an action may run twice.
        // SAFETY: libc removes the handler if the library is unloaded.
        if !IS_REGISTERED.load(Relaxed) && unsafe { libc::pthread_atfork(None, None, Some(in_child)) } != 0 {
            return None;
        }
        IS_REGISTERED.store(true, Relaxed);
        let take = |entry: &Entry| {
            entry.subject.compare_exchange(std::ptr::null_mut(), subject, AcqRel, Relaxed).is_ok()
        };
        let index = ENTRIES.iter().position(take)?;
        USED.fetch_max(index + 1, Relaxed);
        ENTRIES[index].action.store(action as *mut (), Release);
        Some(Self(&ENTRIES[index]))
    }
}

impl Drop for AfterFork {
    fn drop(&mut self) {
        self.0.action.store(std::ptr::null_mut(), Relaxed);
        // Release: the entry's next user follows the store above.
        self.0.subject.store(std::ptr::null_mut(), Release);
    }
}
