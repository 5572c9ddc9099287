//! C and C++ programs against the installed headers and libraries.

use std::process::Command;

use test_support::{Program, has_header, scratch};

use crate::support::{build, on_file, run_silently};

fn passes(source: &str, flags: &[&str]) {
    let folder = scratch();
    run_silently(on_file(&build(source, flags), folder.path().join("heap")).current_dir(folder.path()));
}

#[test]
fn c99() {
    passes("interface.c", &["-std=c99", "-pedantic"]);
}

#[test]
fn c11_linked_statically() {
    passes("interface.c", &["-std=c11", "-pedantic", "-static"]);
}

#[test]
fn c17() {
    passes("interface.c", &["-std=c17", "-pedantic"]);
}

#[test]
fn cpp() {
    passes("interface.cpp", &["-std=c++11", "-pedantic"]);
}

#[test]
fn every_backing_and_flag() {
    passes("options.c", &[]);
}

#[test]
fn the_cpp_allocator() {
    passes("allocator.cpp", &["-std=c++11", "-pedantic"]);
}

#[test]
fn several_heaps_in_one_program() {
    passes("several.c", &["-std=c11", "-pedantic"]);
}

#[test]
fn cpp_objects() {
    passes("objects.cpp", &["-std=c++20", "-pedantic"]);
    passes("objects.cpp", &["-std=c++11", "-pedantic", "-fno-exceptions", "-fno-rtti"]);
}

/// Each run maps the heap at another address.
fn moves_about(program: &Program) {
    let folder = scratch();
    for round in ["0", "1", "2", "3"] {
        run_silently(on_file(program, folder.path().join("heap")).arg(round));
    }
}

#[test]
fn cpp_standard_containers_work_at_any_address() {
    moves_about(&build("anywhere.cpp", &["-std=c++20", "-O2"]));
}

#[test]
fn cpp_containers_of_llvm_work_at_any_address() {
    if has_header("clang++", &["-stdlib=libc++"], "vector") {
        let (source, flags) = ("tests/heap/c/anywhere.cpp", ["-stdlib=libc++", "-O2"]);
        moves_about(&Program::build_with(Command::new("clang++"), source, &["shm_alloc"], &flags));
    }
}

#[test]
fn cpp_containers_of_boost_work_at_any_address() {
    if has_header("c++", &[], "boost/container/map.hpp") {
        moves_about(&build("anywhere.cpp", &["-std=c++11", "-O2", "-DWITH_BOOST"]));
    }
}
