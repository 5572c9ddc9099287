//! Who holds the memory: `blocks`, `leaks`, and the processes in `info`.

use std::hint::black_box;
use std::os::fd::AsRawFd;

use serde_json::{Value, json};
use shm_alloc::{Heap, Offset, ShmArc};
use test_support::{Child, Program, run};

use crate::rig::*;

fn report(words: &str) -> Value {
    serde_json::from_str(&succeed(&format!("{words} --json"))).unwrap()
}

/// Runs `work` in a process with `SHM_TRACK=1`, which is then killed.
fn tracked(work: impl FnOnce(&Heap)) {
    let mut child = Child::fork(|| {
        // SAFETY: the child has one thread.
        unsafe { std::env::set_var("SHM_TRACK", "1") };
        let heap = open();
        work(&heap);
        // SAFETY: it takes no pointer.
        unsafe { libc::raise(libc::SIGKILL) };
    });
    assert_eq!(child.wait().code(), None);
}

/// The live blocks and bytes of the sites whose first call is in `function`.
fn made_by(function: &str) -> (u64, u64) {
    let all = report("leaks --depth 1");
    let is_named =
        |site: &&Value| site["calls"][0]["function"].as_str().is_some_and(|name| name.contains(function));
    let sum = |key: &str| {
        all["sites"].as_array().unwrap().iter().filter(is_named).filter_map(|site| site[key].as_u64()).sum()
    };
    (sum("live_blocks"), sum("live_bytes"))
}

#[inline(never)]
fn forget_order(heap: &Heap) -> Offset {
    black_box(heap.allocate(64).unwrap())
}

#[inline(never)]
fn forget_picture(heap: &Heap) -> Offset {
    black_box(heap.allocate(1024).unwrap())
}

#[test]
fn blocks_are_grouped_by_size_and_holder() {
    scene(|| {
        let (heap, user) = (open(), owner(5));
        heap.set_root("settings", heap.allocate(256).unwrap()).unwrap();
        let plain = [(); 3].map(|()| heap.allocate(4096).unwrap());
        let groups = &report("blocks")["groups"];
        let figures = |at: usize| {
            ["live_bytes", "live_blocks", "block_size"].map(|key| groups[at][key].as_u64().unwrap())
        };
        assert_eq!([0, 1, 2].map(figures), [[20480, 5, 4096], [12288, 3, 4096], [256, 1, 256]]);
        assert_eq!(groups[0]["holder"]["pid"], user.pid());
        assert_eq!([&groups[1]["holder"]["kind"], &groups[2]["holder"]["name"]], ["unknown", "settings"]);
        let largest = json!([{ "live_bytes": 32768, "live_blocks": 8, "block_size": 4096 }]);
        assert_eq!(report("blocks --by size --top 1")["groups"], largest);
        let listed = report("blocks --list");
        let offsets = Vec::from_iter(
            listed["blocks"].as_array().unwrap().iter().map(|block| block["offset"].as_u64().unwrap()),
        );
        assert!(offsets.len() == 9 && offsets.is_sorted() && offsets.contains(&plain[0].get()));
        assert_has(&succeed("blocks"), &["20 KiB", &format!("process {} ", user.pid()), "root settings"]);
    });
}

#[test]
fn what_a_structure_keeps_counts_for_its_root() {
    scene(|| {
        let heap = open();
        let (queue, map) = (
            <shm_alloc::Queue>::find_or_create(&heap, "queue", 4).unwrap(),
            <shm_alloc::Map>::find_or_create(&heap, "map", None).unwrap(),
        );
        queue.push(shm_alloc::ShmBox::from_slice(&heap, &[0; 1 << 20]).unwrap()).unwrap();
        (0..2).for_each(|key| map.put([key], &[0; 1_000_000][..], None).unwrap());
        let _held = ShmArc::from_slice(&heap, &[0u8; 500_000]).unwrap();
        let groups = &report("blocks --by holder")["groups"];
        let mebibytes = |at: usize| groups[at]["live_bytes"].as_u64().unwrap() >> 20;
        assert_eq!([&groups[0]["holder"]["name"], &groups[1]["holder"]["name"]], ["map", "queue"]);
        assert_eq!(
            ([0, 1].map(mebibytes), &groups[2]["holder"]["pid"]),
            ([2, 1], &json!(std::process::id()))
        );
    });
}

#[test]
fn a_leak_in_c_is_named_after_its_process_has_gone() {
    let program = Program::build("cli/tests/command/leak.c", &["shm_alloc"], &[]);
    scene(|| {
        run(program.command().env("SHM_FILE", HEAP));
        fail(&mut command("leaks"), 2, "SHM_TRACK=1");
        run(program.command().env("SHM_FILE", HEAP).env("SHM_TRACK", "1"));
        assert_eq!(
            ["forget_session", "keep_setting", "serve_request"].map(made_by),
            [(300, 300 * 4096), (10, 640), (0, 0)]
        );
        let text = succeed("leaks --top 1");
        assert_has(
            &text,
            &["300 blocks", "forget_session", "leak.c:4", "main", program.path().to_str().unwrap()],
        );
        assert!(!text.contains("keep_setting"));
        // The names in another build would mislead.
        std::fs::write(program.path(), "rebuilt").unwrap();
        assert_has(&succeed("leaks"), &["300 blocks", "changed or removed since"]);
    });
}

