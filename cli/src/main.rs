//! The `shm-alloc` command: see inside a live heap and look after it.

mod create;
mod failure;
mod manual;
mod remove;
mod target;
mod text;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use failure::Outcome;

/// See inside a live shared-memory heap and look after it
#[derive(Parser)]
#[command(name = "shm-alloc", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLES: &str = "\
Examples:
  shm-alloc create /dev/shm/app.heap --size 4G
  export SHM_FILE=/dev/shm/app.heap     # the default for FILE
  shm-alloc info                        # what is using the memory?
  shm-alloc check                       # is the heap healthy?
  shm-alloc map --svg heap.svg          # why does a large block not fit?";

#[derive(Subcommand)]
enum Command {
    Create(create::Create),
    Rm(remove::Remove),
    Completions(manual::Completions),
    /// Print the man page
    Manual,
}

fn main() -> ExitCode {
    // SAFETY: no handler is installed. A closed pipe now ends the command quietly, as it does `cat`.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    let outcome: Outcome = match Cli::parse().command {
        Command::Create(create) => create.run(),
        Command::Rm(remove) => remove.run(),
        Command::Completions(completions) => completions.run(Cli::command()),
        Command::Manual => manual::print_page(Cli::command()),
    };
    outcome.unwrap_or_else(|failure| failure.report())
}
