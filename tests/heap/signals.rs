//! Allocation in signal handlers, through a library that was loaded with `dlopen`.

use shm_alloc::Heap;
use test_support::{Program, installed, memory_scratch};

use crate::support::{assert_empty, on_file, run_silently};

fn passes(case: &str) {
    let prefix = installed("shm_alloc");
    let include = format!("-I{}", prefix.join("include").display());
    let program = Program::build("tests/heap/c/signals.c", &[], &[&include, "-rdynamic", "-ldl"]);
    let folder = memory_scratch();
    let path = folder.path().join("heap");
    run_silently(
        on_file(&program, &path).env("SHM_SIZE", "32M").arg(prefix.join("lib/libshm_alloc.so")).arg(case),
    );
    assert_empty(&Heap::options().open(&path).unwrap());
}

#[test]
fn a_handler_allocates_inside_the_call_that_it_interrupted() {
    passes("interrupt");
}

#[test]
fn the_first_call_of_a_thread_or_a_child_may_be_in_a_handler() {
    passes("first");
}
