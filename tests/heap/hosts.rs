//! Ordinary surroundings: limits, core dumps, memory checkers, emulators and plug-in hosts.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use rustix::process::Resource;
use shm_alloc::Heap;
use test_support::{Child, Program, has_tool, installed, memory_scratch, run, scratch, skip};

use crate::support::kernel::{forgo_core_dump, limit, mapped_bytes};
use crate::support::{GIB, MIB, Stamped, anonymous, build, on_file, run_silently, sized};

fn under(tool: &[&str], program: &Path, heap: &Path) -> Command {
    let mut command = Command::new("env");
    command.args(tool).arg(program).env("SHM_FILE", heap).env("SHM_SIZE", "256M");
    command.env("ASAN_OPTIONS", "detect_leaks=0");
    command
}

const MEMCHECK: &[&str] = &["valgrind", "-q", "--error-exitcode=9"];

fn assert_checks(tool: &[&str], program: &Program, report: &str) {
    for (fit, size) in [("pow2", "64"), ("tight", "136"), ("tight", "70000"), ("pow2", "1000000")] {
        for (scene, has_bug) in [("exchange", false), ("overrun", true), ("stale", true)] {
            let folder = memory_scratch();
            let mut command = under(tool, &program.path(), &folder.path().join("heap"));
            let output = command.env("SHM_FIT", fit).args([scene, size]).output().unwrap();
            let text = String::from_utf8_lossy(&output.stderr);
            let verdicts = [text.contains(report), !output.status.success()];
            assert_eq!(verdicts, [has_bug; 2], "{fit} {size} {scene}: {text}");
        }
    }
}

#[test]
fn memcheck_reports_bugs_and_nothing_else() {
    if has_tool("valgrind") {
        assert_checks(MEMCHECK, &build("checked.c", &[]), "Invalid write");
    }
}

#[test]
fn address_sanitizer_reports_bugs_and_nothing_else() {
    assert_checks(&[], &build("checked.c", &["-fsanitize=address"]), "ERROR: AddressSanitizer");
}

#[test]
fn a_search_for_leaks_leaves_unused_capacity_alone() {
    if has_tool("valgrind") {
        let (program, folder) = (build("checked.c", &[]), memory_scratch());
        let heap = folder.path().join("heap");
        run(under(&["valgrind", "--leak-check=full"], &program.path(), &heap).args(["plain", "64"]));
        assert!(heap.metadata().unwrap().blocks() * 512 < 16 * MIB as u64);
    }
}

#[test]
fn the_address_of_the_examples_is_free_under_both_checkers() {
    let example = |flags| Program::build("examples/containers.cpp", &["shm_alloc"], flags);
    let passes = |tool, program: Program| {
        let folder = scratch();
        let heap = folder.path().join("heap");
        run(under(tool, &program.path(), &heap).arg("new"));
    };
    passes(&[], example(&["-fsanitize=address"]));
    if has_tool("valgrind") {
        passes(MEMCHECK, example(&[]));
    }
}

/// It accepts `MADV_WIPEONFORK` and may ignore it.
#[test]
fn a_forked_child_gets_its_own_blocks_under_qemu_user() {
    let emulator = format!("qemu-{}", std::env::consts::ARCH);
    if has_tool(&emulator) {
        run_silently(&mut under(
            &[&emulator],
            &build("forked.c", &[]).path(),
            &scratch().path().join("heap"),
        ));
    }
}

#[test]
fn unloading_the_library_closes_the_heap() {
    let prefix = installed("shm_alloc");
    let program = Program::build("tests/heap/c/plugin.c", &[], &[&format!("-I{}/include", prefix.display())]);
    run_silently(on_file(&program, scratch().path().join("heap")).arg(prefix.join("lib/libshm_alloc.so")));
}

#[test]
fn a_core_dump_has_the_blocks_and_not_the_capacity() {
    let dumped = |heap: &Heap| mapped_bytes(heap, |flags| !flags.contains(" dd"));
    for heap in [anonymous(8 * GIB), sized(8 * GIB).private().unwrap()] {
        assert!(dumped(&heap) <= 8 * MIB, "{}", dumped(&heap));
        (0..40).for_each(|_| _ = heap.allocate(MIB).unwrap());
        assert!((40 * MIB..64 * MIB).contains(&dumped(&heap)), "{}", dumped(&heap));
    }
}

#[test]
fn a_heap_on_disk_is_read_ahead_only_where_it_has_no_holes() {
    let folder = test_support::TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let open = || sized(GIB).open(folder.path().join("heap")).unwrap();
    let heap = open();
    if rustix::fs::fstatfs(heap.fd().unwrap()).unwrap().f_type == libc::TMPFS_MAGIC as _ {
        return skip("the build folder is in memory");
    }
    (0..32).for_each(|_| _ = heap.allocate(MIB).unwrap());
    let read_ahead = mapped_bytes(&open(), |flags| !flags.contains(" rr"));
    assert!((28 * MIB..40 * MIB).contains(&read_ahead), "{read_ahead}");
}

#[test]
fn a_creation_that_fails_leaves_the_path_as_it_was() {
    let folder = scratch();
    for (resource, is_there) in [(Resource::As, false), (Resource::As, true), (Resource::Fsize, false)] {
        let path = folder.path().join(format!("{resource:?}-{is_there}"));
        if is_there {
            std::fs::write(&path, "").unwrap();
        }
        Child::isolated(|| {
            forgo_core_dump();
            limit(resource, 64 * GIB as u64);
            sized(512 * GIB).open(&path).unwrap_err();
            assert_eq!(path.metadata().ok().map(|about| about.len()), is_there.then_some(0));
            assert_eq!(sized(16 * MIB).open(&path).unwrap().capacity(), 16 * MIB as u64);
        });
    }
}

#[test]
fn an_anonymous_heap_is_shared_under_a_limit_on_the_size_of_files() {
    Child::isolated(|| {
        limit(Resource::Fsize, 100_000);
        let heap = anonymous(64 * MIB);
        let block = Stamped::allocate(&heap, MIB, 1).unwrap();
        Child::fork(|| _ = Stamped::stamp(&heap, block.offset, MIB, 2)).join();
        Stamped { tag: 2, ..block }.free(&heap);
    });
}

#[test]
fn flushing_needs_no_descriptor() {
    let folder = scratch();
    Child::isolated(|| {
        let heap = sized(16 * MIB).open(folder.path().join("heap")).unwrap();
        // SAFETY: this process ends without using or closing any of them.
        (3..1024).for_each(|fd| _ = unsafe { libc::close(fd) });
        Stamped::allocate(&heap, MIB, 1).unwrap();
        heap.flush().unwrap();
        std::mem::forget(heap);
    });
}
