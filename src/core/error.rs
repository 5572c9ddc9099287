//! Why an operation on an open heap failed.

use std::ffi::CStr;
use std::fmt;

/// Why an operation on an open heap failed. Building one allocates nothing.
///
/// For a request that was refused, [`Heap::explain`](crate::Heap::explain) adds the figures and the
/// setting to change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Error {
    /// No free block is large enough.
    OutOfMemory,
    /// The file system under the heap is full.
    NoSpace,
    /// The system refused to back the heap for a reason other than space.
    Backing,
    /// The size or alignment is above the heap's largest block, or overflows.
    TooLarge,
    /// The alignment is not a power of two.
    BadAlignment,
    /// The offset or address lies outside the heap.
    Foreign,
    /// The offset or address lies inside a block instead of at its start.
    Interior,
    /// The block is already free, or was never allocated.
    NotAllocated,
    /// Another process owns the block, or the subscription that a forked child has inherited.
    NotOwner,
    /// The heap was opened read-only.
    ReadOnly,
    /// The process-wide heap is not open.
    NotInitialized,
    /// The heap's process table is full.
    TooManyProcesses,
    /// The heap's metadata contradicts itself.
    Damaged,
    /// The name of a root is empty or holds a zero byte.
    BadName,
    /// The name of a root is longer than 108 bytes.
    NameTooLong,
    /// The heap's table of roots is full.
    TooManyRoots,
    /// No root has this name.
    NoSuchRoot,
    /// The root was created as another type.
    WrongType,
    /// The capacity of a queue or topic is zero.
    BadCapacity,
    /// The length is more than the block holds.
    BadLength,
    /// The queue or topic is full, and the call was not to wait.
    Full,
    /// The queue or subscription is empty, and the call was not to wait.
    Empty,
    /// The time allowed for a wait is up.
    TimedOut,
    /// The queue is closed and, for a receiver, empty.
    Closed,
    /// The block belongs to a shared value, which is freed when its last holder lets go.
    Shared,
    /// The heap has no room to note another guard or retired block.
    TooManyGuards,
    /// This process does not hold a shared value at this offset, protect that block, or hold the lock.
    NotHeld,
    /// The lock is held, and the call was not to wait.
    Locked,
    /// A signal handler ran during the wait.
    Interrupted,
    /// The system refused a thread or a descriptor for a wait.
    NoResources,
    /// The entry is larger than the map's whole budget.
    OverBudget,
    /// The value is not a number of 8 bytes, or the sum would overflow it.
    NotACounter,
}

impl Error {
    /// The cause in words, as a C string.
    pub const fn message(self) -> &'static CStr {
        match self {
            Self::OutOfMemory => c"out of memory: no free block in the heap is large enough",
            Self::NoSpace => c"no space left: the file system that holds the heap is full",
            Self::Backing => c"the system refused to provide memory for the heap's file",
            Self::TooLarge => c"the size is too large: it overflows or exceeds the heap's largest block",
            Self::BadAlignment => c"the alignment is not a power of two",
            Self::Foreign => c"invalid block: the offset or pointer is outside the heap",
            Self::Interior => c"invalid block: the offset or pointer is inside a block, not at its start",
            Self::NotAllocated => c"invalid block: it is already free (double free) or was never allocated",
            Self::NotOwner => c"the block is owned by another process",
            Self::ReadOnly => c"the heap is open read-only",
            Self::NotInitialized => c"the heap is not initialized: call shm_init first",
            Self::TooManyProcesses => c"too many processes are attached to the heap",
            Self::Damaged => c"the heap is damaged: check it to find the fault",
            Self::BadName => c"invalid name: it is empty or holds a zero byte",
            Self::NameTooLong => c"the name is too long: a root's name has at most 108 bytes",
            Self::TooManyRoots => c"too many roots: a heap holds at most 1152 names",
            Self::NoSuchRoot => c"no root has this name",
            Self::WrongType => c"wrong type: the root was created with another type or size",
            Self::BadCapacity => c"invalid capacity: a queue holds at least one message, and so does a topic",
            Self::BadLength => c"invalid length: it is more than the block holds",
            Self::Full => c"the queue is full",
            Self::Empty => c"the queue is empty",
            Self::TimedOut => c"timed out waiting for the queue, topic or lock",
            Self::Closed => c"the queue is closed",
            Self::Shared => c"the block is a shared value: release it instead",
            Self::TooManyGuards => c"too many blocks are protected at once: drop some guards",
            Self::NotHeld => {
                c"not held: this process does not hold that shared value or lock, or protect that block"
            }
            Self::Locked => c"the lock is held",
            Self::Interrupted => c"a signal interrupted the wait",
            Self::NoResources => c"the system refused a thread or a descriptor for the wait",
            Self::OverBudget => {
                c"the entry is too large: its key, its value and 64 bytes exceed the map's budget"
            }
            Self::NotACounter => c"cannot add: the value is not a number of 8 bytes, or the sum overflows it",
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message().to_string_lossy())
    }
}

impl std::error::Error for Error {}
