//! Put, get, atomics, locks and collective calls.

use std::process::Command;

use test_support::{Program, installed, run, scratch};

use crate::{build, job, outcome};

#[test]
fn every_form_reaches_the_heap_and_globals_in_c() {
    every_form("access.c");
}

#[test]
fn every_form_reaches_the_heap_and_globals_in_cpp() {
    every_form("access.cpp");
}

fn every_form(source: &str) {
    let program = build(source, &["-O0", "-pedantic"]);
    run(program.command().arg("forms"));
    for scene in ["forms", "atomics"] {
        run(&mut job(4, &program, &[scene]));
    }
}

#[test]
fn the_header_suits_old_dialects() {
    for (language, standard) in [("c", "-std=c89"), ("c", "-std=c99"), ("c++", "-std=c++98")] {
        let mut compiler = Command::new("cc");
        compiler.args([
            "-Wall",
            "-Wextra",
            "-pedantic",
            "-Werror",
            "-fsyntax-only",
            "-x",
            language,
            standard,
        ]);
        run(compiler.arg(installed("shmalloc").join("include/mpp/shmem.h")));
    }
}

#[test]
fn globals_are_symmetric_and_survive_a_fork_however_the_program_is_linked() {
    let archive = installed("shmalloc").join("lib/libshmalloc.a");
    // The executable's own copy of the library wins over the shared one.
    let embedded = ["-Wl,--whole-archive", archive.to_str().unwrap(), "-Wl,--no-whole-archive"];
    for flags in [&["-fPIE", "-pie"][..], &["-fno-pie", "-no-pie"], &embedded, &["-static"]] {
        let program = build("access.c", &[flags, &["-O0", "-g0"]].concat());
        run(&mut job(3, &program, &["globals"]));
        let (status, _, err) = outcome(&mut job(2, &program, &["threaded_fork"]));
        match flags {
            ["-static"] => assert!(status == Some(134) && err.contains("cannot fork"), "{err}"),
            _ => assert_eq!(status, Some(0), "{err}"),
        }
    }
}

#[test]
fn the_barrier_holds_everyone_and_sleeps() {
    let program = build("access.c", &["-O0"]);
    for pes in [2, 64] {
        run(&mut job(pes, &program, &["barriers"]));
    }
}

#[test]
fn contexts_and_generic_forms_work_in_c() {
    run(&mut job(3, &build("together.c", &["-O0", "-std=gnu11"]), &["names"]));
}

#[test]
fn generic_forms_take_compound_literals_and_casts() {
    run(&mut build("arguments.c", &["-std=gnu11", "-pedantic"]).command());
}

#[test]
fn a_static_program_may_have_a_lock_of_its_own() {
    let folder = scratch();
    let source = folder.path().join("own.c");
    let code = "#include <shmem.h>
        void shmem_set_lock(volatile long *lock) { *lock = 7; }
        int main(void) { long lock; shmem_init(); shmem_set_lock(&lock); return lock != 7; }";
    std::fs::write(&source, code).unwrap();
    run(&mut Program::build(source, &["shmalloc"], &["-static"]).command());
}

#[test]
fn contexts_and_generic_forms_work_in_cpp() {
    run(&mut job(3, &build("together.cpp", &["-O0", "-pedantic"]), &["names"]));
}

#[test]
fn collective_calls_and_locks_keep_in_step_and_sleep() {
    let program = build("together.c", &["-O0"]);
    for (pes, scene) in
        [(2, "reuse"), (7, "reuse"), (2, "threads"), (5, "threads"), (2, "idle"), (40, "idle")]
    {
        run(&mut job(pes, &program, &[scene]));
    }
}
