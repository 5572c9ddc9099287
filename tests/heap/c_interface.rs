//! C and C++ programs against the installed headers and libraries.

use test_support::scratch;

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
