//! What `info`, `map` and `watch` show, and that they only look.

use std::collections::HashSet;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use serde_json::json;
use shm_alloc::{Fit, Options};

use crate::rig::*;

#[test]
fn info_counts_blocks_roots_and_owners() {
    scene(|| {
        let user = owner(3);
        let heap = open();
        let block = heap.allocate(1 << 20).unwrap();
        heap.set_root("table", block).unwrap();
        let (info, stats) = (info(), heap.stats());
        let names = ["capacity", "live_blocks", "live_bytes", "free_bytes", "lost_bytes", "resident_bytes"];
        let expected = [16 << 20, 4, (1 << 20) + 3 * 4096, stats.free_bytes, 0, stats.resident_bytes];
        assert_eq!(names.map(|name| info[name].as_u64().unwrap()), expected);
        assert_eq!(info["largest_free_block"], 8 << 20);
        assert_eq!(
            info["roots"],
            json!([{"name": "table", "name_hex": "7461626c65", "offset": block.get(), "block_size": 1 << 20}])
        );
        let figures =
            ["pid", "alive", "state", "owned_blocks", "owned_bytes"].map(|key| &info["processes"][0][key]);
        assert_eq!(json!(figures), json!([user.pid(), true, "attached", 3, 12288]));
        let process = format!("{}  attached  12 KiB in 3 blocks", user.pid());
        assert_has(&succeed("info"), &[&process, "1 MiB  table", "1 MiB  ████", "12 KiB  █·"]);
        let samples = [
            "shm_alloc_capacity_bytes{heap=\"test.heap\"} 16777216\n",
            "shm_alloc_order_live_blocks{heap=\"test.heap\",block_size=\"4096\"} 3\n",
        ];
        assert_has(&succeed("info --prometheus"), &samples);
    });
}

#[test]
fn tight_blocks_show_with_their_own_sizes() {
    scene(|| {
        let heap = Options::new().size(64 << 20).fit(Fit::Tight).open(HEAP).unwrap();
        for size in [1100, 1100, 1200, 2048, (20 << 20) + 1] {
            heap.allocate(size).unwrap();
        }
        let (info, stats) = (info(), heap.stats());
        let live = |key: &str| -> Vec<[u64; 2]> {
            let pair =
                |row: &serde_json::Value| ["block_size", "live_blocks"].map(|key| row[key].as_u64().unwrap());
            info[key].as_array().unwrap().iter().map(pair).filter(|&[_, blocks]| blocks > 0).collect()
        };
        let large = (20 << 20) + (64 << 10);
        assert_eq!(live("sizes"), [[1152, 2], [1280, 1], [2048, 1], [large, 1]]);
        assert_eq!(live("orders"), [[2048, 4], [32 << 20, 1]]);
        assert_eq!(info["live_bytes"], 2 * 1152 + 1280 + 2048 + large);
        assert_eq!([&info["max_alloc"], &info["max_alloc_tight"]], [32 << 20, heap.max_alloc()]);
        assert_eq!(info["largest_free_block_tight"], stats.largest_free_block);
        assert!(stats.largest_free_block > info["largest_free_block"].as_u64().unwrap());
        assert_has(
            &succeed("info"),
            &["    1152 B          54           2 ", " 20544 KiB ", "SHM_FIT=tight"],
        );
        let samples = [
            "shm_alloc_size_live_blocks{heap=\"test.heap\",block_size=\"1152\"} 2\n",
            "shm_alloc_order_live_blocks{heap=\"test.heap\",block_size=\"2048\"} 4\n",
            "shm_alloc_max_alloc_tight_bytes{",
        ];
        assert_has(&succeed("info --prometheus"), &samples);
        for words in ["map", "map --svg -"] {
            assert_has(&succeed(words), &["one block of 20 MiB"]);
        }
        succeed("check");
    });
}

#[test]
fn fragmentation_explains_a_failed_request() {
    scene(|| {
        let heap = open();
        let blocks = std::iter::from_fn(|| heap.allocate(64 << 10).ok()).collect::<Vec<_>>();
        assert_eq!(info()["fragmentation"], 0.0);
        for &block in blocks.iter().filter(|block| block.get() & 64 << 10 != 0) {
            // SAFETY: nothing uses the block.
            unsafe { heap.free(block) }.unwrap();
        }
        assert!(heap.allocate(128 << 10).is_err());
        assert_has(&succeed("info"), &["8 MiB  largest free block 64 KiB, fragmentation 99.2%"]);
        assert_has(&succeed("map"), &[&format!("0x400000 {}\n", "E-".repeat(32))]);
    });
}

