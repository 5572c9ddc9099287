//! The examples do what they say.

use std::process::Command;

use test_support::{Program, root, run, scratch};

use crate::support::on_file;

fn run_example(name: &str) -> String {
    test_support::require_compiler();
    run(Command::new(env!("CARGO")).current_dir(root()).args([
        "run",
        "-q",
        "-p",
        "shm-alloc",
        "--example",
        name,
    ]))
}

#[test]
fn same_address() {
    let output = run_example("same_address");
    let lines: Vec<_> = output.lines().collect();
    let head = lines[0].rsplit(' ').next().unwrap();
    assert_eq!(lines[1], format!("the reader finds 10 at {head}"));
    assert!(lines[2].contains("finds 20") && lines[3].contains("finds 30"), "{output}");
    assert_eq!(lines[4..], ["0 blocks are left"]);
}

#[test]
fn rust_containers() {
    let expected = "0: [0]\n1: [1, 81]\n4: [4, 64]\n5: [25]\n6: [16, 36]\n9: [9, 49]\n0 blocks are left\n";
    assert_eq!(run_example("containers"), expected);
}

#[test]
fn hello() {
    let (program, folder) = (Program::build("examples/hello.c", &["shm_alloc"], &[]), scratch());
    let path = folder.path().join("heap");
    assert!(run(program.command().arg(&path)).starts_with("hello from process "));
    assert!(!path.exists());
    let output = program.command().output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("SHM_FILE"));
}

#[test]
fn cpp_containers() {
    let (program, folder) = (Program::build("examples/containers.cpp", &["shm_alloc"], &[]), scratch());
    let call = |arguments: &[&str]| run(on_file(&program, folder.path().join("heap")).args(arguments));
    // Too long to be stored inside the string itself.
    let (index, long) = (call(&["new"]), "incomprehensibilities");
    assert_eq!(call(&[index.trim(), "to", "be", long]), format!("be: 1\n{long}: 2\nto: 0\n"));
    assert_eq!(call(&[index.trim(), long, "to", "or"]), format!("be: 1\n{long}: 2 3\nor: 5\nto: 0 4\n"));
}

#[test]
fn configuration() {
    let output = run_example("configuration");
    assert!(
        output.starts_with("60 kills, 0 torn reads in ") && output.contains("\n2 blocks are live"),
        "{output}"
    );
}

#[test]
fn camera() {
    assert_eq!(
        run_example("camera"),
        "200 frames, 15 kills, and the last frame is number 199\n1 frame is live\n"
    );
}

#[test]
fn tokio_service() {
    let output = run_example("tokio_service");
    assert!(output.starts_with("3000 requests served, 20 kills\n3 blocks are live"), "{output}");
}

#[test]
fn stack() {
    assert_eq!(run_example("stack"), "60 kills, 0 nodes leaked\n1 block is live: the stack\n");
}

#[test]
fn rate_limiter() {
    let output = run_example("rate_limiter");
    // A worker that is killed between the two maps serves one request fewer.
    let served =
        output.lines().filter_map(|line| line.strip_suffix(" times")?.rsplit(' ').next()?.parse().ok());
    assert_eq!(served.filter(|times: &i64| (970..=1000).contains(times)).count(), 3, "{output}");
    assert!(output.ends_with("30 kills, and 3 windows are open\n"), "{output}");
}
