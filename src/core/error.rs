//! Why an operation on an open heap failed.

use std::ffi::CStr;
use std::fmt;

/// Why an operation on an open heap failed. Building one allocates nothing.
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
    /// Another process owns the block.
    NotOwner,
    /// The heap was opened read-only.
    ReadOnly,
    /// The process-wide heap is not open.
    NotInitialized,
    /// The heap's process table is full.
    TooManyProcesses,
    /// The heap's metadata contradicts itself.
    Damaged,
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
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message().to_string_lossy())
    }
}

impl std::error::Error for Error {}
