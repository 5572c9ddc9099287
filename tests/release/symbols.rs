//! Each library exports exactly what its header declares.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use test_support::{run, scratch};

use crate::install::everything;

/// Libraries, and their headers.
const INTERFACES: [(&[&str], &[&str]); 5] = [
    (&["shm_alloc"], &["shm_alloc.h"]),
    (&["mm"], &["mm.h"]),
    (&["mmalloc"], &["mmalloc.h"]),
    (&["shmalloc"], &["shmem.h", "mpp/shmem.h"]),
    (&["vmalloc", "vmalloc_malloc"], &["vmalloc.h"]),
];

/// What the C library's headers declare for `libvmalloc_malloc`.
const MALLOC_FAMILY: &str = "aligned_alloc calloc free malloc malloc_trim malloc_usable_size memalign \
                             mlockall posix_memalign pvalloc realloc reallocarray valloc";

fn exported(library: &Path) -> BTreeSet<String> {
    let scope = if library.extension().is_some_and(|extension| extension == "a") { "-g" } else { "-D" };
    let listing = run(Command::new("nm").args([scope, "--defined-only"]).arg(library));
    listing.lines().filter_map(|line| line.split_whitespace().nth(2)).map(str::to_owned).collect()
}

fn last_identifier(text: &str) -> Option<&str> {
    text.rsplit(|c: char| !c.is_ascii_alphanumeric() && c != '_').find(|word| !word.is_empty())
}

/// The functions and variables with external linkage that `headers` declare, in `include` itself.
fn declared(include: &Path, headers: &[&str]) -> BTreeSet<String> {
    let folder = scratch();
    let (source, prototypes) = (folder.path().join("all.c"), folder.path().join("prototypes"));
    fs::write(&source, headers.iter().map(|name| format!("#include <{name}>\n")).collect::<String>())
        .unwrap();
    let gcc = || {
        let mut gcc = Command::new("gcc");
        gcc.arg("-I").arg(include).arg(&source);
        gcc
    };
    let ours = |line: &str| line.contains(include.to_str().unwrap());

    // Each line is `/* file:line:NC */ extern type name (arguments);`.
    run(gcc().args(["-fsyntax-only", "-aux-info"]).arg(&prototypes));
    let prototypes = fs::read_to_string(prototypes).unwrap();
    let functions = prototypes
        .lines()
        .filter(|line| ours(line))
        .filter_map(|line| last_identifier(line.split_once("*/ extern ")?.1.split_once(" (")?.0));

    let expanded = run(gcc().arg("-E"));
    let mut inside = false;
    let variables = expanded.lines().filter_map(|line| {
        if line.starts_with("# ") {
            inside = ours(line);
        }
        line.strip_prefix("extern ").filter(|rest| inside && !rest.contains('('))
    });
    functions
        .chain(variables.flat_map(|list| list.split(',').filter_map(last_identifier)))
        .map(str::to_owned)
        .collect()
}

#[test]
fn headers_and_libraries_agree() {
    let prefix = everything();
    for (names, headers) in INTERFACES {
        let declared = declared(&prefix.join("include"), headers);
        assert!(declared.len() > 10, "{names:?}: {declared:?}");
        for kind in ["so", "a"] {
            let symbols = |name: &&str| {
                let mut symbols = exported(&prefix.join(format!("lib/lib{name}.{kind}")));
                for standard in MALLOC_FAMILY.split(' ') {
                    assert_eq!(symbols.remove(standard), *name == "vmalloc_malloc", "{standard} in {name}");
                }
                symbols
            };
            let exported: BTreeSet<_> = names.iter().flat_map(symbols).collect();
            let odd: Vec<_> = declared.symmetric_difference(&exported).collect();
            assert!(odd.is_empty(), "{names:?} (.{kind}) and {headers:?} disagree about {odd:?}");
        }
    }
}
