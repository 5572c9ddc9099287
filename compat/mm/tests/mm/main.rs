//! C programs against the installed libmm, and against Debian's for comparison.

mod original;

use std::process::Command;

use original::Client;
use test_support::{Program, has_tool, installed, root, run, scratch, skip};

const LOCK_SCENES: [&str; 3] = ["exclusion", "sharing_and_kills", "two_upgraders"];

fn source(name: &str) -> String {
    format!("compat/mm/tests/mm/c/{name}.c")
}

fn play(scenes: &[&str], environment: &[(&str, &str)]) {
    let program = Program::build(source("pools"), &["mm"], &[]);
    for scene in scenes {
        run(program.command().arg(scene).envs(environment.iter().copied()).current_dir(scratch().path()));
    }
}

#[test]
fn one_binary_gives_the_same_results_on_the_original_and_on_ours() {
    let Some(client) = Client::build(&source("transcript")) else {
        return skip("libmm-dev is not installed");
    };
    let folder = scratch();
    for seed in 0..8 {
        let [theirs, ours] = [client.on_original(), client.on_ours()]
            .map(|mut command| run(command.arg(folder.path().join("pool")).arg(seed.to_string())));
        assert!(theirs.starts_with("original\n") && ours.starts_with("ours\n"));
        for (number, (theirs, ours)) in theirs.lines().zip(ours.lines()).enumerate().skip(1) {
            assert_eq!(theirs, ours, "seed {seed}, line {number}");
        }
        assert_eq!(theirs.lines().count(), ours.lines().count());
    }
}

#[test]
fn the_original_passes_the_scenes_with_locks() {
    let Some(client) = Client::build(&source("locks")) else { return skip("libmm-dev is not installed") };
    for scene in LOCK_SCENES {
        run(client.on_original().args([scene, "pool"]).current_dir(scratch().path()));
    }
}

#[test]
fn locks_belong_to_a_process_and_outlast_allocation() {
    let program = Program::build(source("locks"), &["mm"], &[]);
    for scene in LOCK_SCENES.into_iter().chain(["allocation_under_lock"]) {
        run(program.command().args([scene, "pool"]));
    }
}

#[test]
fn bad_input_changes_nothing_and_nothing_is_left_behind() {
    play(&["bad_input", "nothing_left"], &[]);
}

#[test]
fn a_request_that_fits_succeeds() {
    play(&["fragmentation", "large", "little_address_space"], &[]);
}

#[test]
fn the_largest_pool_adapts_to_a_limit_and_to_valgrind() {
    let program = Program::build(source("pools"), &["mm"], &[]);
    run(program.command().arg("shared_address_space"));
    if !has_tool("valgrind") {
        return;
    }
    run(Command::new("valgrind").args(["-q", "--tool=none"]).arg(program.path()).arg("largest"));
}

#[test]
fn unused_capacity_counts_against_no_limit_on_files_and_is_not_dumped() {
    play(&["small_file_limit", "core_dump"], &[]);
}

#[test]
fn the_quota_is_exact_under_races() {
    play(&["exact_fit", "never_overdrawn"], &[]);
}

#[test]
fn the_quota_is_exact_without_restartable_sequences() {
    play(&["exact_fit", "never_overdrawn"], &[("GLIBC_TUNABLES", "glibc.pthread.rseq=0")]);
}

#[test]
fn a_stopped_or_killed_process_costs_at_most_its_block() {
    play(&["kills"], &[]);
}

#[test]
fn a_child_may_drop_its_privileges() {
    match rustix::process::geteuid().is_root() {
        true => play(&["dropped_privileges"], &[]),
        false => skip("changing user needs root"),
    }
}

#[test]
fn mm_config_gives_the_flags_that_build_a_client() {
    let (prefix, folder) = (installed("mm"), scratch());
    let config = || Command::new(prefix.join("bin/mm-config"));
    let flags = run(config().args(["--cflags", "--ldflags", "--libs"]));
    assert_eq!(flags, format!("-I{0}/include -L{0}/lib -lmm\n", prefix.display()));
    assert!(run(config().arg("--version")).starts_with("MM 1.4.2"));
    assert!(!config().arg("--unknown").output().unwrap().status.success());

    let all = run(config().args(["--all", "--libs"]));
    let mut compiler = Command::new("cc");
    compiler.current_dir(folder.path()).arg("-static").arg(root().join(source("pools")));
    run(compiler
        .arg("-I")
        .arg(prefix.join("include"))
        .arg("-L")
        .arg(prefix.join("lib"))
        .args(all.split_whitespace()));
    run(Command::new(folder.path().join("a.out")).arg("bad_input"));
}

#[test]
fn several_libraries_link_into_one_program() {
    for flags in [&[][..], &["-static"]] {
        let program = Program::build(source("together"), &["shm_alloc", "mm", "mmalloc"], flags);
        run(program.command().arg(scratch().path().join("heap")));
    }
}
