//! Counting the calls of threads that have no cache, to give one only to those that will use it.
//!
//! Such a thread has no slot either, so it counts in a word that is chosen by its id and that it may
//! share with others. The counts are hints: a race or a signal handler only moves the next try.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// A thread gets a cache on this call. Short threads stay below it, and so do the frees that libc
/// makes for a thread after its destructors.
const CALLS_BEFORE_CACHE: u16 = 32;

/// A thread that was refused a cache tries again after this many calls.
const CALLS_PER_RETRY: u16 = 4096;

/// Threads that take turns on one word keep restarting each other's counts. After this many turns,
/// the one whose turn it is gets a cache anyway.
const TURNS_BEFORE_CACHE: u16 = 256;

/// Ids are handed out in sequence, so this many threads that start together get a word each.
const WORDS: usize = 512;

/// Bits 0-31 `thread`, 32-47 `calls_left`, 48-63 `turns`.
#[derive(Clone, Copy)]
struct Count {
    thread: u32,
    calls_left: u16,
    /// How often the word has passed from one thread to another.
    turns: u16,
}

impl Count {
    fn load(word: &AtomicU64) -> Self {
        // Relaxed: a hint.
        let bits = word.load(Relaxed);
        Self { thread: bits as u32, calls_left: (bits >> 32) as u16, turns: (bits >> 48) as u16 }
    }

    fn store(self, word: &AtomicU64) {
        // Relaxed: a hint.
        word.store(
            u64::from(self.thread) | u64::from(self.calls_left) << 32 | u64::from(self.turns) << 48,
            Relaxed,
        );
    }
}

/// All zeros is the state in which no thread has called.
pub struct Warmup([AtomicU64; WORDS]);

impl Warmup {
    fn word(&self, thread: u32) -> &AtomicU64 {
        &self.0[thread as usize % WORDS]
    }

    /// Counts a call, and returns whether the thread should now try to get a cache. The count then
    /// starts again.
    pub fn count_call(&self, thread: u32) -> bool {
        let mut count = Count::load(self.word(thread));
        if count.thread != thread {
            count = Count { thread, calls_left: CALLS_BEFORE_CACHE, turns: count.turns + 1 };
        }
        count.calls_left -= 1;
        let due = count.calls_left == 0 || count.turns == TURNS_BEFORE_CACHE;
        if due {
            count = Count { thread, calls_left: CALLS_BEFORE_CACHE, turns: 0 };
        }
        count.store(self.word(thread));
        due
    }

    /// Puts off the next try of a thread that got no cache.
    pub fn back_off(&self, thread: u32) {
        Count { thread, calls_left: CALLS_PER_RETRY, turns: 0 }.store(self.word(thread));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The number of the first of `callers` that is told to get a cache.
    fn first_due(warmup: &Warmup, callers: impl Iterator<Item = u32>) -> Option<usize> {
        (1..10_000).zip(callers).find(|&(_, thread)| warmup.count_call(thread)).map(|(call, _)| call)
    }

    #[test]
    fn a_count_is_one_threads_own_and_sharing_a_word_starves_nobody() {
        let warmup = Warmup([const { AtomicU64::new(0) }; WORDS]);
        let [one, other] = [7, 7 + WORDS as u32];
        assert_eq!(first_due(&warmup, std::iter::repeat_n(other, 31)), None);
        assert_eq!(first_due(&warmup, std::iter::repeat(one)), Some(32));
        assert_eq!(first_due(&warmup, [other, one].into_iter().cycle()), Some(256));
        warmup.back_off(one);
        assert_eq!(first_due(&warmup, std::iter::repeat(one)), Some(4096));
    }
}
