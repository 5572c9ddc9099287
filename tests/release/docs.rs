//! The docs' C and C++ examples compile, and their links lead somewhere. The Rust examples are
//! doctests: see the end of `src/lib.rs`.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use test_support::{root, run, scratch};

use crate::install::{everything, files};

fn pages() -> Vec<(PathBuf, String)> {
    let docs = files(&root().join("docs")).into_iter().filter(|name| name.ends_with(".md"));
    let names = docs
        .map(|name| format!("docs/{name}"))
        .chain(["README.md", "CONTRIBUTING.md", "man.md"].map(String::from));
    names
        .map(|name| root().join(name))
        .map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
        .collect()
}

/// The language and text of each fenced block.
fn examples(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("\n```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'))
}

#[test]
fn c_and_cpp_examples_compile() {
    let (include, folder) = (everything().join("include"), scratch());
    let mut compiled = 0;
    for (path, page) in pages() {
        for (language, code) in examples(&page).filter(|(language, _)| ["c", "cpp"].contains(language)) {
            let source = folder.path().join(path.file_name().unwrap()).with_extension(language);
            // The manual's excerpts of the header are compared with it in `capi/man-page/tests`.
            if path.ends_with("man.md") && !code.contains("#include") {
                continue;
            }
            fs::write(&source, format!("{code}\n")).unwrap();
            let mut compiler = Command::new(if language == "c" { "cc" } else { "c++" });
            run(compiler
                .args(["-Wall", "-Wextra", "-Werror", "-fsyntax-only", "-I"])
                .arg(&include)
                .arg(source));
            compiled += 1;
        }
    }
    assert!(compiled > 0);
}

#[test]
fn every_page_with_rust_is_a_doctest() {
    let library = fs::read_to_string(root().join("src/lib.rs")).unwrap();
    for (path, page) in pages() {
        let name = path.strip_prefix(root()).unwrap().display();
        let has_rust = examples(&page).any(|(language, _)| language.starts_with("rust"));
        assert_eq!(has_rust, library.contains(&format!("include_str!(\"../{name}\")")), "{name}");
    }
}

#[test]
fn links_lead_to_files() {
    for (path, page) in pages() {
        let targets = page.split("](").skip(1).filter_map(|rest| rest.split([')', '#']).next());
        for target in targets.filter(|target| !target.contains("://")) {
            assert!(path.parent().unwrap().join(target).exists(), "{}: {target}", path.display());
        }
    }
}
