//! Runs `speed.c` against the installed library, and `versus.c` against that and Open MPI.

#[path = "../tests/shmalloc/open_mpi.rs"]
mod open_mpi;

use std::process::Command;

use test_support::{Program, has_tool, installed, run};

fn job(program: &Program, pes: usize, arguments: &[&str]) -> String {
    let mut launcher = Command::new(installed("command").join("bin/shm-alloc"));
    run(launcher.args(["run", "-n", &pes.to_string()]).arg(program.path()).args(arguments))
}

/// The best time of each call in some runs.
fn best(outputs: &[&String]) -> Vec<(String, f64)> {
    let times = |output: &str| {
        let rows = output.lines().filter_map(|line| line.strip_prefix("time: ")?.rsplit_once(' '));
        Vec::from_iter(rows.map(|(call, time)| (call.to_owned(), time.parse::<f64>().unwrap())))
    };
    let lower = |one: Vec<(String, f64)>, other: Vec<(String, f64)>| {
        one.into_iter().zip(other).map(|((call, one), (_, other))| (call, one.min(other))).collect()
    };
    outputs.iter().map(|output| times(output)).reduce(lower).unwrap()
}

fn main() {
    let program = Program::build("compat/shmalloc/benches/speed.c", &["shmalloc"], &["-O2"]);
    for (pes, subject) in [(2, "copy"), (2, "barrier"), (8, "barrier"), (64, "barrier")] {
        print!("{}", job(&program, pes, &[subject]));
    }
    if !has_tool("oshcc") {
        return;
    }
    let source = "compat/shmalloc/benches/versus.c";
    let (ours, theirs) =
        (Program::build(source, &["shmalloc"], &["-O2"]), open_mpi::OpenMpi::build(source, "-O2"));
    for pes in [2, 8] {
        let runs = [(); 3].map(|()| [job(&ours, pes, &[]), theirs.run(pes, &[]).concat()]);
        let [ours, theirs] = [0, 1].map(|side| best(&runs.each_ref().map(|run| &run[side])));
        assert_eq!(ours.len(), theirs.len(), "{}", runs[0][1]);
        for ((call, ours), (_, theirs)) in ours.iter().zip(theirs) {
            println!(
                "{pes} PEs: {call:>17} B {ours:>11.1} ns, Open MPI {theirs:>12.1} ns, ratio {:.2}",
                ours / theirs
            );
        }
    }
}
