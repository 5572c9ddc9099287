//! Why a heap could not be opened.

use std::fmt;
use std::io;

use rustix::fs::FileType;
use rustix::io::Errno;

use crate::core::header::FORMAT_VERSION;
use crate::core::{Damage, Error};

/// Why a heap could not be opened. The message does not repeat the path, which the caller knows.
#[derive(Debug)]
#[non_exhaustive]
pub enum OpenError {
    /// No path was given, and `SHM_FILE` is unset or empty.
    NoFile,
    /// A setting is malformed or out of range.
    #[non_exhaustive]
    Setting {
        /// The setting: an environment variable, or the method of [`Options`](crate::Options).
        name: &'static str,
        /// What is wrong with it.
        problem: String,
    },
    /// The address is null or not a multiple of the page size.
    UnalignedAddress,
    /// Something else is mapped in the range that the heap needs.
    #[non_exhaustive]
    AddressInUse {
        /// Where the range starts.
        address: usize,
    },
    /// An existing heap was asked for, and there is none.
    NotFound,
    /// A new heap was asked for, and the file is there already.
    AlreadyExists,
    /// The path names something other than a regular file.
    #[non_exhaustive]
    NotAFile {
        /// What it is, such as "a directory".
        kind: &'static str,
    },
    /// The file holds something else.
    NotAHeap,
    /// The heap has a format that this library does not read.
    #[non_exhaustive]
    Version {
        /// The file's format version.
        found: u32,
    },
    /// The file is shorter than the heap in it.
    #[non_exhaustive]
    Truncated {
        /// The file's length.
        len: u64,
        /// The least that it should be.
        expected: u64,
    },
    /// The header contradicts itself.
    Damaged(Damage),
    /// Huge pages were asked for, and are not to be had.
    #[non_exhaustive]
    HugePages {
        /// Why not.
        reason: String,
    },
    /// The heap is in use, so it was not removed or grown.
    InUse,
    /// The process-wide heap is open already.
    AlreadyInitialized,
    /// The heap is sound but could not take this process.
    Heap(Error),
    /// A system call failed.
    #[non_exhaustive]
    System {
        /// What it was for.
        action: &'static str,
        /// The system's error.
        source: io::Error,
    },
    /// The heap has format 1, and cannot be upgraded while a program of that release has it open.
    #[non_exhaustive]
    InUseByOldRelease {
        /// Whether only a recorded pid says so, which may be out of date.
        by_pid: bool,
    },
    /// Another process has been upgrading or growing the heap for ten seconds.
    Busy,
}

impl OpenError {
    pub(crate) fn system(action: &'static str) -> impl Fn(Errno) -> Self {
        move |errno| Self::System { action, source: errno.into() }
    }

    pub(crate) fn damaged(what: &'static str) -> Self {
        Self::Damaged(Damage::new(what, None))
    }

    pub(crate) fn not_a_file(kind: FileType) -> Self {
        let kind = match kind {
            FileType::Directory => DIRECTORY,
            FileType::Fifo => "a FIFO",
            FileType::Socket => "a socket",
            FileType::CharacterDevice | FileType::BlockDevice => "a device",
            _ => "a special file",
        };
        Self::NotAFile { kind }
    }

    /// The `errno` that C callers get.
    pub fn errno(&self) -> i32 {
        match self {
            Self::AddressInUse { .. } | Self::AlreadyExists => libc::EEXIST,
            Self::NotFound => libc::ENOENT,
            Self::HugePages { .. } => libc::ENOTSUP,
            Self::NotAFile { kind: DIRECTORY } => libc::EISDIR,
            Self::InUse | Self::InUseByOldRelease { .. } | Self::Busy | Self::AlreadyInitialized => {
                libc::EBUSY
            }
            Self::Heap(Error::NoSpace) => libc::ENOSPC,
            Self::Heap(error) => error.errno(),
            Self::System { source, .. } => source.raw_os_error().unwrap_or(libc::EIO),
            _ => libc::EINVAL,
        }
    }
}