#[test]
fn a_leak_in_rust_is_named_and_an_untracked_block_in_its_place_is_not() {
    scene(|| {
        tracked(|heap| (0..200).for_each(|_| _ = forget_picture(heap)));
        assert_eq!(made_by("forget_picture"), (200, 200 * 1024));
        let heap = open();
        let pictures = Vec::from_iter(heap.blocks().filter(|block| block.size == 1024).take(150));
        // SAFETY: their maker has gone.
        pictures.iter().for_each(|block| unsafe { heap.free(block.offset) }.unwrap());
        let fresh = Vec::from_iter((0..150).map(|_| forget_picture(&heap)));
        assert!(pictures.iter().any(|block| fresh.contains(&block.offset)));
        assert_eq!(made_by("forget_picture"), (50, 50 * 1024));
        heap.check().unwrap();
    });
}

#[test]
fn a_sample_stands_for_more_blocks_than_the_table_holds() {
    scene(|| {
        // This heap's table has 4,096 samples.
        tracked(|heap| {
            for round in 0..60_000 {
                let orders = [(); 2].map(|()| forget_order(heap));
                // SAFETY: it is not used again.
                unsafe { heap.free(orders[round % 2]) }.unwrap();
                (round % 10 == 0).then(|| forget_picture(heap));
            }
        });
        for (function, blocks) in [("forget_order", 60_000), ("forget_picture", 6000)] {
            let found = made_by(function).0;
            assert!(found.abs_diff(blocks) < blocks / 8, "{function}: {found}");
        }
    });
}

/// Recording looks at the marks of blocks that may be free, and reading a hole on a full tmpfs is a SIGBUS.
#[test]
fn a_tracked_request_holds_trimming_off() {
    scene(|| {
        let prepare = || {
            // SAFETY: the child has one thread.
            unsafe { std::env::set_var("SHM_TRACK", "1") };
            let heap = open();
            (forget_order(&heap), heap).1
        };
        let Some(mut child) = test_support::Traced::fork(prepare, |heap| _ = forget_picture(heap)) else {
            return;
        };
        // It asks about the readers' bytes of `docs/format.md`. `/proc/locks` would skip lines while other locks change.
        let file = std::fs::File::open(HEAP).unwrap();
        // SAFETY: all zeros is a valid `flock`, and the query takes a pointer to one.
        let is_reading = || unsafe {
            let mut lock = libc::flock {
                l_type: libc::F_WRLCK as _,
                l_start: 1 << 48,
                l_len: 1 << 32,
                ..std::mem::zeroed()
            };
            assert_eq!(libc::fcntl(file.as_raw_fd(), libc::F_GETLK, &raw mut lock), 0);
            i32::from(lock.l_type) != libc::F_UNLCK
        };
        // Recording a new site reads the program's name.
        assert!(
            !is_reading()
                && std::iter::from_fn(|| child.next_call())
                    .any(|call| call == libc::SYS_readlinkat && is_reading())
        );
    });
}

#[test]
fn an_exit_is_told_from_a_crash() {
    scene(|| {
        let _heap = open();
        let exit = |blocks: usize| {
            let child = Child::fork(|| {
                let heap = open();
                (0..blocks).for_each(|_| _ = heap.allocate_owned(64).unwrap());
                std::process::exit(0)
            });
            (child.pid(), child.join()).0
        };
        let state = |pid: i32| {
            let all = info();
            all["processes"]
                .as_array()
                .unwrap()
                .iter()
                .find(|row| row["pid"] == pid)
                .map(|row| row["state"].clone())
        };
        assert_eq!(state(exit(0)), None);
        let mut killed = owner(1);
        assert_eq!(state(exit(1)), Some(json!("exited")));
        assert!(info()["dead_processes"] == 0 && !succeed("info").contains("recover"));
        killed.kill();
        assert_eq!((state(killed.pid()), &info()["dead_processes"]), (Some(json!("dead")), &json!(1)));
    });
}

#[test]
fn refusals_are_counted_and_process_names_stay_text() {
    scene(|| {
        // SAFETY: the name is a C string.
        unsafe { libc::prctl(libc::PR_SET_NAME, c"a\x1b[2J\"\n<b>\xff".as_ptr()) };
        let heap = open();
        assert!(heap.allocate_owned(10 << 19).is_ok() && info()["refused_requests"] == 0);
        let refused =
            [8 << 20, 8 << 20, 1 << 30].into_iter().filter(|&size| heap.allocate(size).is_err()).count();
        assert!(refused >= 2 && info()["refused_requests"] == refused);
        assert_eq!(info()["processes"][0]["name"], "a\x1b[2J\"\n<b>\u{fffd}");
        for words in ["info", "watch -c 1", "blocks"] {
            assert_has(&succeed(words), &[r#"a\x1b[2J"\x0a<b>\xff"#]);
        }
        assert_has(&succeed("watch -c 1"), &["refused"]);
        for words in ["info --json", "info --prometheus", "blocks --json", "map --svg -"] {
            let text = succeed(words);
            assert!(!text.contains('\x1b') && !text.contains("\n<b>"), "{words}: {text}");
        }
    });
}
