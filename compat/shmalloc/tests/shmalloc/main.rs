//! The symmetric heap and its launcher, as C programs see them once installed.

mod access;
mod heap;
mod launcher;
mod open_mpi;
mod programs;

use std::ffi::OsStr;
use std::process::{Command, Stdio};

use test_support::{Program, installed};

fn build(source: &str, flags: &[&str]) -> Program {
    Program::build(format!("compat/shmalloc/tests/shmalloc/c/{source}"), &["shmalloc"], flags)
}

/// `shm-alloc run`, with the default symmetric size.
fn launcher(pes: usize) -> Command {
    let mut command = Command::new(installed("command").join("bin/shm-alloc"));
    command.args(["run", "-n", &pes.to_string()]);
    command.env_remove("SHMEM_SYMMETRIC_SIZE").env_remove("SMA_SYMMETRIC_SIZE");
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// A job in the program's scratch folder.
fn job(pes: usize, program: &Program, arguments: &[impl AsRef<OsStr>]) -> Command {
    let mut command = launcher(pes);
    command.arg(program.path()).args(arguments);
    command.current_dir(program.path().parent().unwrap());
    command
}

/// The status, the output and the errors. It returns once no process holds the pipes.
fn outcome(command: &mut Command) -> (Option<i32>, String, String) {
    let output = command.output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code(), out, err)
}
