//! How the launcher and the keeper both report the end of a job.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use crate::failure::{Failure, advice_for};

pub fn cannot_start(error: io::Error) -> Failure {
    Failure::new(format_args!("cannot start the job: {error}"), advice_for(error.raw_os_error().unwrap_or(0)))
}

/// The status that a shell would report.
pub fn shell_status(status: ExitStatus) -> u8 {
    status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
}
