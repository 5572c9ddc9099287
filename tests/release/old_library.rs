//! This library beside the real first release, which is built from the repository's history.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use test_support::{memory_scratch, root, run, skip};

use crate::contents::use_up;
use crate::upgrade::{WAYS, Way, assert_refused, version};

const RELEASE: &str = "725aaa9";

/// `tests/fixtures/old_user.rs`, built against the release.
fn build() -> Option<PathBuf> {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("first-release");
    let (archive, example) = (folder.join("source.tar"), folder.join("examples/old_user"));
    fs::create_dir_all(&example).unwrap();
    let found =
        Command::new("git").current_dir(root()).args(["archive", RELEASE, "-o"]).arg(&archive).output();
    found.ok().filter(|output| output.status.success())?;
    run(Command::new("tar").arg("-xf").arg(&archive).current_dir(&folder));
    fs::copy(root().join("tests/fixtures/old_user.rs"), example.join("main.rs")).unwrap();
    fs::copy(root().join("tests/release/contents.rs"), example.join("contents.rs")).unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    run(cargo.current_dir(&folder).args([
        "build",
        "--locked",
        "--example",
        "old_user",
        "--target-dir",
        "target",
    ]));
    Some(folder.join("target/debug/examples/old_user"))
}

/// The running program, and its first line.
fn start(program: &Path, way: Way, path: &Path) -> (Child, String) {
    let mut command = Command::new(program);
    command.arg(if way == Way::Path { "path" } else { "memory" }).arg(path);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let line = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    (child, line)
}

#[test]
#[ignore = "long"]
fn each_release_refuses_what_the_other_is_using() {
    let Some(program) = build() else { return skip("the first release is not in this repository's history") };
    test_support::Child::isolated(|| {
        for way in WAYS {
            let folder = memory_scratch();
            let path = folder.path().join("heap");
            let (mut old, line) = start(&program, way, &path);
            assert_eq!(line, "open");
            assert_refused(
                way,
                &path,
                if way == Way::Path { "which upgrades it" } else { "SHM_FORCE_UPGRADE=1)" },
            );
            assert!(old.wait().unwrap().success());

            use_up(&way.open(&path, false).unwrap());
            for found in [version(&path), 1002] {
                fs::File::options()
                    .write(true)
                    .open(&path)
                    .unwrap()
                    .write_all_at(&found.to_ne_bytes(), 8)
                    .unwrap();
                let before = fs::read(&path).unwrap();
                let (mut old, line) = start(&program, way, &path);
                assert!(
                    line.starts_with(&format!("refused: the heap has format version {found},")),
                    "{line}"
                );
                assert!(old.wait().unwrap().success() && fs::read(&path).unwrap() == before);
            }
        }
    });
}
