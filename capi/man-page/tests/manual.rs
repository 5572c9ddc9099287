//! The manual against the header that it describes.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::process::Command;

use test_support::{Program, root, run, scratch};

const HEADER: &str = include_str!("../../../include/shm_alloc.h");
const MANUAL: &str = include_str!("../../../man.md");

/// What lies between each `open` and the next `close`, and the rest.
fn separate(text: &'static str, open: &str, close: &str) -> (Vec<&'static str>, String) {
    let mut pieces = text.split(open);
    let first = pieces.next().unwrap();
    let (inside, outside): (Vec<&str>, String) = pieces.map(|piece| piece.split_once(close).unwrap()).unzip();
    (inside, first.to_owned() + &outside)
}

fn code_of_header() -> String {
    separate(HEADER, "/*", "*/").1
}

/// The interface's own identifiers in `text`.
fn names(text: &str) -> BTreeSet<&str> {
    let is_ours = |word: &&str| {
        word.to_lowercase().contains("shm_") || word.starts_with("ptr_") || word.starts_with("get_")
    };
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(is_ours).collect()
}

fn one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn every_function_has_its_prototype() {
    let code = code_of_header();
    let lines = code.lines().filter(|line| !line.starts_with('#') && !line.starts_with("extern"));
    let code = one_line(&lines.collect::<Vec<_>>().join(" "));
    let prototypes: Vec<&str> =
        code.split_inclusive(';').map(str::trim).filter(|text| text.ends_with(");")).collect();
    assert!(prototypes.len() > 40, "{prototypes:?}");
    let manual = one_line(MANUAL);
    let missing: Vec<_> = prototypes.into_iter().filter(|prototype| !manual.contains(prototype)).collect();
    assert!(missing.is_empty(), "man.md lacks {missing:#?}");
}

#[test]
fn every_name_is_in_the_page() {
    let page =
        run(Command::new(env!("CARGO_BIN_EXE_man-page")).stdin(File::open(root().join("man.md")).unwrap()));
    let (code, page) = (code_of_header(), page.replace("\\fB", ""));
    let missing = &names(&code) - &names(&page);
    assert_eq!(missing, BTreeSet::from(["SHM_ALLOC_H"]));
}

#[test]
fn the_example_counts_its_runs() {
    let folder = scratch();
    let source = folder.path().join("example.c");
    fs::write(&source, separate(MANUAL, "```c\n", "```").0.last().unwrap()).unwrap();
    let program = Program::build(&source, &["shm_alloc"], &[]);
    let output = [(); 2].map(|()| run(program.command().env("SHM_FILE", folder.path().join("heap"))));
    assert_eq!(output, ["run 1 says hello\n", "run 2 says hello\n"]);
}
