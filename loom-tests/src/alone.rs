//! A process for each test. Loom maps and unmaps stacks in every execution, and two tests that do so
//! in one address space spend a third of their time interrupting each other.

use std::cell::Cell;
use std::process::Command;

use crate::weakening::WEAKEN;

const ALONE: &str = "LOOM_TEST_IS_ALONE";

thread_local! {
    static HAS_RUN: Cell<bool> = const { Cell::new(false) };
}

/// Runs one test in a new process. Returns whether it passed, and what it printed.
fn run(test: &str, weakening: Option<&str>) -> (bool, String) {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([test, "--exact", "--nocapture", "--include-ignored"]).env(ALONE, "1");
    let output = command.envs(weakening.map(|weakening| (WEAKEN, weakening))).output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(out.contains("running 1 test"), "there is no test {test}");
    (output.status.success(), format!("{}\n{out}{err}", output.status))
}

/// Runs all of the calling test in a new process, once. False if the test has this one to itself.
pub fn ran_elsewhere() -> bool {
    let thread = std::thread::current();
    let Some(test) = thread.name().filter(|&name| name != "main" && std::env::var_os(ALONE).is_none()) else {
        return false;
    };
    if !HAS_RUN.replace(true) {
        let (passed, output) = run(test, None);
        assert!(passed, "{output}");
        output.lines().filter(|line| line.contains("executions")).for_each(|line| println!("{line}"));
    }
    true
}

/// Requires the test called `model` to fail under `weakening`, which is a value for `LOOM_WEAKEN`.
#[track_caller]
pub fn must_notice(model: &str, weakening: &str) {
    assert!(!run(model, Some(weakening)).0, "{model} passes in spite of {weakening}");
}
