//! The docs' C and C++ examples compile, and their links lead somewhere. The Rust examples are
//! doctests: see the end of `src/lib.rs`.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use test_support::{Program, has_header, installed, make, root, run, scratch};

use crate::install::{everything, files};

fn pages() -> Vec<(PathBuf, String)> {
    let docs = files(&root().join("docs")).into_iter().filter(|name| name.ends_with(".md"));
    let names = docs
        .map(|name| format!("docs/{name}"))
        .chain(["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "man.md"].map(String::from));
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

/// The anchor that a Markdown viewer gives a heading.
fn anchor(heading: &str) -> String {
    let kept = heading.trim().chars().filter(|&c| c.is_alphanumeric() || " -_".contains(c));
    String::from_iter(kept).to_lowercase().replace(' ', "-")
}

#[test]
fn links_lead_to_files_and_headings() {
    for (path, page) in pages() {
        let links = page.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (name, place) = link.split_once('#').unwrap_or((link, ""));
            let target = if name.is_empty() { path.clone() } else { path.with_file_name("").join(name) };
            let is_there =
                |line: &str| line.starts_with('#') && anchor(line.trim_start_matches('#')) == place;
            let has_place = || fs::read_to_string(&target).unwrap().lines().any(is_there);
            assert!(target.exists() && (place.is_empty() || has_place()), "{}: {link}", path.display());
        }
    }
}

#[test]
fn the_cpp_calls_beside_boosts_come_from_programs_that_do_the_same() {
    let read = |name: &str| fs::read_to_string(root().join(name)).unwrap();
    let (page, sources) = (read("docs/boost.md"), ["examples/boost/theirs.cpp", "examples/boost/ours.cpp"]);
    let rows = Vec::from_iter(page.lines().filter(|line| line.starts_with('|') && line.contains('`')));
    assert!(rows.len() > 10);
    for (cell, source) in rows.iter().flat_map(|row| row.split('|').skip(2).zip(sources)) {
        cell.split('`').skip(1).step_by(2).for_each(|code| assert!(read(source).contains(code), "{code}"));
    }
    if has_header("c++", &[], "boost/interprocess/managed_mapped_file.hpp") {
        let folder = scratch();
        for source in sources {
            let program = Program::build(source, &["shm_alloc"], &["-O0"]);
            let (file, queue) = (folder.path().join("heap"), folder.path().file_name().unwrap());
            let output = run(program.command().env("SHM_SIZE", "64M").arg(&file).arg(queue));
            assert!(output.starts_with("7\nhello\n6") && !file.exists(), "{source}: {output}");
        }
    }
}

#[test]
fn the_readme_alone_gets_its_c_program_running() {
    let (folder, page) = (scratch(), fs::read_to_string(root().join("README.md")).unwrap());
    let find = |part: &str| examples(&page).find(|(_, code)| code.contains(part)).unwrap().1;
    let (prefix, heap) = (folder.path().join("prefix"), folder.path().join("heap"));
    installed("shm_alloc");
    run(make("install-shm_alloc").env("PREFIX", &prefix));
    let source = find("<shm_alloc.h>").replace("/dev/shm/app.heap", heap.to_str().unwrap());
    fs::write(folder.path().join("hello.c"), source).unwrap();
    let steps = find("pkg-config --cflags").replace("DIR", prefix.to_str().unwrap());
    run(Command::new("sh").args(["-ec", &steps]).current_dir(&folder).env_remove("LD_LIBRARY_PATH"));
    assert!(heap.exists());
}

#[test]
fn the_guides_first_program_counts_its_runs() {
    let (folder, page) = (scratch(), fs::read_to_string(root().join("docs/guide.md")).unwrap());
    let (source, heap) = (folder.path().join("visit.c"), folder.path().join("heap"));
    let code = examples(&page).next().unwrap().1.replace("/dev/shm/guide.heap", heap.to_str().unwrap());
    fs::write(&source, code).unwrap();
    let program = Program::build(source, &["shm_alloc"], &[]);
    assert_eq!([(); 2].map(|()| run(&mut program.command())), ["visit 1\n", "visit 2\n"]);
}
