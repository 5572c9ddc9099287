//! C and C++ programs, built as a user builds them: against `make install`, through pkg-config.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use crate::{TempDir, root, scratch};

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [out, err] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    assert!(output.status.success(), "{command:?}: {}\n{out}\n{err}", output.status);
    out
}

/// An emulated guest has none, and gives each test a process. It counts this status as a skip.
pub fn require_compiler() {
    if crate::is_emulated() {
        crate::skip("there is no compiler");
        std::process::exit(77);
    }
}

/// The C compiler: `$CC`, or else `cc`.
pub fn cc() -> Command {
    Command::new(std::env::var_os("CC").unwrap_or("cc".into()))
}

/// Whether a C++ compiler is installed, and finds `header`. If not, it says that the test is skipped.
pub fn has_header(compiler: &str, flags: &[&str], header: &str) -> bool {
    let mut command = Command::new(compiler);
    command.args(flags).args(["-xc++", "-M", "-include", header, "/dev/null"]);
    let is_found = command.output().is_ok_and(|output| output.status.success());
    if !is_found {
        crate::skip(&format!("{compiler} {flags:?} does not find <{header}>"));
    }
    is_found
}

/// Whether the installed libraries are built as for users, which takes minutes. They are for benchmarks, and if
/// `SHM_TEST_RELEASE` is set.
pub fn installs_release() -> bool {
    !cfg!(debug_assertions) || std::env::var_os("SHM_TEST_RELEASE").is_some()
}

fn profile() -> &'static str {
    if installs_release() { "release" } else { "dev" }
}

/// `make` at the workspace's root.
pub fn make(target: &str) -> Command {
    let mut make = Command::new("make");
    make.current_dir(root()).arg(target).env("CARGO_PROFILE", profile()).env_remove("DESTDIR");
    if !installs_release() {
        // Cargo then picks the features that it does for `cargo test --workspace`, and compiles no dependency again.
        make.env("CARGO_FLAGS", "--workspace --lib --bins --examples");
    }
    make
}

/// The prefix under the build folder into which `make install-<part>` has been run.
pub fn installed(part: &str) -> PathBuf {
    require_compiler();
    static DONE: Mutex<Vec<String>> = Mutex::new(Vec::new());
    let target =
        std::env::var_os("CARGO_TARGET_DIR").map_or_else(|| root().join("target"), |dir| root().join(dir));
    let prefix = target.join(format!("test-prefix-{}", profile()));
    let mut done = DONE.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    if !done.iter().any(|name| name == part) {
        fs::create_dir_all(&prefix).unwrap();
        // Test binaries may run side by side.
        let turn = File::create(target.join("test-prefix.lock")).unwrap();
        turn.lock().unwrap();
        run(make(&format!("install-{part}")).env("PREFIX", &prefix));
        turn.unlock().unwrap();
        done.push(part.to_owned());
    }
    prefix
}

/// A compiled program in a scratch folder.
pub struct Program {
    folder: TempDir,
}

impl Program {
    /// Compiles `source`, a `.c` or `.cpp` path from the workspace's root, with warnings as errors.
    /// Each of `packages` is a pkg-config name, and the part of `make install` that provides it.
    pub fn build(source: impl AsRef<Path>, packages: &[&str], flags: &[&str]) -> Self {
        let is_cpp = source.as_ref().extension() == Some(OsStr::new("cpp"));
        Self::build_with(if is_cpp { Command::new("c++") } else { cc() }, source, packages, flags)
    }

    /// As [`build`](Self::build), with another compiler.
    pub fn build_with(
        mut compiler: Command,
        source: impl AsRef<Path>,
        packages: &[&str],
        flags: &[&str],
    ) -> Self {
        require_compiler();
        let (source, folder) = (root().join(source), scratch());
        compiler.args(["-O1", "-g", "-Wall", "-Wextra", "-Werror", "-pthread"]).arg(&source);
        compiler.arg("-o").arg(folder.path().join("program"));
        for package in packages {
            let lib = installed(package).join("lib");
            let mut query = Command::new("pkg-config");
            query.env("PKG_CONFIG_PATH", lib.join("pkgconfig")).args(["--cflags", "--libs", package]);
            query.args(flags.contains(&"-static").then_some("--static"));
            // pkg-config escapes the spaces in a path.
            let words = run(&mut query).replace("\\ ", "\0");
            compiler.args(words.split_whitespace().map(|word| word.replace('\0', " ")));
            // DT_RPATH, because it wins over the LD_LIBRARY_PATH that cargo sets.
            compiler.arg(format!("-Wl,--disable-new-dtags,-rpath,{}", lib.display()));
        }
        run(compiler.args(flags));
        Self { folder }
    }

    /// The executable.
    pub fn path(&self) -> PathBuf {
        self.folder.path().join("program")
    }

    /// A command for it that inherits none of the heap's settings.
    pub fn command(&self) -> Command {
        let mut command = Command::new(self.path());
        for name in [
            "SHM_FILE",
            "SHM_SIZE",
            "SHM_MIN_ALLOC",
            "SHM_MAX_ALLOC",
            "SHM_MODE",
            "SHM_FIT",
            "SHM_TRACK",
            "SHM_PURGE_DELAY",
        ] {
            command.env_remove(name);
        }
        command
    }
}
