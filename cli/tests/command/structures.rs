//! What the command shows of queues, topics and maps.

use serde_json::json;
use shm_alloc::{Map, Queue, ShmArc, ShmBox, Topic, WhenSlow};

use crate::rig::*;

#[test]
fn info_has_the_figures_of_each_structure() {
    scene(|| {
        let heap = open();
        Queue::find_or_create(&heap, "jobs", 8).unwrap().push(ShmBox::new(&heap, 1u8).unwrap()).unwrap();
        let topic = Topic::find_or_create(&heap, "news", 4).unwrap();
        let _subscription = topic.subscribe(WhenSlow::Wait).unwrap();
        (0..3u8).for_each(|n| topic.publish(&ShmArc::new(&heap, n).unwrap()).unwrap());
        let cache = Map::<u64>::find_or_create(&heap, "cache", Some(1024)).unwrap();
        (0..20u8).for_each(|n| cache.put([n], &1, None).unwrap());

        let (info, me) = (info(), std::process::id());
        assert_eq!(
            info["queues"],
            json!([{"name": "jobs", "name_hex": "6a6f6273", "messages": 1, "capacity": 8, "closed": false}])
        );
        assert_eq!(
            [&info["topics"][0]["slowest_pid"], &info["topics"][0]["slowest_lag"], &info["shared_values"]],
            [me, 3, 3]
        );
        assert_eq!(
            ["entries", "bytes", "max_bytes", "evictions"].map(|name| &info["maps"][0][name]),
            [14, 1022, 1024, 6]
        );
        let slowest = format!("news  topic, 3 published, 1 subscriber, slowest {me} is 3 behind");
        assert_has(
            &succeed("info"),
            &["jobs  queue, 1 of 8 messages", &slowest, "map, 14 keys in 1022 B of 1 KiB, 6 evictions"],
        );
        assert_has(
            &succeed("info --prometheus"),
            &["shm_alloc_map_evictions{heap=\"test.heap\",name=\"cache\"} 6\n"],
        );
    });
}

#[test]
fn each_listed_key_can_be_got_and_stays_text() {
    scene(|| {
        let heap = open();
        let map = Map::<str>::find_or_create(&heap, "map", None).unwrap();
        for key in [&b"plain"[..], b"\x1b[2J\n\0", br"a\x41", b"\xff"] {
            map.put(key, "line\n", None).unwrap();
        }
        let mut keys: Vec<_> = succeed("keys map").lines().map(str::to_owned).collect();
        keys.sort();
        assert_eq!(keys, [r"\x1b[2J\x0a\x00", r"\xff", r"a\\x41", "plain"]);
        keys.iter().for_each(|key| assert_eq!(succeed(&format!("get map {key}")), "line\\x0a\n"));
        assert_eq!(
            (succeed("get --raw test.heap map plain"), succeed("keys test.heap map").lines().count()),
            ("line\n".into(), 4)
        );
        fail(&mut command("get map none"), 2, "no key none");
        fail(&mut command("keys none"), 2, "no map called none");
        fail(&mut command("keys none.heap map"), 2, "no such heap");
    });
}