#[test]
fn the_map_keeps_its_detail_in_a_huge_heap() {
    scene(|| {
        succeed("create --size 1T");
        let heap = open();
        for size in [16, 1 << 20, 16 << 20] {
            heap.allocate(size).unwrap();
        }
        let parts =
            ["0x0  a", &"F".repeat(16), "one block of 16 MiB", "1023 GiB returned", "a cell is 64 KiB"];
        assert_has(&succeed("map"), &parts);
    });
}

#[test]
fn root_names_stay_text() {
    let names: [&[u8]; 6] = [
        b"\x1b[2J\x07\r",
        b"a\"} 1\nforged\\",
        b"</title><script>&]]>",
        b"\xff\xfe",
        br"\xff\xfe",
        "größe\u{9b}\u{202e}\u{ffff}".as_bytes(),
    ];
    scene(|| {
        let (heap, _same_pid) = (open(), open());
        for name in names {
            heap.set_root(name, heap.allocate(64).unwrap()).unwrap();
        }
        for words in ["info", "info --json", "info --prometheus", "map --svg -", "watch -c 1"] {
            let text = succeed(words);
            let acts =
                |c: char| c.is_control() && c != '\n' || ['\u{202e}', '\u{ffff}', '\u{fffd}'].contains(&c);
            assert!(!text.contains(acts) && !text.contains("\nforged"), "{words}: {text:?}");
        }
        let info = info();
        for name in names {
            let same = |root: &serde_json::Value| root["name"] == *String::from_utf8_lossy(name);
            assert!(info["roots"].as_array().unwrap().iter().any(same));
        }

        let metrics = succeed("info --prometheus");
        assert_has(&metrics, &[r#"name="a\"} 1\nforged\\"} 64"#, r#"name="\\xff\\xfe"} 64"#]);
        let mut series = HashSet::new();
        for (name, value) in
            metrics.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit_once(' ').unwrap())
        {
            assert!(series.insert(name) && value.parse::<f64>().is_ok(), "{name}");
        }

        succeed("map --svg map.svg");
        let svg = fs::read_to_string("map.svg").unwrap();
        let document = roxmltree::Document::parse(&svg).unwrap();
        for text in ["</title><script>&]]>", r"\x1b[2J\x07\x0d", "returned or never used", "16-64 B"] {
            assert!(document.descendants().any(|node| node.text() == Some(text)), "{text}");
        }
    });
}

#[test]
fn looking_needs_only_read_permission_and_changes_nothing() {
    const NOBODY: u32 = 65534;
    scene(|| {
        let _alive = owner(2);
        owner(5).kill();
        let permit = |path: &str, mode: u32| fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
        // Another user may not be able to reach the build folder.
        fs::copy(command("").get_program(), "shm-alloc").unwrap();
        [".", "shm-alloc"].into_iter().for_each(|path| permit(path, 0o755));
        let unprivileged = |words: &str| {
            let mut command = Command::new("./shm-alloc");
            command.args(words.split(' ')).arg(HEAP);
            // SAFETY: it has no preconditions.
            if unsafe { libc::geteuid() } == 0 {
                command.uid(NOBODY).gid(NOBODY);
            }
            command
        };
        if unprivileged("--version").output().is_err() {
            return test_support::skip("cannot run the command from the scratch folder as another user");
        }
        let before = contents();
        permit(HEAP, 0o444);
        for words in ["info", "map", "map --svg -", "watch -c 1", "check"] {
            test_support::run(&mut unprivileged(words));
        }
        assert_has(&test_support::run(&mut unprivileged("info")), &["attached  8 KiB", "dead  20 KiB"]);
        fail(&mut unprivileged("recover"), 2, "Permission denied");
        permit(HEAP, 0);
        fail(&mut unprivileged("check"), 2, "Permission denied");
        permit(HEAP, 0o600);
        ["info", "map", "watch -c 1", "check"].into_iter().for_each(|words| _ = succeed(words));
        assert!(contents() == before);
    });
}