const DIRECTORY: &str = "a directory";

impl Error {
    /// The `errno` that C callers get. Like `malloc`, a request that cannot be met gives `ENOMEM`.
    pub fn errno(self) -> i32 {
        match self {
            Self::OutOfMemory | Self::NoSpace | Self::Backing | Self::TooLarge => libc::ENOMEM,
            Self::BadAlignment
            | Self::Foreign
            | Self::Interior
            | Self::NotAllocated
            | Self::NotInitialized => libc::EINVAL,
            Self::NotOwner => libc::EPERM,
            Self::ReadOnly => libc::EROFS,
            Self::TooManyProcesses => libc::EUSERS,
            Self::Damaged => libc::EUCLEAN,
            Self::BadName | Self::BadCapacity => libc::EINVAL,
            Self::NameTooLong => libc::ENAMETOOLONG,
            Self::TooManyRoots => libc::ENOSPC,
            Self::NoSuchRoot => libc::ENOENT,
            Self::WrongType => libc::EPROTOTYPE,
            Self::BadLength => libc::EMSGSIZE,
            Self::Full | Self::Empty => libc::EAGAIN,
            Self::TimedOut => libc::ETIMEDOUT,
            Self::Closed => libc::EPIPE,
            Self::Shared => libc::EINVAL,
            Self::TooManyGuards => libc::ENOBUFS,
            Self::NotHeld => libc::EPERM,
            Self::Locked => libc::EBUSY,
            Self::Interrupted => libc::EINTR,
            Self::NoResources => libc::EMFILE,
            Self::OverBudget => libc::E2BIG,
            Self::NotACounter => libc::ERANGE,
        }
    }
}

impl From<Error> for OpenError {
    fn from(error: Error) -> Self {
        Self::Heap(error)
    }
}

impl fmt::Display for OpenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoFile => f.write_str("no file name: pass one or set SHM_FILE"),
            Self::Setting { name, problem } => write!(f, "invalid {name}: {problem}"),
            Self::UnalignedAddress => f.write_str("the address is not aligned to the page size"),
            Self::AddressInUse { address } => {
                write!(f, "the address range that the heap needs at {address:#x} is already in use")
            }
            Self::NotFound => {
                f.write_str("no such heap: the file does not exist, is empty, or was never completed")
            }
            Self::AlreadyExists => f.write_str("the file already exists"),
            Self::NotAFile { kind } => write!(f, "not a heap: it is {kind}, not a regular file"),
            Self::NotAHeap => f.write_str("not a heap: the file does not start with the magic number"),
            Self::Version { found } => write!(
                f,
                "the heap has format version {found}, and this library reads versions 1 to {FORMAT_VERSION}"
            ),
            Self::Truncated { len, expected } => {
                write!(f, "the heap is truncated: the file has {len} bytes of {expected}")
            }
            Self::Damaged(damage) => write!(f, "the heap is damaged: {damage}"),
            Self::HugePages { reason } => write!(f, "cannot use huge pages: {reason}"),
            Self::InUse => f.write_str("the heap is in use by a running process"),
            Self::InUseByOldRelease { by_pid } => {
                f.write_str(
                    "the heap has format version 1 and is in use by a program of the old release: \
                     stop all such programs and open it again, which upgrades it",
                )?;
                f.write_str(if *by_pid { " (if none is left, set SHM_FORCE_UPGRADE=1)" } else { "" })
            }
            Self::Busy => f.write_str(
                "another process is upgrading or growing the heap: let it finish, or end it if it is stopped",
            ),
            Self::AlreadyInitialized => f.write_str("the process-wide heap is already initialized"),
            Self::Heap(error) => error.fmt(f),
            Self::System { action, source } => write!(f, "cannot {action}: {source}"),
        }
    }
}

impl std::error::Error for OpenError {}
