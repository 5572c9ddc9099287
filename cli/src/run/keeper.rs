//! Starting the PEs, noticing that one has failed, and ending the rest.

use std::collections::HashMap;
use std::ffi::{OsString, c_int};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitCode, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use shm_alloc_job::{Cause, Ending, Job, Stage, VARIABLE};

use super::orphans;
use super::outcome::{cannot_start, shell_status};
use super::signals::{self, Blocked};
use crate::failure::{Failure, Outcome, advice_for};

/// Once a job is ended, PEs that wait for others exit at once. The rest get this long to finish by
/// themselves, and as long again after SIGTERM.
const GRACE: Duration = Duration::from_secs(1);
/// How often to look at the job for changes that come with no signal.
const GLANCE: Duration = Duration::from_millis(100);

struct Keeper {
    job: Job,
    /// The PEs that have not been reaped, by process id.
    running: HashMap<libc::pid_t, usize>,
    /// The PEs that ended by themselves, in that order.
    ended: Vec<(usize, ExitStatus)>,
}

pub fn run(command: &[OsString], pes: usize, launcher: u32, blocked: &Blocked) -> Outcome {
    if !signals::on_death_of(launcher, libc::SIGCHLD) {
        return Ok(ExitCode::FAILURE);
    }
    orphans::adopt();
    let (job, file) = Job::create(pes).map_err(cannot_start)?;
    let mut keeper = Keeper { job, running: HashMap::new(), ended: Vec::new() };
    let started =
        (0..pes).try_for_each(|pe| keeper.start(command, pe, Job::ticket(file.as_fd(), pe), *blocked));
    if started.is_ok() {
        keeper.watch(launcher);
    }
    keeper.signal_all(libc::SIGKILL);
    orphans::kill_all();
    let Err(error) = started else { return Ok(keeper.conclude()) };
    let advice = advice_for(error.raw_os_error().unwrap_or(0));
    Failure::at(Path::new(&command[0]), format_args!("cannot run it: {error}"), advice).report();
    // As a shell has it.
    Ok(ExitCode::from(if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }))
}

impl Keeper {
    fn start(&mut self, words: &[OsString], pe: usize, ticket: String, blocked: Blocked) -> io::Result<()> {
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).env(VARIABLE, ticket);
        if pe > 0 {
            command.stdin(Stdio::null());
        }
        let keeper = std::process::id();
        let prepare = move || {
            blocked.restore();
            signals::on_death_of(keeper, libc::SIGKILL).then_some(()).ok_or(io::ErrorKind::Other.into())
        };
        // SAFETY: `prepare` only makes system calls.
        let child = unsafe { command.pre_exec(prepare) }.spawn()?;
        self.running.insert(child.id() as libc::pid_t, pe);
        Ok(())
    }

    fn signal_all(&self, signal: c_int) {
        self.running.keys().for_each(|&pid| _ = orphans::signal(pid, signal));
    }

    /// Returns when no PE runs, or when those that do are to be killed.
    fn watch(&mut self, launcher: u32) {
        let (mut since, mut terminated) = (None, false);
        while !self.running.is_empty() && std::os::unix::process::parent_id() == launcher {
            if let Some(signal) = signals::next_relayed(GLANCE) {
                self.signal_all(signal);
            }
            while let Some((pid, status)) = orphans::reap(-1, libc::WNOHANG) {
                self.ended.extend(self.running.remove(&pid).filter(|_| !terminated).map(|pe| (pe, status)));
            }
            if self.job.ending().is_none() {
                let Some(pe) = self.deserter() else { continue };
                self.job.end(Ending { pe, cause: Cause::Left });
            }
            let waited = since.get_or_insert_with(Instant::now).elapsed();
            if waited > 2 * GRACE {
                return;
            } else if waited > GRACE && !terminated {
                self.signal_all(libc::SIGTERM);
                terminated = true;
            }
        }
    }

    /// A PE whose end dooms the job. A program that never joins may simply succeed on all PEs.
    fn deserter(&self) -> Option<usize> {
        let begun = (0..self.job.pes()).any(|pe| self.job.stage(pe) != Stage::Outside);
        let deserted = |&&(pe, status): &&(usize, ExitStatus)| match self.job.stage(pe) {
            Stage::Finished => self.job.is_relieved(pe) && !status.success(),
            Stage::Outside | Stage::Joined => !status.success() || begun && self.job.pes() > 1,
        };
        self.ended.iter().find(deserted).map(|&(pe, _)| pe)
    }

    /// Says what went wrong, if anything did, and gives the job's status.
    fn conclude(&self) -> ExitCode {
        let status_of = |pe: usize| self.ended.iter().find(|ended| ended.0 == pe).map(|ended| ended.1);
        let failed = |status: ExitStatus| match status.signal() {
            Some(signal) => (format!("was killed by {}", signals::name(signal)), shell_status(status)),
            None => (format!("exited with status {}", shell_status(status)), shell_status(status)),
        };
        let (pe, (deed, status)) = match self.job.ending() {
            Some(Ending { cause: Cause::GlobalExit(0), .. }) => return ExitCode::SUCCESS,
            Some(Ending { pe, cause: Cause::GlobalExit(status) }) => {
                (pe, (format!("called shmem_global_exit with status {status}"), status))
            }
            Some(Ending { pe, cause: Cause::Left }) => {
                let when = match self.job.stage(pe) {
                    Stage::Outside => "before calling start_pes or shmem_init",
                    _ => "while other PEs still needed it",
                };
                let failure = status_of(pe).filter(|status| !status.success());
                (pe, failure.map_or_else(|| (format!("left early, {when}"), 1), failed))
            }
            None => match self.ended.iter().find(|(_, status)| !status.success()) {
                Some(&(pe, status)) => (pe, failed(status)),
                None => return ExitCode::SUCCESS,
            },
        };
        // A reader that has seen enough, such as `head`, is no news.
        if status_of(pe).and_then(|status| status.signal()) != Some(libc::SIGPIPE) {
            Failure::new(format_args!("PE {pe} {deed}"), "").report();
        }
        ExitCode::from(status)
    }
}
