//! Words that a test shares with its forked children, outside any heap.

use std::ops::Deref;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::kernel::Pages;

/// Every access is `SeqCst`, so that the tests need not argue about order.
pub struct Board(Pages);

impl Board {
    /// At least `words` zeros.
    pub fn new(words: usize) -> Self {
        Self(Pages::shared(words * size_of::<u64>()))
    }

    pub fn get(&self, index: usize) -> u64 {
        self[index].load(SeqCst)
    }

    pub fn set(&self, index: usize, value: u64) {
        self[index].store(value, SeqCst);
    }

    /// Adds one, and returns the old value.
    pub fn bump(&self, index: usize) -> u64 {
        self[index].fetch_add(1, SeqCst)
    }

    /// A barrier for `parties` that does not sleep, so that they leave it together.
    pub fn meet(&self, index: usize, parties: u64) {
        self.bump(index);
        while self.get(index) < parties {
            std::thread::yield_now();
        }
    }

    /// The limit is there to end a hang, and is far above what any wait needs.
    #[track_caller]
    pub fn wait_for(&self, index: usize, least: u64) {
        let start = Instant::now();
        while self.get(index) < least {
            assert!(start.elapsed() < Duration::from_secs(60), "the wait does not end");
            std::thread::sleep(Duration::from_micros(100));
        }
    }
}

impl Deref for Board {
    type Target = [AtomicU64];

    fn deref(&self) -> &[AtomicU64] {
        let memory = self.0.memory();
        // SAFETY: the pages are aligned, live as long as `self`, and are reached only as atomics.
        unsafe { std::slice::from_raw_parts(memory.cast().as_ptr(), memory.len() / size_of::<u64>()) }
    }
}
