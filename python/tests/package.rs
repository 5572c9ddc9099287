//! Installs the package as a user does, and runs its tests. Those are the `test_*.py` beside this file.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use shm_alloc::{Frame, Map, Options, Queue, ShmBox, Site};
use test_support::{Program, TempDir, root, run, scratch, skip};

/// A new environment under the build folder. `None` where there is no Python that can make one.
fn environment(folder: &Path) -> Option<PathBuf> {
    let check = "import ensurepip, sys; sys.exit(sys.version_info < (3, 11))";
    if !Command::new("python3").args(["-c", check]).output().is_ok_and(|output| output.status.success()) {
        skip("there is no python3 of version 3.11 or later with venv");
        return None;
    }
    if !folder.join("bin/pip").exists() {
        run(Command::new("python3").args(["-m", "venv"]).arg(folder));
    }
    Some(folder.join("bin"))
}

fn pip_install(bin: &Path) -> Command {
    let mut pip = Command::new(bin.join("pip"));
    pip.args(["install", "--quiet", "--disable-pip-version-check"]);
    pip
}

/// Runs maturin, and returns the one file that it has made.
fn package(bin: &Path, arguments: &[&str]) -> (TempDir, PathBuf) {
    let folder = scratch();
    let mut maturin = Command::new(bin.join("maturin"));
    run(maturin.current_dir(root().join("python")).args(arguments).arg("--out").arg(folder.path()));
    let file = folder.path().read_dir().unwrap().next().unwrap().unwrap().path();
    (folder, file)
}

/// The programs of an environment that has the tests' needs, and the package from a wheel.
fn installed() -> Option<&'static Path> {
    static BIN: OnceLock<Option<PathBuf>> = OnceLock::new();
    let install = || {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
        // Each test may have a process of its own.
        let turn = std::fs::File::create(folder.join("python.lock")).unwrap();
        turn.lock().unwrap();
        let bin = environment(&folder.join("python"))?;
        run(pip_install(&bin).arg("-r").arg(root().join("python/tests/requirements.txt")));
        let (_folder, wheel) = package(&bin, &["build", "--profile", "dev"]);
        assert!(wheel.to_str().unwrap().contains("-cp311-abi3-"), "{wheel:?}");
        run(pip_install(&bin).args(["--force-reinstall", "--no-compile"]).arg(wheel));
        Some((bin, turn))
    };
    // The lock stays with the process, so that nobody installs under a running test.
    BIN.get_or_init(|| install().map(|(bin, turn)| (std::mem::forget(turn), bin).1)).as_deref()
}

#[test]
fn pytest() {
    let (Some(bin), folder) = (installed(), scratch()) else { return };
    let mut pytest = Command::new(bin.join("pytest"));
    pytest.args(["-q", "-rs", "-p", "no:cacheprovider", "--basetemp"]).arg(folder.path().join("tests"));
    let report =
        run(pytest.arg(root().join("python/tests")).current_dir(&folder).env("PYTHONDONTWRITEBYTECODE", "1"));
    report.lines().filter(|line| line.starts_with("SKIPPED")).for_each(skip);
}

#[test]
fn python_exchanges_bytes_with_c_and_rust_and_unpickles_none_of_theirs() {
    let (Some(bin), folder) = (installed(), scratch()) else { return };
    let path = folder.path().join("heap");
    let heap = Options::new().open(&path).unwrap();
    let (queue, map) = (
        <Queue>::find_or_create(&heap, "queue", 8).unwrap(),
        <Map>::find_or_create(&heap, "map", None).unwrap(),
    );
    let python = |code: &str| {
        let start = "import shm_alloc, sys; h = shm_alloc.Heap(sys.argv[1]); q, d = h.queue('queue'), h.dict('map')\n";
        run(Command::new(bin.join("python"))
            .args(["-c", &format!("{start}{code}")])
            .arg(&path)
            .current_dir(&folder))
    };
    python("q.put(b'raw'); q.put('object'); d[b'raw'] = b'bytes'; d[b'object'] = 'object'; d[b'count'] = 40");
    assert_eq!(
        (&*queue.try_recv().unwrap(), map.get("raw").unwrap().unwrap()),
        (&b"raw"[..], b"bytes".to_vec())
    );
    assert_eq!(map.add("count", 1, None), Ok(41));
    // Exact copies of what Python has pickled.
    queue.push(queue.try_recv().unwrap()).unwrap();
    map.put("copy", &map.get("object").unwrap().unwrap(), None).unwrap();
    queue.push(ShmBox::from_slice(&heap, b"rust").unwrap()).unwrap();
    run(Program::build("python/tests/peer.c", &["shm_alloc"], &[]).command().env("SHM_FILE", &path));
    let check = "import pickle; assert d[b'copy'] == pickle.dumps('object', 5)
print(q.get(), q.get() == d[b'copy'], d[b'count'], d[b'c'], q.empty())";
    assert_eq!(python(check), "b'rust' True 42 b'hello' True\n");
}

#[test]
fn a_tracked_leak_has_the_name_of_its_python_function() {
    let (Some(bin), folder) = (installed(), scratch()) else { return };
    let program = "import shm_alloc
heap, kept = shm_alloc.Heap('heap'), []
def remember(): kept.append(heap.empty(1 << 20, 'uint8'))
def work(): heap.empty(1 << 20, 'uint8')
for _ in range(5): remember(), work()
import os; os.kill(os.getpid(), 9)";
    std::fs::write(folder.path().join("leaky.py"), program).unwrap();
    let mut python = Command::new(bin.join("python"));
    python.arg("leaky.py").env("SHM_TRACK", "1").current_dir(&folder).status().unwrap();
    let sites = Options::new().read_only(true).open(folder.path().join("heap")).unwrap().sites().unwrap();
    let large = Vec::from_iter(sites.iter().filter(|site| site.live_bytes >= 1 << 20));
    let [Site { live_bytes: bytes, frames, .. }] = &large[..] else { panic!("{large:?}") };
    assert_eq!(bytes >> 20, 5);
    let [Frame::Text(first), ..] = &frames[..] else { panic!("{frames:?}") };
    assert!(first.starts_with(b"remember ") && first.ends_with(b"leaky.py:3"), "{}", first.escape_ascii());
}

#[test]
#[ignore = "long"]
fn it_installs_from_an_sdist_and_from_git() {
    let Some(tools) = installed() else { return };
    let (_folder, sdist) = package(tools, &["sdist"]);
    let url = format!("git+file://{}#subdirectory=python", root().display());
    for source in [sdist.to_str().unwrap(), &url] {
        let folder = scratch();
        let Some(bin) = environment(&folder.path().join("environment")) else { return };
        // Optimizing would only take time.
        let quickly = [("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0"), ("CARGO_PROFILE_RELEASE_LTO", "off")];
        run(pip_install(&bin)
            .args(["--no-cache-dir", source])
            .current_dir(&folder)
            .envs(quickly)
            .env_remove("CARGO_TARGET_DIR"));
        let job = "import shm_alloc; q = shm_alloc.Heap().queue('q'); q.put([7]); print(q.get())";
        assert_eq!(run(Command::new(bin.join("python")).args(["-c", job]).current_dir(&folder)), "[7]\n");
    }
}
