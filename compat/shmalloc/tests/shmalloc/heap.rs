//! Allocation.

use test_support::{Program, run};

use crate::{build, job, outcome};

fn program() -> Program {
    build("heap.c", &[])
}

#[test]
fn random_calls_give_the_same_addresses_and_separate_memory() {
    let program = program();
    run(program.command().arg("churn"));
    for pes in [2, 5, 64] {
        run(&mut job(pes, &program, &["churn"]));
    }
}

#[test]
fn the_symmetric_size_is_exact_in_every_spelling() {
    let program = program();
    for size in ["12m", "12MB", "12288k", "0.01171875G", "12582912", " 1.2e1 MiB"] {
        run(job(2, &program, &["limit"]).env("SHMEM_SYMMETRIC_SIZE", size).env("SMA_SYMMETRIC_SIZE", "1g"));
    }
    run(job(1, &program, &["limit"]).env("SMA_SYMMETRIC_SIZE", "12m"));
    for size in ["lots", "-1m", "nan", "1t"] {
        let (status, _, err) = outcome(job(2, &program, &["limit"]).env("SHMEM_SYMMETRIC_SIZE", size));
        assert!(status == Some(1) && err.contains(&format!("SHMEM_SYMMETRIC_SIZE={size} is")), "{err}");
    }
}

#[test]
fn memory_comes_and_goes_with_blocks_and_a_shortage_is_an_error() {
    if std::fs::read_to_string("/proc/meminfo").is_err() || !cfg!(target_arch = "x86_64") {
        return test_support::skip("it needs /proc and 47 bits of addresses");
    }
    run(job(32, &program(), &["memory"]).env("SHMEM_SYMMETRIC_SIZE", "256g"));
}

#[test]
fn bad_arguments_set_malloc_error_and_harm_nothing() {
    run(&mut job(3, &program(), &["errors"]));
}

#[test]
fn different_calls_fail_on_all_pes() {
    let program = program();
    for pes in [2, 7] {
        run(&mut job(pes, &program, &["mismatch"]));
    }
}

#[test]
fn one_pe_reports_at_every_level() {
    let (status, out, err) = outcome(&mut job(3, &program(), &["reports"]));
    assert_eq!(status, Some(0), "{err}");
    let levels: Vec<&str> = out.split("Symmetric heap of PE 2: 536870912 bytes\n").skip(1).collect();
    for line in ["shmalloc calls: 3", "shfree calls: 1", "busy blocks: 2, 2000 bytes", "spec blocks: 0"] {
        assert!(levels.iter().all(|level| level.contains(line)), "{out}");
    }
    assert!(levels[0].ends_with("spec blocks: 0, 0 bytes\n") && levels[1].ends_with("\n*.*.\n"), "{out}");
    assert_eq!(err.matches("busy 1000 bytes").count(), 2, "{err}");
    assert!(levels[2].ends_with(&err), "{out}");
}

#[test]
fn the_check_finds_damage_and_names_it_once() {
    let (status, _, err) = outcome(job(2, &program(), &["damage"]).env("SHMEM_SYMMETRIC_SIZE", "1m"));
    assert!(status == Some(0) && err.starts_with("shmalloc: PE 1: the symmetric heap is damaged"), "{err}");
    assert_eq!(err.lines().count(), 1, "{err}");
}
