//! `create` and `rm`, and files that are no heap.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::rig::*;

const ON_A_HEAP: [&str; 7] = ["info", "map", "watch", "check", "recover", "trim", "rm --force"];

#[test]
fn flags_override_the_environment() {
    scene(|| {
        let settings =
            [("SHM_SIZE", "nonsense"), ("SHM_MIN_ALLOC", "64"), ("SHM_MAX_ALLOC", "2M"), ("SHM_MODE", "")];
        test_support::run(command("create --max-alloc 1MiB --mode 664 --size").arg(" 0.5 gb").envs(settings));
        let info = info();
        assert_eq!([&info["capacity"], &info["min_alloc"], &info["max_alloc"]], [512 << 20, 64, 1 << 20]);
        assert_eq!(fs::metadata(HEAP).unwrap().mode() & 0o777, 0o664);
    });
}

#[test]
fn a_bad_setting_is_named_and_leaves_no_file() {
    scene(|| {
        for setting in ["--size -1", "--size 1K", "--size 2T", "--min-alloc 24", "--max-alloc 8G", "--mode 9"]
        {
            fail(&mut command(&format!("create {setting}")), 2, setting.split(' ').next().unwrap());
        }
        fail(command("create").env("SHM_MAX_ALLOC", "100"), 2, "SHM_MAX_ALLOC");
        fail(&mut command("create nowhere/a.heap"), 2, "No such file or directory");
        assert!(!exists());
    });
}

#[test]
fn nothing_but_create_makes_a_file() {
    scene(|| {
        for words in ON_A_HEAP {
            fail(&mut command(words), 2, "no such heap");
            fail(command(words).env_clear(), 2, "SHM_FILE");
            fail(command(words).arg("."), 2, "directory");
        }
        fail(command("info").arg("two\nlines"), 2, r"two\x0alines");
        assert!(!exists());
    });
}

#[test]
fn other_files_are_refused_and_unharmed() {
    scene(|| {
        for text in ["", "a letter that took all night to write"] {
            fs::write(HEAP, text).unwrap();
            ON_A_HEAP.into_iter().for_each(|words| fail(&mut command(words), 2, " heap: "));
            fail(&mut command("create"), 2, "already exists");
            assert_eq!(contents(), text.as_bytes());
        }
    });
}

#[test]
fn a_heap_is_never_overwritten() {
    scene(|| {
        open().allocate(100).unwrap();
        let before = contents();
        fail(&mut command("create --size 1M"), 2, "already exists");
        fail(&mut command("map --svg ./test.heap"), 2, "overwrite a heap");
        assert!(contents() == before);
    });
}

#[test]
fn rm_needs_force_while_a_user_lives() {
    scene(|| {
        let mut user = owner(1);
        user.stop();
        fail(&mut command("rm"), 2, "--force");
        user.kill();
        succeed("rm");
        assert!(!exists());
        let _user = owner(1);
        succeed("rm --force");
        assert!(!exists());
    });
}

#[test]
fn an_empty_tebibyte_stays_small() {
    scene(|| {
        succeed("create --size 1T");
        for words in
            ["info", "info --prometheus", "map", "map --svg -", "watch -c 1", "check", "recover", "trim"]
        {
            assert!(succeed(words).len() < 64 << 10, "{words}");
            assert!(fs::metadata(HEAP).unwrap().blocks() * 512 < 4 << 20, "{words}");
        }
        let info = info();
        assert_eq!((&info["capacity"], &info["fragmentation"]), (&(1u64 << 40).into(), &0.0.into()));
        succeed("rm");
    });
}
