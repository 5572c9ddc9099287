//! The FILE argument, and opening the heap in it.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::{Args, ValueHint};
use shm_alloc::{Heap, OpenError, Options};

use crate::failure::Failure;

/// The heap that a subcommand works on.
#[derive(Args)]
pub struct Target {
    /// The heap's file [default: $SHM_FILE]
    #[arg(value_hint = ValueHint::FilePath)]
    file: Option<PathBuf>,
}

impl From<Option<&OsString>> for Target {
    fn from(file: Option<&OsString>) -> Self {
        Self { file: file.map(PathBuf::from) }
    }
}

impl Target {
    /// The argument, or else `SHM_FILE`.
    pub fn path(&self) -> Result<PathBuf, Failure> {
        let path = self.file.clone().or_else(shm_alloc::settings::file_from_env);
        path.ok_or_else(|| Failure::new("no heap was named", "pass FILE or set SHM_FILE"))
    }
}

/// Where the heaps of a file start. An mmalloc file has several.
pub fn positions(path: &Path) -> Result<Vec<u64>, Failure> {
    let room = |heap: Heap| (heap.mapping().len() as u64).next_multiple_of(Options::FILE_STRIDE);
    let (mut positions, mut end) = (vec![0], room(look(path, 0)?));
    loop {
        match Options::new().read_only(true).file_position(end).open(path) {
            Ok(heap) => {
                positions.push(end);
                end += room(heap);
            }
            Err(OpenError::NotFound | OpenError::NotAHeap) => return Ok(positions),
            Err(error) => return Err(Failure::heap(path, error)),
        }
    }
}

/// Opens a heap without creating, joining or changing it.
pub fn look(path: &Path, position: u64) -> Result<Heap, Failure> {
    Options::new()
        .read_only(true)
        .file_position(position)
        .open(path)
        .map_err(|error| Failure::heap(path, error))
}

/// Says so if the file has more heaps than the first, which is all that the subcommand shows.
pub fn note_later_heaps(path: &Path) {
    if let Ok(count @ 2..) = positions(path).map(|positions| positions.len()) {
        // There is nowhere to report that this failed.
        let _ = writeln!(io::stderr(), "shm-alloc: this shows only the first of the file's {count} heaps");
    }
}
