//! How jobs start and end.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use test_support::{Program, run};

use crate::{build, job, launcher, outcome};

/// Less than the processes in `ending.c` last if nobody ends them.
const ABANDONED: Duration = Duration::from_secs(80);

fn program() -> Program {
    build("ending.c", &[])
}

#[test]
fn a_pe_that_dies_or_leaves_ends_the_job_and_is_named() {
    let program = program();
    for (deed, expected, message) in [
        ("return", 1, "PE 2 left early, while"),
        ("finalize", 1, "PE 2 left early, while"),
        ("vanish", 1, "PE 2 left early, while"),
        ("absent", 1, "PE 2 left early, before calling start_pes"),
        ("fail", 7, "PE 2 exited with status 7"),
        ("die", 137, "PE 2 was killed by signal 9"),
        ("global5", 5, "PE 2 called shmem_global_exit with status 5"),
        ("global0", 0, ""),
        ("stack", 134, "PE 2: the 8 bytes at"),
        ("nobody", 134, "PE 2: there is no PE 4 in a job of 4"),
    ] {
        for wait in ["barrier", "shmalloc", "flag", "sum", "lock"] {
            let (status, out, err) = outcome(&mut job(4, &program, &[deed, wait]));
            assert!(status == Some(expected) && err.contains(message), "{deed} {wait}: {status:?} {err}");
            assert_eq!(out.matches("ready").count(), if deed == "absent" { 0 } else { 4 });
            assert!(!out.contains("done") && err.is_empty() == message.is_empty(), "{out}{err}");
        }
    }
}

#[test]
fn a_wait_that_only_a_pe_which_has_gone_could_end_ends_the_job() {
    let program = program();
    for (deed, wait, message) in [
        ("return", "try lock", "PE 2 left early"),
        ("finalize", "chain", "left early"),
        ("die inside", "flag", "PE 2 was killed by signal 14"),
    ] {
        let (status, _, err) = outcome(&mut job(4, &program, &[deed, wait]));
        assert!(status != Some(0) && err.contains(message), "{deed} {wait}: {status:?} {err}");
    }
    assert_eq!(run(&mut job(4, &program, &["return", "others"])).matches("done").count(), 3);
}

#[test]
fn a_bad_collective_call_or_use_of_a_lock_is_named() {
    let program = program();
    for (deed, message) in [
        (
            "wide",
            "shmem_barrier: the active set with start 0, log stride 1 and size 3 does not fit a job of 4",
        ),
        ("empty", "shmem_sync: the active set with start 2, log stride 0 and size 0 does not fit"),
        ("outside", "does not include this PE"),
        ("root", "shmem_broadcast64: the root is 2"),
        ("source", "shmem_long_sum_to_all: the source, 8 bytes at"),
        ("destination", "shmem_fcollect64: the destination, 32 bytes at"),
        ("sync", "the pSync, 24 bytes at"),
        ("stride", "the strides are 0 and 1"),
        ("count", "differ in their calls or arguments"),
        ("unlock", "PE 2: shmem_clear_lock: it does not hold"),
        ("relock", "PE 2: shmem_set_lock: it already holds"),
    ] {
        let (status, out, err) = outcome(&mut job(4, &program, &[deed, "sum"]));
        assert!(
            status == Some(134) && err.contains(message) && !out.contains("done"),
            "{deed}: {status:?} {err}"
        );
    }
}

#[test]
fn a_signal_handler_may_end_a_wait_just_after_a_pe_has_left() {
    assert_eq!(run(&mut job(4, &program(), &["return", "timer"])).matches("done").count(), 3);
}

#[test]
fn pes_that_ignore_the_end_are_killed() {
    let (program, start) = (program(), Instant::now());
    assert_eq!(outcome(&mut job(4, &program, &["fail", "stubborn"])).0, Some(7));
    assert!(start.elapsed() < ABANDONED);
}

#[test]
fn a_failure_after_finalizing_lets_the_others_finish() {
    let (status, out, _) = outcome(&mut job(4, &program(), &["late", "none"]));
    assert_eq!((status, out.matches("done").count()), (Some(9), 3));
}

#[test]
fn exit_handlers_may_make_collective_calls() {
    assert_eq!(run(&mut job(4, &program(), &["none", "atexit"])).matches("last words").count(), 4);
}

/// Signals the launcher, or its keeper, once four PEs run. Returns when every process that
/// inherited the output is gone.
fn interrupt(command: &mut Command, keeper: bool, signal: i32) -> (ExitStatus, String) {
    let (mut child, start) = (command.spawn().unwrap(), Instant::now());
    let mut out = BufReader::new(child.stdout.take().unwrap());
    assert_eq!(out.by_ref().lines().take(4).count(), 4);
    let children = || fs::read_to_string(format!("/proc/{0}/task/{0}/children", child.id())).unwrap();
    let target = if keeper { children().trim().parse().unwrap() } else { child.id() };
    // SAFETY: a process of this test, which runs until it is signalled.
    assert_eq!(unsafe { libc::kill(target as i32, signal) }, 0);
    let mut rest = String::new();
    out.read_to_string(&mut rest).unwrap();
    assert!(start.elapsed() < ABANDONED);
    (child.wait().unwrap(), rest)
}

#[test]
fn signals_reach_every_pe_and_no_process_outlives_the_launcher() {
    let program = program();
    let direct = |signal: i32| interrupt(&mut job(4, &program, &["none", "family"]), false, signal);
    let (status, out) = direct(libc::SIGUSR1);
    assert!(status.success() && out == format!("done {}\n", libc::SIGUSR1).repeat(4), "{status} {out}");
    for signal in [libc::SIGTERM, libc::SIGKILL] {
        assert_eq!(direct(signal).0.signal(), Some(signal));
    }
    for keeper in [false, true] {
        let mut wrapped = launcher(4);
        wrapped.args(["sh", "-c", "\"$0\" none family; exit"]).arg(program.path());
        assert!(!interrupt(&mut wrapped, keeper, libc::SIGKILL).0.success());
    }
}

#[test]
fn any_program_runs_with_its_arguments_and_pe_0_has_the_input() {
    assert_eq!(run(launcher(3).args(["echo", "-n", "--help", "a b"])), "--help a b".repeat(3));
    let mut child = launcher(3)
        .args(["sh", "-c", "sed \"s/^/${SHM_ALLOC_JOB#*:} /\""])
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(b"line\n").unwrap();
    assert_eq!(child.wait_with_output().unwrap().stdout, b"0 line\n");
}

#[test]
fn what_cannot_run_is_refused() {
    let (status, _, err) = outcome(launcher(3).arg("./no-such-program"));
    assert!(status == Some(127) && err.lines().count() == 1 && err.contains("no-such-program"), "{err}");
    assert_eq!(outcome(launcher(0).arg("true")).0, Some(2));
    let program = program();
    for ticket in ["nonsense", "0:0", "999:0"] {
        let (status, _, err) = outcome(program.command().args(["none", "none"]).env("SHM_ALLOC_JOB", ticket));
        assert!(status == Some(1) && err.contains("cannot join the job"), "{err}");
    }
}
