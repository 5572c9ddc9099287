//! The pipeline example.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use test_support::{Rng, root, run, scratch};

use crate::eventually;

fn pipeline() -> Command {
    static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
        let build = "build -q -p shm-alloc --example pipeline --message-format json".split(' ');
        test_support::require_compiler();
        let report = run(Command::new(env!("CARGO")).current_dir(root()).args(build));
        report.rsplit_once(r#""executable":""#).unwrap().1.split('"').next().unwrap().into()
    });
    let mut command = Command::new(&*PROGRAM);
    command.env_clear().current_dir("/");
    command
}

#[track_caller]
fn agrees_with_wc(command: &mut Command, folder: &Path) {
    let script = r#"find "$0" -type f -printf . | wc -c; find "$0" -type f -exec cat {} + | wc -lc"#;
    let counts = run(Command::new("sh").args(["-c", script]).arg(folder));
    let [files, lines, bytes] = counts.split_whitespace().collect::<Vec<_>>()[..] else { panic!("{counts}") };
    let output = run(command);
    assert!(
        output.starts_with(&format!("{files} files, {lines} lines, {bytes} bytes\n")),
        "{counts}{output}"
    );
    assert!(output.ends_with("the heap is empty again: 0 live blocks, 0 live bytes\n"), "{output}");
}

#[test]
fn by_default_it_reads_the_source() {
    agrees_with_wc(&mut pipeline(), &root().join("src"));
}

#[test]
fn any_content_flows_through_any_heap() {
    let (folder, mut rng) = (scratch(), Rng::with_seed(6));
    let inner = folder.path().join("inner");
    fs::create_dir(&inner).unwrap();
    let noise: Vec<u8> = (0..3 << 20).map(|_| rng.u8(..)).collect();
    let every_size: Vec<u8> =
        (0..1000).flat_map(|n| [vec![b'x'; 1 << (n % 17)], vec![b'\n']].concat()).collect();
    let files: [(&[u8], &[u8]); 6] = [
        (b"empty", b""),
        (b"unended", b"one\r\ntwo"),
        (b"\xff\n name", b"\n\n\0\n"),
        (b"noise", &noise),
        (b"every size", &every_size),
        (b"one line", &vec![b'x'; 3 << 20]),
    ];
    files.iter().for_each(|(name, content)| fs::write(inner.join(OsStr::from_bytes(name)), content).unwrap());
    symlink("..", inner.join("up")).unwrap();
    symlink("itself", inner.join("itself")).unwrap();
    for setting in [("SHM_SIZE", "1G"), ("SHM_SIZE", "1M"), ("SHM_MAX_ALLOC", "64")] {
        agrees_with_wc(pipeline().envs([setting]).arg(folder.path()), folder.path());
    }
}

#[test]
fn what_cannot_be_read_is_named_and_fails_the_run() {
    let folder = scratch();
    fs::write(folder.path().join("good"), "a\n").unwrap();
    symlink("loop", folder.path().join("loop")).unwrap();
    // The last one opens, and fails to read even for root.
    for bad in ["missing", "loop", "/proc/self/mem"] {
        let output = pipeline().current_dir(folder.path()).args([bad, "good"]).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert!(output.stderr.starts_with(format!("pipeline: {bad}: ").as_bytes()), "{output:?}");
        assert!(output.stdout.starts_with(b"1 files, 1 lines, 2 bytes\n"), "{output:?}");
    }
}

#[test]
fn the_death_of_any_process_ends_them_all() {
    for (victim, role) in [(0, "the consumer"), (1, "a producer")] {
        let parent =
            pipeline().args(["/dev/zero"; 4]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let children = || {
            let list = fs::read_to_string(format!("/proc/{0}/task/{0}/children", parent.id())).unwrap();
            list.split_whitespace().map(|pid| pid.parse().unwrap()).collect::<Vec<i32>>()
        };
        eventually(|| children().len() >= 3);
        // SAFETY: a process that this test started, and that runs until it is killed.
        unsafe { libc::kill(children()[victim], libc::SIGKILL) };
        // This returns only when no process holds the pipes.
        let output = parent.wait_with_output().unwrap();
        assert_eq!((output.status.code(), &output.stdout[..]), (Some(1), &b""[..]));
        assert!(output.stderr.starts_with(format!("pipeline: {role} failed").as_bytes()), "{output:?}");
    }
}
