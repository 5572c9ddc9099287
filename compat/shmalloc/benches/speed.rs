//! Runs `speed.c` against the installed library.

use std::process::Command;

use test_support::{Program, installed, run};

fn main() {
    let program = Program::build("compat/shmalloc/benches/speed.c", &["shmalloc"], &["-O2"]);
    for (pes, subject) in [("2", "copy"), ("2", "barrier"), ("8", "barrier"), ("64", "barrier")] {
        let mut launcher = Command::new(installed("command").join("bin/shm-alloc"));
        print!("{}", run(launcher.args(["run", "-n", pes]).arg(program.path()).arg(subject)));
    }
}
