//! Errors as the user sees them: one line with the cause and what to do.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use shm_alloc::OpenError;

use crate::text::{self, BAD};

/// How a subcommand ends.
pub type Outcome = Result<ExitCode, Failure>;

/// The status of a command that found the heap damaged.
const DAMAGED: u8 = 1;
/// The status of any other failure, and clap's for a wrong command line.
const TROUBLE: u8 = 2;

const RESTORE: &str = "stop its users, then restore a copy or replace it (shm-alloc rm, shm-alloc create)";

/// Why the command stops.
pub struct Failure {
    message: String,
    status: u8,
}

impl Failure {
    /// A failure with status 2.
    pub fn new(cause: impl Display, advice: &str) -> Self {
        let separator = if advice.is_empty() { "" } else { "; " };
        Self { message: format!("{cause}{separator}{advice}"), status: TROUBLE }
    }

    /// A failure that concerns the file at `path`.
    pub fn at(path: &Path, cause: impl Display, advice: &str) -> Self {
        Self::new(format_args!("{}: {cause}", text::path(path)), advice)
    }

    /// What the library said about the heap at `path`.
    pub fn heap(path: &Path, error: impl Into<OpenError>) -> Self {
        let error = error.into();
        let advice = match &error {
            OpenError::Setting { .. } => return Self::new(error, ""),
            OpenError::Damaged(_)
            | OpenError::Truncated { .. }
            | OpenError::Heap(shm_alloc::Error::Damaged) => {
                return Self { status: DAMAGED, ..Self::at(path, error, RESTORE) };
            }
            OpenError::NotFound => "check the path, or make one with shm-alloc create",
            OpenError::AlreadyExists => "it is unchanged: choose another path, or remove it first",
            OpenError::NotAFile { .. } | OpenError::NotAHeap => "check the path",
            OpenError::Version { .. } => "use the shm-alloc that came with the library that wrote it",
            OpenError::InUse => "stop the processes that shm-alloc info lists, or pass --force",
            _ => advice_for(error.errno()),
        };
        Self::at(path, error, advice)
    }

    /// Prints the line, and gives the exit status.
    pub fn report(&self) -> ExitCode {
        // There is nowhere to report that this failed.
        let _ = writeln!(anstream::stderr(), "{BAD}shm-alloc:{BAD:#} {}", self.message);
        ExitCode::from(self.status)
    }
}

/// What to do about a system's error.
pub fn advice_for(errno: i32) -> &'static str {
    match errno {
        libc::EACCES | libc::EPERM => "run as a user whom the file and its folder permit this",
        libc::ENOENT | libc::ENOTDIR | libc::EISDIR => "check the path",
        libc::ENOSPC | libc::EDQUOT => "make room on that file system",
        libc::EROFS => "use a writable file system",
        libc::EFBIG => "choose a smaller size, or raise the limit on file size (ulimit -f)",
        libc::ENOMEM => "free some memory, or raise the limit on address space (ulimit -v)",
        libc::EUSERS => "stop one of the processes that shm-alloc info lists",
        _ => "correct that and try again",
    }
}

/// Only printing fails with a bare `io::Error`.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::new(format_args!("cannot write the output: {error}"), "send it somewhere else")
    }
}

/// A wrong command line, as one line like every other error.
impl From<clap::Error> for Failure {
    fn from(error: clap::Error) -> Self {
        let text = error.render().to_string();
        let is_cause = |part: &&str| !part.starts_with("Usage:") && !part.starts_with("For more");
        let parts = text.trim_start_matches("error: ").split("\n\n").filter(is_cause);
        let parts: Vec<String> =
            parts.map(|part| part.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
        Self::new(text::printable(parts.join("; ").as_bytes()), "see --help")
    }
}
