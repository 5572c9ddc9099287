//! `rm`: removing a heap's file, and no other.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Args;
use shm_alloc::Heap;

use crate::failure::{Failure, Outcome};
use crate::target::Target;
use crate::text;

/// Remove a heap's file
///
/// It removes a sound or a damaged heap, and refuses any other file, even with --force.
#[derive(Args)]
#[command(after_help = "Examples:\n  shm-alloc rm /dev/shm/app.heap")]
pub struct Remove {
    #[command(flatten)]
    target: Target,
    /// Remove it although it is in use; attached processes keep their heap
    #[arg(short, long)]
    force: bool,
}

impl Remove {
    pub fn run(&self) -> Outcome {
        let path = self.target.path()?;
        Heap::remove(&path, self.force).map_err(|error| Failure::heap(&path, error))?;
        writeln!(io::stdout(), "removed {}", text::path(&path))?;
        Ok(ExitCode::SUCCESS)
    }
}
