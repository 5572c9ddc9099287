//! `grow`. The library's tests have the kills, the full file system and each kind of block.

use crate::rig::{
    HEAP, assert_has, command, contents, damaged_heap, fail, info, open, owner, scene, succeed,
};

#[test]
fn a_full_heap_has_room_again_and_keeps_its_blocks() {
    scene(|| {
        let heap = open();
        let blocks: Vec<_> = std::iter::from_fn(|| heap.allocate(1 << 16).ok()).collect();
        heap.set_root("last", blocks[blocks.len() - 1]).unwrap();
        drop(heap);
        assert_has(&succeed(&format!("grow {HEAP} 40M")), &[HEAP, "40"]);
        assert_eq!(info()["capacity"], 40 << 20);
        succeed("check");
        let heap = open();
        assert_eq!(heap.root("last"), Ok(blocks.last().copied()));
        assert_eq!(heap.blocks().count(), blocks.len());
        assert_eq!(std::iter::from_fn(|| heap.allocate(1 << 16).ok()).count(), 24 * 16);
    });
}

#[test]
fn each_refusal_says_why_and_changes_nothing() {
    scene(|| {
        let grow = |size: &str| command(&format!("grow {HEAP} {size}"));
        fail(&mut grow("32M"), 2, "no such heap");
        let mut user = owner(1);
        let before = contents();
        fail(&mut grow("32M"), 2, "in use by a running process; stop the processes");
        user.kill();
        fail(&mut grow("8M"), 2, "cannot shrink");
        fail(&mut grow("2T"), 2, "at most 1 TiB");
        fail(&mut grow("large"), 2, "invalid size");
        std::fs::hard_link(HEAP, "twin").unwrap();
        fail(&mut grow("32M"), 2, "hard links");
        std::fs::remove_file("twin").unwrap();
        succeed(&format!("grow {HEAP} 16M"));
        assert!(contents() == before);

        damaged_heap();
        fail(&mut grow("32M"), 1, "damaged");
        assert_eq!(std::fs::read_dir(".").unwrap().count(), 1);
    });
}
