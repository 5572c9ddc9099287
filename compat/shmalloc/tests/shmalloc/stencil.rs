//! The example, here and under Open MPI.

use std::process::Command;

use test_support::{Program, has_tool, root, run, scratch};

use crate::{job, outcome};

const SOURCE: &str = "compat/shmalloc/examples/stencil.c";
const ARGUMENTS: [&str; 2] = ["131", "60"];

fn stencil() -> Program {
    Program::build(SOURCE, &["shmalloc"], &[])
}

#[test]
fn any_number_of_pes_matches_the_serial_run() {
    let program = stencil();
    let alone = run(program.command().args(ARGUMENTS));
    assert!(alone.ends_with("equal to the serial run\n"), "{alone}");
    for pes in [1, 2, 7, 64] {
        assert_eq!(run(&mut job(pes, &program, &ARGUMENTS)), alone);
    }
}

#[test]
fn open_mpi_prints_the_same() {
    if !has_tool("oshcc") {
        return;
    }
    let folder = scratch();
    run(Command::new("oshcc").arg(root().join(SOURCE)).args(["-O1", "-o", "stencil"]).current_dir(&folder));
    let mut oshrun = Command::new("timeout");
    oshrun.args([
        "90",
        "oshrun",
        "--allow-run-as-root",
        "--oversubscribe",
        "--host",
        "localhost:4",
        "-n",
        "4",
    ]);
    // Nothing may leave this machine: no remote launch, and only loopback and shared memory.
    oshrun.envs([
        ("OMPI_MCA_plm", "isolated"),
        ("OMPI_MCA_oob_tcp_if_include", "lo"),
        ("PMIX_MCA_ptl_tcp_if_include", "lo"),
        ("OMPI_MCA_pml", "ob1"),
        ("OMPI_MCA_btl", "self,vader"),
        ("UCX_TLS", "self,sm"),
        ("UCX_NET_DEVICES", "lo"),
    ]);
    oshrun.env("TMPDIR", folder.path()).env("OMPI_MCA_btl_vader_backing_directory", folder.path());
    // Debian's build crashes on its way out, so the status says nothing.
    let (_, theirs, errors) = outcome(oshrun.arg("./stencil").args(ARGUMENTS).current_dir(&folder));
    let ours = run(&mut job(4, &stencil(), &ARGUMENTS));
    assert_eq!(theirs.lines().find(|line| line.contains("steps")), Some(ours.trim_end()), "{theirs}{errors}");
}
