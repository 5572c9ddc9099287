//! Noting in each open heap that this process exits normally, so that it is not taken for one that crashed.
//!
//! It cannot detach instead: its other threads, and the destructors that run later, may still use the heap.

use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64};

/// What to write where. All zeros, as in a forked child that has not joined, is nothing.
#[repr(C)]
pub struct Farewell {
    /// Release and Acquire pass `life` with it.
    word: AtomicPtr<AtomicU64>,
    life: AtomicU64,
}

/// A process with more heaps than this looks as if it had crashed in the further ones.
static LISTED: [AtomicPtr<Farewell>; 256] = [const { AtomicPtr::new(null_mut()) }; _];

/// The pid of the process in which a thread is in `note_exit`, or 0. A child does not wait for its parent's.
static NOTING: AtomicU32 = AtomicU32::new(0);

#[used]
// SAFETY: the section holds pointers to functions without arguments.
#[unsafe(link_section = ".fini_array")]
static AT_EXIT: extern "C" fn() = note_exit;

/// Tells the open heaps that this process is ending normally. `exit` does so by itself, and `_exit` does not.
pub extern "C" fn note_exit() {
    // SeqCst, here and in `withdraw`: either this misses the entry, or that waits for this.
    NOTING.store(std::process::id(), SeqCst);
    for entry in &LISTED {
        // SAFETY: both are null, or stay until `withdraw` has returned.
        unsafe {
            if let Some(farewell) = entry.load(SeqCst).as_ref()
                && let Some(word) = farewell.word.load(Acquire).as_ref()
            {
                word.store(farewell.life.load(Relaxed), Relaxed);
            }
        }
    }
    NOTING.store(0, SeqCst);
}

impl Farewell {
    fn address(&self) -> *mut Self {
        std::ptr::from_ref(self).cast_mut()
    }

    /// # Safety
    /// `word` and `self` stay where they are until `withdraw`.
    pub unsafe fn prepare(&self, word: &AtomicU64, life: u64) {
        self.life.store(life, Relaxed);
        self.word.store(std::ptr::from_ref(word).cast_mut(), Release);
        // A child inherits its parent's entry.
        if LISTED.iter().all(|entry| entry.load(SeqCst) != self.address()) {
            LISTED
                .iter()
                .any(|entry| entry.compare_exchange(null_mut(), self.address(), SeqCst, Relaxed).is_ok());
        }
    }

    pub fn withdraw(&self) {
        for entry in LISTED.iter().filter(|entry| entry.load(Relaxed) == self.address()) {
            entry.store(null_mut(), SeqCst);
        }
        while matches!(NOTING.load(SeqCst), pid @ 1.. if pid == std::process::id()) {
            std::hint::spin_loop();
        }
    }
}
