//! What the core needs from the operating system.

use std::ops::Range;
use std::ptr::NonNull;

use super::error::Error;
use crate::sync::AtomicU64;

/// What the platform needs to tell whether a process lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Never 0, and below 2^48.
    pub token: u64,
    /// 0 until it is recorded.
    pub pid: u32,
    /// 0 until it is recorded, or if unknown.
    pub namespace: u64,
}

/// The threads that a heavy fence covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// Those of the calling process. It takes microseconds.
    Process,
    /// Those of every process. It takes a tenth of a millisecond.
    Machine,
}

/// What the core needs from the operating system. Ranges are positions in the heap's file.
pub trait Platform {
    /// Makes `range` safe to touch. Returns whether that took a system call.
    fn reserve(&self, range: Range<u64>) -> Result<bool, Error>;
    /// Learns that blocks may lie up to `end`, whichever process put them there.
    fn note_used(&self, _end: u64) {}
    /// Whether reserving `bytes` more could succeed. A guess, to refuse hopeless requests early.
    fn has_room(&self, bytes: u64) -> bool;
    /// Whether anything may be released now.
    fn may_release(&self) -> bool;
    /// Whether a request that succeeds must make no system call.
    fn is_prefaulted(&self) -> bool;
    /// Milliseconds on a clock that processes mostly share. Only policy rests on it.
    fn now(&self) -> u64;
    /// Announces a reader of side tables that holds none of their units, until the result is dropped.
    fn begin_reading(&self) -> impl Sized;
    /// Whether any process has announced a reader. A reader that this misses sees all earlier writes.
    fn has_readers(&self) -> bool;
    /// Gives the whole pages in `range` back to the system. True if they now read as zero.
    fn release(&self, range: Range<u64>) -> bool;
    /// Fills `range`, which lies in a block that the caller holds, with zeros.
    fn zero(&self, range: Range<u64>);
    /// The word at a position, which is backed. One that damage has led astray gives some other word.
    fn word(&self, position: u64) -> &AtomicU64;
    /// The address of `range`, or `None` if that lies outside the heap.
    fn address(&self, range: Range<u64>) -> Option<NonNull<u8>>;
    /// The inverse of `word`, or `None` if that lies outside the heap.
    fn position(&self, word: &AtomicU64) -> Option<u64>;
    /// Acts as a full fence in every thread within `reach`. False if it could not.
    fn heavy_fence(&self, reach: Reach) -> bool;
    /// False only if the process is certain never to run again.
    fn is_alive(&self, identity: Identity) -> bool;
    /// If each dead process is an ancestor, of whose heap and references this one has a copy: a token that counts
    /// as alive for ever.
    fn lasting_token(&self) -> Option<u64> {
        None
    }
    /// Lets others run. False once `attempt` attempts have been long enough.
    fn pause(&self, attempt: u32) -> bool;
}
