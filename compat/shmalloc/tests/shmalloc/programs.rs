//! Whole programs, here and under Open MPI.

use std::process::Command;

use test_support::{Program, has_tool, installed, root, run, scratch};

use crate::open_mpi::OpenMpi;
use crate::{job, outcome};

const STENCIL: (&str, &[&str]) = ("compat/shmalloc/examples/stencil.c", &["131", "60"]);
const SORT: (&str, &[&str]) = ("compat/shmalloc/examples/sort.c", &["50000"]);
const GRADIENT: (&str, &[&str]) = ("compat/shmalloc/examples/gradient.c", &["9"]);
const TOUR: (&str, &[&str]) = ("compat/shmalloc/tests/shmalloc/c/tour.c", &[]);

fn build(source: &str) -> Program {
    Program::build(source, &["shmalloc"], &["-O0"])
}

/// What a program prints, which is the same on each of these numbers of PEs.
fn printed_alike((source, arguments): (&str, &[&str]), jobs: &[usize]) -> String {
    let program = build(source);
    let alone = run(program.command().args(arguments));
    jobs.iter().for_each(|&pes| assert_eq!(run(&mut job(pes, &program, arguments)), alone));
    alone
}

#[test]
fn the_stencil_matches_the_serial_run() {
    assert!(printed_alike(STENCIL, &[1, 2, 7, 64]).ends_with("equal to the serial run\n"));
}

#[test]
fn the_sort_matches_a_serial_one() {
    let mut keys =
        Vec::from_iter((1..=50_000u64).map(|index| index.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40));
    keys.sort();
    let checksum: u64 = keys.iter().zip(0..).map(|(key, place)| key * (place % 1009)).sum();
    let expected = format!("result: 50000 keys are sorted, with the checksum {checksum}\n");
    assert_eq!(printed_alike(SORT, &[1, 2, 3, 8]), expected);
}

#[test]
fn the_solver_finds_the_known_solution() {
    assert!(printed_alike((GRADIENT.0, &["64"]), &[1, 2, 3, 8]).ends_with("as known\n"));
}

#[test]
fn every_collective_call_gives_the_right_values() {
    let program = build(TOUR.0);
    for pes in [1, 2, 3, 8] {
        assert_eq!(run(&mut job(pes, &program, TOUR.1)).lines().count(), 5);
    }
}

#[test]
#[ignore = "long"]
fn open_mpi_prints_the_same() {
    if !has_tool("oshcc") {
        return;
    }
    for (source, arguments) in [STENCIL, SORT, GRADIENT, TOUR] {
        let (ours, theirs) = (build(source), OpenMpi::build(source, "-O0"));
        for pes in [1, 2, 3, 8] {
            let [printed, errors] = theirs.run(pes, arguments);
            let expected = run(&mut job(pes, &ours, arguments));
            assert!(printed.starts_with(&expected), "{source} on {pes}:\n{expected}\n{printed}{errors}");
        }
    }
}

#[test]
fn a_makefile_for_open_mpi_works_with_our_oshcc_and_cpp_compiler() {
    let (prefix, folder) = ((installed("command"), installed("shmalloc")).1, scratch());
    assert!(!prefix.join("bin/oshcc").exists());
    let path = format!("{}:{}", prefix.join("libexec/shmalloc").display(), std::env::var("PATH").unwrap());
    let makefile = "CC = oshcc\nCXX = oshc++\nCFLAGS = -Wall -Werror\n\
        all: sort.o sort old\n\
        \toshrun --mca btl self --oversubscribe -np 3 ./sort 100\n\
        \toshrun -x WORD=hello -n 2 old\n";
    let old = "#include <cstdio>\n#include <cstdlib>\n#include <mpp/shmem.h>\n\
        int main() { start_pes(0); if (my_pe()) printf(\"%s %d\\n\", getenv(\"WORD\"), num_pes()); }";
    std::fs::copy(root().join(SORT.0), folder.path().join("sort.c")).unwrap();
    for (name, text) in [("Makefile", makefile), ("old.cpp", old)] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let tool = |name: &str| {
        let mut command = Command::new(name);
        command.env("PATH", &path).env_remove("LD_LIBRARY_PATH").current_dir(&folder);
        command
    };
    let printed = run(tool("make").arg("-s"));
    assert!(printed.starts_with("result: 100 keys") && printed.ends_with("\nhello 2\n"), "{printed}");
    let (status, _, err) = outcome(tool("oshrun").args(["--hostfile", "hosts", "./sort"]));
    assert!(status == Some(2) && err.contains("unknown option --hostfile"), "{err}");
}
