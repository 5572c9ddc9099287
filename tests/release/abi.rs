//! Programs built against a release keep working: its symbols, prototypes, layouts and constants
//! stay as they were. Additions pass.
//!
//! `abi/` has a folder of facts for each release, which `abi/record.py` wrote and nobody edits.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use test_support::{root, run};

use crate::install::{everything, files};

/// The files of every release that have this extension.
fn recorded(extension: &str) -> Vec<PathBuf> {
    let folder = root().join("tests/release/abi");
    let names = files(&folder).into_iter().filter(|name| name.ends_with(extension));
    let paths: Vec<_> = names.map(|name| folder.join(name)).collect();
    assert!(!paths.is_empty(), "no {extension} file in {}", folder.display());
    paths
}

/// The lines that `record.py` would write for a shared library.
fn symbols(library: &Path) -> BTreeSet<String> {
    let dynamic = run(Command::new("readelf").arg("-d").arg(library));
    let soname = dynamic.split_once("soname: [").and_then(|(_, rest)| rest.split_once(']')).unwrap().0;
    let listing = run(Command::new("nm").args(["-D", "--defined-only", "--format=posix"]).arg(library));
    let describe = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [name, "T", ..] => format!("function {name}"),
        [name, _, _, size] => format!("variable {name} {}", u64::from_str_radix(size, 16).unwrap()),
        _ => line.to_owned(),
    };
    listing.lines().map(describe).chain([format!("soname {soname}")]).collect()
}

/// `symbols.rs` checks that the static libraries have the same symbols.
#[test]
fn libraries_keep_every_released_symbol() {
    let libraries = everything().join("lib");
    for list in recorded(".symbols") {
        let present = symbols(&libraries.join(list.file_name().unwrap()).with_extension("so"));
        let released = fs::read_to_string(&list).unwrap();
        let lost: Vec<_> = released.lines().filter(|&line| !present.contains(line)).collect();
        assert!(lost.is_empty(), "{}: gone or changed: {lost:?}", list.display());
    }
}

#[test]
fn headers_keep_every_released_prototype_layout_and_constant() {
    let include = everything().join("include");
    for facts in recorded(".c") {
        let mut gcc = Command::new("gcc");
        // A declaration without a prototype would pass for any other.
        gcc.args(["-std=gnu11", "-Wall", "-Wextra", "-Wstrict-prototypes", "-Werror", "-fsyntax-only"]);
        run(gcc.arg("-I").arg(&include).arg(facts));
    }
}
