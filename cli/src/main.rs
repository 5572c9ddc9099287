//! The `shm-alloc` command: see inside a live heap and look after it.

mod blocks;
mod create;
mod failure;
mod grid;
mod grow;
mod info;
mod json;
mod keyboard;
mod keys;
mod leaks;
mod maintenance;
mod manual;
mod map;
mod progress;
mod prometheus;
mod remove;
mod run;
mod structures;
mod summary;
mod survey;
mod svg;
mod symbols;
mod target;
mod terminal;
mod text;
mod watch;

use std::process::ExitCode;

use clap::error::ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand;
use clap::{CommandFactory, Parser, Subcommand};

use failure::{Failure, Outcome};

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
  shm-alloc blocks                      # who is holding it?
  shm-alloc check                       # is the heap healthy?
  shm-alloc map --svg heap.svg          # why does a large block not fit?";

#[derive(Subcommand)]
enum Command {
    Create(create::Create),
    Info(info::Info),
    Blocks(blocks::Blocks),
    Leaks(leaks::Leaks),
    Map(map::Map),
    Watch(watch::Watch),
    Keys(keys::Keys),
    Get(keys::Get),
    Check(maintenance::Check),
    Recover(maintenance::Recover),
    Trim(maintenance::Trim),
    Grow(grow::Grow),
    Rm(remove::Remove),
    Run(run::Run),
    Completions(manual::Completions),
    /// Print the man page
    Manual,
}

fn main() -> ExitCode {
    // SAFETY: no handler is installed. A closed pipe now ends the command quietly, as it does `cat`.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(help) if !help.use_stderr() || help.kind() == DisplayHelpOnMissingArgumentOrSubcommand => {
            help.exit()
        }
        Err(error) => return Failure::from(error).report(),
    };
    let outcome: Outcome = match cli.command {
        Command::Create(create) => create.run(),
        Command::Info(info) => info.run(),
        Command::Blocks(blocks) => blocks.run(),
        Command::Leaks(leaks) => leaks.run(),
        Command::Map(map) => map.run(),
        Command::Watch(watch) => watch.run(),
        Command::Keys(keys) => keys.run(),
        Command::Get(get) => get.run(),
        Command::Check(check) => check.run(),
        Command::Recover(recover) => recover.run(),
        Command::Trim(trim) => trim.run(),
        Command::Grow(grow) => grow.run(),
        Command::Rm(remove) => remove.run(),
        Command::Run(run) => run.run(),
        Command::Completions(completions) => completions.run(Cli::command()),
        Command::Manual => manual::print_page(Cli::command()),
    };
    outcome.unwrap_or_else(|failure| failure.report())
}
