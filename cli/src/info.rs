//! `info`: a heap's figures, for people or for machines.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Args;

use crate::failure::Outcome;
use crate::survey::Survey;
use crate::target::Target;
use crate::{json, prometheus, summary, terminal};

/// Summarize a heap: its blocks by size, its roots and its processes
///
/// It only reads. The figures are exact if the heap is quiet, and close if it is busy.
#[derive(Args)]
#[command(after_help = "\
Examples:
  shm-alloc info /dev/shm/app.heap
  shm-alloc info --json | jq .largest_free_block
  shm-alloc info --prometheus > app.tmp && mv app.tmp app.prom")]
pub struct Info {
    #[command(flatten)]
    target: Target,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Print gauges in the text format of Prometheus
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
}

impl Info {
    pub fn run(&self) -> Outcome {
        let survey = Survey::take(&self.target.path()?)?;
        match (self.json, self.prometheus) {
            (true, _) => io::stdout().write_all(json::render(&survey).as_bytes()),
            (_, true) => io::stdout().write_all(prometheus::render(&survey).as_bytes()),
            _ => terminal::print(&summary::full(&survey)),
        }?;
        Ok(ExitCode::SUCCESS)
    }
}
