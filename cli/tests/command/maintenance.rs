//! `check`, `recover` and `trim`.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;

use crate::rig::*;

#[test]
fn a_damaged_heap_fails_its_check_and_is_left_alone() {
    scene(|| {
        damaged_heap();
        let before = contents();
        for words in ["check", "recover", "trim"] {
            fail(&mut command(words), 1, "damaged: the name of a root");
        }
        for words in ["info", "map", "watch -c 1"] {
            assert_has(&succeed(words), &["live"]);
        }
        assert!(contents() == before);
        succeed("rm");
    });
}

#[test]
fn check_tells_damage_from_what_it_cannot_read() {
    const VERSION_AT: u64 = 8;
    const SEAL_AT: u64 = 24;
    let cases: [(fn(), i32, &str); 3] = [
        (|| file().set_len(1 << 20).unwrap(), 1, "truncated"),
        (|| overwrite(SEAL_AT, b"scribble"), 1, "damaged"),
        (|| overwrite(VERSION_AT, &[99]), 2, "version"),
    ];
    scene(|| {
        for (harm, status, cause) in cases {
            succeed("create");
            assert_has(&succeed("check"), &["sound"]);
            harm();
            fail(&mut command("check"), status, cause);
            succeed("rm");
        }
    });
}

#[test]
fn recover_says_what_it_gained_alone_or_in_company() {
    scene(|| {
        for survivors in [0, 1] {
            let _survivors: Vec<_> = (0..survivors).map(|_| owner(1)).collect();
            owner(256).kill();
            assert_has(&succeed("info"), &["dead  1 MiB in 256 blocks", "shm-alloc recover"]);
            assert_has(&succeed("check"), &["sound", "shm-alloc recover"]);
            assert_has(
                &succeed("recover"),
                &["recovered 1 MiB (1048576 bytes) from 1 dead process:", "256 owned"],
            );
            assert_eq!(info()["live_blocks"], survivors);
            assert_has(&succeed("recover"), &["recovered 0 bytes"]);
        }
    });
}

#[test]
fn trim_says_what_it_returned() {
    scene(|| {
        let heap = open();
        // SAFETY: nothing uses the block.
        unsafe { heap.free(heap.allocate(8 << 20).unwrap()) }.unwrap();
        let taken = || file().metadata().unwrap().blocks() * 512;
        assert_has(&succeed("map"), &["--------"]);
        let before = taken();
        let said = succeed("trim");
        let returned: u64 =
            said.split(['(', ' ']).find_map(|word| word.parse().ok().filter(|&n| n > 1024)).unwrap();
        assert!(returned >= 8 << 20 && returned.abs_diff(before - taken()) <= 128 << 10, "{said}");
        assert!(!succeed("map").contains("--"));
    });
}

#[test]
fn every_command_works_beside_busy_processes() {
    scene(|| {
        let mut workers = [worker(1), worker(2)];
        for round in 0..5 {
            worker(3 + round).kill();
            for words in ["check", "info", "map", "map --svg -", "watch -c 2 -n 0.01", "recover", "trim"] {
                succeed(words);
            }
            assert_eq!(info()["attached_processes"], 2);
        }
        for worker in &mut workers {
            assert_eq!(worker.kill().signal(), Some(libc::SIGKILL));
        }
        succeed("recover");
        let info = info();
        assert_eq!([&info["live_bytes"], &info["lost_bytes"], &info["dead_processes"]], [0, 0, 0]);
    });
}
