//! What the workspace's tests share: scratch folders, child processes and C programs.

mod child;
mod program;
pub mod spans;
mod traced;

use std::io::Write;
use std::path::{Path, PathBuf};

pub use child::Child;
pub use fastrand::Rng;
pub use program::{Program, cc, has_header, installed, installs_release, make, require_compiler, run};
pub use tempfile::TempDir;
pub use traced::{Traced, ptrace};

/// The root of the workspace.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap()
}

/// The files `format-N.<kind>` in a folder of the workspace. There is at least one.
pub fn fixtures(folder: &str, kind: &str) -> Vec<PathBuf> {
    let has_kind = |name: &str| name.split_once('.').is_some_and(|(_, rest)| rest == kind);
    let entries = std::fs::read_dir(root().join(folder)).unwrap().map(Result::unwrap);
    let mut paths: Vec<_> = entries
        .filter(|entry| entry.file_name().to_str().is_some_and(has_kind))
        .map(|entry| entry.path())
        .collect();
    assert!(!paths.is_empty(), "{folder} has no fixture of the kind {kind}");
    paths.sort();
    paths
}

/// A folder on disk that is removed when dropped.
pub fn scratch() -> TempDir {
    TempDir::with_prefix("shm-alloc-").unwrap()
}

/// As [`scratch`], in memory if the machine has a roomy `/dev/shm`.
pub fn memory_scratch() -> TempDir {
    // SAFETY: all zeros is a valid `statvfs`, and the path is a C string.
    let room = unsafe {
        let mut stat: libc::statvfs = std::mem::zeroed();
        libc::statvfs(c"/dev/shm".as_ptr(), &raw mut stat);
        stat.f_bavail * stat.f_frsize
    };
    (room >= 2 << 30)
        .then(|| TempDir::with_prefix_in("shm-alloc-", "/dev/shm").ok())
        .flatten()
        .unwrap_or_else(scratch)
}

/// The size of the system's pages.
pub fn page_size() -> usize {
    // SAFETY: it takes no pointer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Whether this is the guest of `.ci/emulate`, in which a signal takes about as long as a fast timer's period.
pub fn is_emulated() -> bool {
    std::env::var_os("SHM_TEST_EMULATED").is_some()
}

/// Whether a program is installed. If not, it says that the test is skipped.
pub fn has_tool(tool: &str) -> bool {
    let works = std::process::Command::new(tool).arg("--version").output().is_ok();
    if !works {
        skip(&format!("{tool} is not installed"));
    }
    works
}

/// Says that a test did not run, past the harness's capture of output.
pub fn skip(reason: &str) {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    std::io::stderr().write_all(format!("SKIPPED {test}: {reason}\n").as_bytes()).unwrap();
}
