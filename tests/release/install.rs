//! `make install`, as a packager and as a user run it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use test_support::{has_tool, root, run, scratch};

fn make(target: &str, destination: &Path) {
    run(test_support::make(target).arg("PREFIX=/opt/shm").env("DESTDIR", destination));
}

/// The files and links under `folder`, relative to it.
pub fn files(folder: &Path) -> BTreeSet<String> {
    let listing = run(Command::new("find").arg(folder).args(["!", "-type", "d", "-printf", "%P\\n"]));
    listing.lines().map(str::to_owned).collect()
}

/// The drop-in libraries and the core one, by pkg-config name.
pub const PARTS: [&str; 6] = ["shm_alloc", "mm", "mmalloc", "shmalloc", "vmalloc", "vmalloc_malloc"];

/// The prefix into which everything has been installed.
pub fn everything() -> PathBuf {
    PARTS.into_iter().chain(["command"]).for_each(|part| _ = test_support::installed(part));
    test_support::installed("manual")
}

#[test]
fn install_stages_everything_and_uninstall_removes_it() {
    everything();
    let stage = scratch();
    let prefix = stage.path().join("opt/shm");
    make("install", stage.path());
    let installed = files(&prefix);
    assert_eq!(installed.len(), files(stage.path()).len(), "all of it is under the prefix");
    for name in ["bin/shm-alloc", "bin/mm-config", "share/man/man3/shm_alloc.3"] {
        assert!(installed.contains(name), "{name} is missing from {installed:?}");
    }
    for part in PARTS {
        assert!(installed.contains(&format!("lib/lib{part}.a")));
        let config = std::fs::read_to_string(prefix.join(format!("lib/pkgconfig/{part}.pc"))).unwrap();
        assert!(config.starts_with("prefix=/opt/shm\n"), "{config}");
        let library = prefix.join(format!("lib/lib{part}.so"));
        let soname = std::fs::read_link(&library).unwrap();
        let dynamic = run(Command::new("readelf").arg("-d").arg(&library));
        assert!(dynamic.contains(&format!("soname: [{}]", soname.display())), "{dynamic}");
    }
    make("uninstall", stage.path());
    assert_eq!(files(stage.path()), BTreeSet::new());
}

#[test]
fn install_core_leaves_out_the_drop_in_libraries() {
    everything();
    let stage = scratch();
    make("install-core", stage.path());
    let installed = files(&stage.path().join("opt/shm"));
    assert!(
        installed.contains("bin/shm-alloc") && installed.contains("lib/libshm_alloc.so"),
        "{installed:?}"
    );
    let foreign: Vec<_> = installed
        .iter()
        .filter(|name| !name.replace('-', "_").contains("shm_alloc") && !name.starts_with("share/man/man3/"))
        .collect();
    assert!(foreign.is_empty(), "{foreign:?}");
}

#[test]
fn cmake_finds_both_targets_in_a_prefix_that_has_moved() {
    if !has_tool("cmake") {
        return;
    }
    test_support::installed("shm_alloc");
    let folder = scratch();
    let [stage, moved, build] = ["stage", "moved here", "build"].map(|name| folder.path().join(name));
    make("install-shm_alloc", &stage);
    std::fs::rename(stage.join("opt/shm"), &moved).unwrap();
    let mut configure = Command::new("cmake");
    configure.arg(root().join("examples/cmake")).arg("-B").arg(&build);
    run(configure.arg(format!("-DCMAKE_PREFIX_PATH={}", moved.display())));
    run(Command::new("cmake").arg("--build").arg(&build));
    let greets = |program: &str| {
        let mut hello = Command::new(build.join(program));
        hello.arg(folder.path().join("heap")).env_remove("LD_LIBRARY_PATH");
        hello.output().unwrap().stdout.starts_with(b"hello from")
    };
    assert!(greets("hello"));
    std::fs::remove_dir_all(moved).unwrap();
    assert!(greets("hello_static"));
}

#[test]
fn each_function_has_a_page_in_the_manual() {
    let prefix = everything();
    let symbols =
        run(Command::new("nm").args(["-Dj", "--defined-only"]).arg(prefix.join("lib/libshm_alloc.so")));
    assert!(symbols.lines().count() > 100);
    for name in symbols.lines().filter(|name| !name.starts_with('_')) {
        assert!(prefix.join(format!("share/man/man3/{name}.3")).exists(), "{name}");
    }
    if has_tool("man") {
        let page =
            run(Command::new("man").args(["-w", "shm_malloc"]).env("MANPATH", prefix.join("share/man")));
        assert!(page.trim().ends_with("man3/shm_alloc.3"), "{page}");
    }
}
