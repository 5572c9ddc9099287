//! `run`: starting the processing elements (PEs) of a SHMEM program.
//!
//! The command forks a *keeper*, which starts the PEs and watches them. Each of the two clears up
//! if the other is killed. All stay in the caller's process group, so the terminal treats a job
//! like any pipeline.

mod keeper;
mod orphans;
mod outcome;
mod signals;

use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitCode;

use clap::Args;
use shm_alloc_job::MAX_PES;

use crate::failure::{Failure, Outcome};
use outcome::{cannot_start, shell_status};
use signals::Blocked;

/// Run a SHMEM program as several processes
///
/// Each process is a PE of one job, with a symmetric heap of SHMEM_SYMMETRIC_SIZE bytes (512m by
/// default). All share the command's output, and PE 0 has its input. Signals go to every PE. A PE
/// that dies or leaves early ends the job. The status is that of the first PE to fail.
#[derive(Args)]
#[command(after_help = "Examples:\n  shm-alloc run -n 4 ./stencil 512 100")]
pub struct Run {
    /// The number of PEs
    #[arg(short = 'n', long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_PES as i64))]
    pes: u16,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM", value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Run {
    pub fn run(&self) -> Outcome {
        let (blocked, launcher) = (Blocked::all(), std::process::id());
        orphans::adopt();
        // SAFETY: the command has one thread.
        match unsafe { libc::fork() } {
            -1 => Err(cannot_start(io::Error::last_os_error())),
            0 => keeper::run(&self.command, self.pes.into(), launcher, &blocked),
            keeper => attend(keeper, &blocked),
        }
    }
}

/// Passes signals to the keeper until it ends, and then ends as the job did.
fn attend(keeper: libc::pid_t, blocked: &Blocked) -> Outcome {
    blocked.narrow();
    let mut received = Vec::new();
    let status = loop {
        if let Some((_, status)) = orphans::reap(keeper, libc::WNOHANG) {
            break status;
        }
        received.extend(signals::relay_next(keeper).filter(|signal| !received.contains(signal)));
    };
    if let Some(signal) = status.signal() {
        orphans::kill_all();
        Failure::new(format_args!("the job's keeper was killed by {}", signals::name(signal)), "").report();
    }
    // A shell stops a loop on Ctrl-C only if the command died of it.
    if let Some(&signal) = received.iter().find(|&&signal| status.code() == Some(128 + signal)) {
        blocked.die_of(signal);
    }
    Ok(ExitCode::from(shell_status(status)))
}
