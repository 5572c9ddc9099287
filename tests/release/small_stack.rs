//! A program for the first release may call the libraries from a thread with a small stack.

use std::fs::File;
use std::process::Command;

use test_support::{Program, installs_release, memory_scratch, root, run, skip};

/// The pages of 4 KiB that each scene takes with the libraries of 0.1.0.
const PAGES: [(&str, u64); 8] = [
    ("create", 5),
    ("reopen", 5),
    ("read_old", 5),
    ("write_old", 5),
    ("mm", 15),
    ("mmalloc_file", 10),
    ("shmem", 8),
    ("vmalloc_shared", 10),
];

#[test]
fn no_library_needs_more_stack_than_in_the_first_release() {
    if !cfg!(target_arch = "x86_64") {
        return skip("the figures are those of x86-64");
    }
    let (libraries, folder) = (["shm_alloc", "mm", "mmalloc", "shmalloc", "vmalloc"], memory_scratch());
    let program = Program::build("tests/release/small_stack.c", &libraries, &["-Wl,-z,now"]);
    let old = File::create(folder.path().join("old")).unwrap();
    run(Command::new("gzip")
        .arg("-dc")
        .arg(root().join("tests/fixtures/format-1.killed.heap.gz"))
        .stdout(old));
    let report = run(program.command().current_dir(&folder));
    assert_eq!(report.lines().count(), PAGES.len(), "{report}");
    // Code that is hardly optimized has larger frames.
    let page = if installs_release() { 4096 } else { 2 * 4096 };
    for (line, (scene, pages)) in report.lines().zip(PAGES) {
        let bytes: u64 = line.strip_prefix(scene).unwrap().trim().parse().unwrap();
        assert!(bytes <= pages * page, "{report}");
    }
}
