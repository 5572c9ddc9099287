//! `grow`: a larger capacity for a heap that nobody has open.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, ValueHint};
use shm_alloc::settings::parse_size;
use shm_alloc::{Heap, OpenError};

use crate::failure::{Failure, Outcome};
use crate::{target, text};

/// Each region of mmalloc has this root. The library knows a region by its capacity, which growing would change.
const MMALLOC_ROOT: &str = "mmalloc";

/// Enlarge a heap that nobody has open
///
/// Every block keeps its offset, and the roots and queued messages stay. The blocks are copied to a
/// new file with the same owner and mode, so the file system needs room for them twice. A failure
/// or a kill leaves the old heap or the new one.
#[derive(Args)]
#[command(after_help = "Examples:\n  shm-alloc grow /dev/shm/app.heap 8G")]
pub struct Grow {
    /// The heap's file
    #[arg(value_hint = ValueHint::FilePath)]
    file: PathBuf,
    /// The new capacity, up to 1T, such as 64M or 0.5G
    #[arg(allow_hyphen_values = true)]
    size: String,
}

impl Grow {
    pub fn run(&self) -> Outcome {
        let capacity = parse_size("size", &self.size).map_err(|error| self.blame(error))?;
        if target::look(&self.file, 0).is_ok_and(|heap| matches!(heap.root(MMALLOC_ROOT), Ok(Some(_)))) {
            return Err(Failure::at(&self.file, "this is a region of mmalloc", "it grows by itself"));
        }
        Heap::grow_file(&self.file, capacity).map_err(|error| self.blame(error))?;
        writeln!(io::stdout(), "{} now has {}", text::path(&self.file), text::size(capacity))?;
        Ok(ExitCode::SUCCESS)
    }

    fn blame(&self, error: OpenError) -> Failure {
        let advice = match error.errno() {
            _ if matches!(error, OpenError::InUse) => "stop the processes that shm-alloc info lists",
            libc::ENOSPC | libc::EDQUOT => {
                "nothing is lost: make room there for a second copy of the live blocks"
            }
            libc::EMLINK => "remove them, or they would keep the old heap",
            _ => return Failure::heap(&self.file, error),
        };
        Failure::at(&self.file, error, advice)
    }
}
