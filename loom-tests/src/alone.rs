//! A process for each test. Loom maps and unmaps stacks in every execution, and two tests that do so
//! in one address space spend a third of their time interrupting each other.

use std::cell::Cell;
use std::process::Command;

const ALONE: &str = "LOOM_TEST_IS_ALONE";

thread_local! {
    static HAS_RUN: Cell<bool> = const { Cell::new(false) };
}

/// Runs all of the calling test in a new process, once. False if the test has this one to itself.
pub fn ran_elsewhere() -> bool {
    let thread = std::thread::current();
    let Some(test) = thread.name().filter(|&name| name != "main" && std::env::var_os(ALONE).is_none()) else {
        return false;
    };
    if !HAS_RUN.replace(true) {
        let mut command = Command::new(std::env::current_exe().unwrap());
        let output = command.args([test, "--exact", "--nocapture"]).env(ALONE, "1").output().unwrap();
        let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert!(output.status.success() && out.contains(" 1 passed"), "{}\n{out}{err}", output.status);
        out.lines().filter(|line| line.contains("executions")).for_each(|line| println!("{line}"));
    }
    true
}
