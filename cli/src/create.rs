//! `create`: a new heap, from flags and the environment.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::Args;
use shm_alloc::settings::{parse_mode, parse_size};
use shm_alloc::{Creation, OpenError, Options};

use crate::failure::{Failure, Outcome};
use crate::target::Target;
use crate::text::{self, size};

/// Create an empty heap
///
/// It takes memory only as it is used. A file that exists is refused and left as it is.
#[derive(Args)]
#[command(after_help = "\
Examples:
  shm-alloc create /dev/shm/app.heap --size 4G
  shm-alloc create /dev/shm/team.heap --size 512M --min-alloc 64 --mode 660")]
pub struct Create {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    settings: Settings,
}

/// The settings of a new heap. A flag overrides its variable, which is then not read.
#[derive(Args)]
pub struct Settings {
    /// The capacity, from 1M to 1T, such as 64M or 0.5G [default: $SHM_SIZE, or 1G]
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    size: Option<String>,
    /// The smallest block, a power of two [default: $SHM_MIN_ALLOC, or 16]
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    min_alloc: Option<String>,
    /// A cap on the largest block, a power of two [default: $SHM_MAX_ALLOC, or none]
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    max_alloc: Option<String>,
    /// The file's permissions in octal, whatever the umask [default: $SHM_MODE, or 600]
    #[arg(long, allow_hyphen_values = true)]
    mode: Option<String>,
}

/// One setting as it was given.
struct Given {
    /// The flag or the variable.
    source: &'static str,
    /// What the library calls the setting when a method of `Options` made it.
    known_as: &'static str,
    text: String,
}

impl Settings {
    fn given(&self) -> [Option<Given>; 4] {
        [
            (&self.size, "--size", "SHM_SIZE", "size"),
            (&self.min_alloc, "--min-alloc", "SHM_MIN_ALLOC", "minimum block size"),
            (&self.max_alloc, "--max-alloc", "SHM_MAX_ALLOC", "maximum block size"),
            (&self.mode, "--mode", "SHM_MODE", "mode"),
        ]
        .map(|(value, flag, variable, known_as)| {
            let from_flag = value.clone().map(|text| Given { source: flag, known_as, text });
            from_flag.or_else(|| {
                let text = std::env::var_os(variable)?.to_string_lossy().into_owned();
                (!text.trim().is_empty()).then_some(Given { source: variable, known_as, text })
            })
        })
    }

    /// The options that the flags and the environment ask for.
    pub fn options(&self) -> Result<Options, OpenError> {
        let [sizes @ .., mode] = self.given();
        let mut options = Options::new();
        for (given, set) in sizes.iter().zip([Options::size, Options::min_alloc, Options::max_alloc]) {
            if let Some(given) = given {
                set(&mut options, parse_size(given.source, &given.text)?);
            }
        }
        if let Some(given) = mode {
            options.mode(parse_mode(given.source, &given.text)?);
        }
        Ok(options)
    }

    /// Why a heap could not be created, naming the flag or variable that is at fault.
    pub fn blame(&self, path: &Path, mut error: OpenError) -> Failure {
        if let OpenError::Setting { name, .. } = &mut error {
            let given = self.given().into_iter().flatten().find(|given| given.known_as == *name);
            *name = given.map_or(*name, |given| given.source);
        }
        Failure::heap(path, error)
    }
}

impl Create {
    pub fn run(&self) -> Outcome {
        let path = self.target.path()?;
        let heap = self
            .settings
            .options()
            .and_then(|mut options| options.creation(Creation::CreateNew).open(&path))
            .map_err(|error| self.settings.blame(&path, error))?;
        let [capacity, least, most] =
            [heap.capacity(), heap.min_alloc() as u64, heap.max_alloc() as u64].map(size);
        // A closed pipe must not end the command while it is attached.
        drop(heap);
        writeln!(io::stdout(), "created {}: {capacity}, for blocks of {least} to {most}", text::path(&path))?;
        Ok(ExitCode::SUCCESS)
    }
}
