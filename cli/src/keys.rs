//! `keys` and `get`: what is in a map.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;

use clap::Args;
use shm_alloc::{Creation, Map, Options};

use crate::failure::{Failure, Outcome};
use crate::target::Target;
use crate::text::{printable, unescape};

/// List the keys of a map, one to a line
///
/// A backslash is doubled, and a byte that is not visible text becomes \xNN. It attaches to the heap, so it needs write access.
#[derive(Args)]
#[command(
    allow_missing_positional = true,
    after_help = "Examples:\n  shm-alloc keys /dev/shm/app.heap sessions | sort"
)]
pub struct Keys {
    #[command(flatten)]
    target: Target,
    /// The map's name
    map: OsString,
}

/// Print the value of a key in a map
///
/// The key and the value are written as `keys` writes them. It attaches to the heap, so it needs write access.
#[derive(Args)]
#[command(
    override_usage = "shm-alloc get [OPTIONS] [FILE] <MAP> <KEY>",
    after_help = "\
Examples:
  shm-alloc get /dev/shm/app.heap sessions user-17
  shm-alloc get --raw thumbnails 'id\\x00\\x07' > picture.png"
)]
pub struct Get {
    /// The heap's file [default: $SHM_FILE], the map's name, and the key
    #[arg(required = true, num_args = 2..=3, value_name = "WORD")]
    words: Vec<OsString>,
    /// Write the value's bytes as they are, with no newline
    #[arg(long)]
    raw: bool,
}

fn with_map(path: &Path, name: &OsString, look: impl FnOnce(Map) -> Result<(), Failure>) -> Outcome {
    let heap = Options::new()
        .creation(Creation::OpenExisting)
        .open(path)
        .map_err(|error| Failure::heap(path, error))?;
    let (roots, name) = (heap.roots(), unescape(name.as_bytes()));
    // SAFETY: nothing is put into it.
    let map = roots
        .iter()
        .find(|root| root.name == name)
        .and_then(|root| unsafe { shm_alloc::ffi::untyped_map(&heap, root) }.ok());
    let missing = || {
        Failure::at(
            path,
            format_args!("there is no map called {}", printable(&name)),
            "shm-alloc info lists them",
        )
    };
    look(map.ok_or_else(missing)?).map(|()| ExitCode::SUCCESS)
}

impl Keys {
    pub fn run(&self) -> Outcome {
        let (path, mut out) = (self.target.path()?, BufWriter::new(io::stdout()));
        with_map(&path, &self.map, |map| {
            for key in map.keys() {
                writeln!(out, "{}", printable(&key.map_err(|error| Failure::heap(&path, error))?))?;
            }
            Ok(out.flush()?)
        })
    }
}

impl Get {
    pub fn run(&self) -> Outcome {
        let (file, [name, key]) = self.words.split_last_chunk().expect("clap has counted them");
        let (path, key) = (Target::from(file.first()).path()?, unescape(key.as_bytes()));
        with_map(&path, name, |map| {
            let missing = || {
                Failure::at(
                    &path,
                    format_args!("the map has no key {}", printable(&key)),
                    "shm-alloc keys lists them",
                )
            };
            let value = map.get(&key).map_err(|error| Failure::heap(&path, error))?.ok_or_else(missing)?;
            let mut out = io::stdout();
            if self.raw { out.write_all(&value) } else { writeln!(out, "{}", printable(&value)) }?;
            Ok(out.flush()?)
        })
    }
}
