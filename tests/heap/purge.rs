//! Free pages that go back to the system by themselves.

use std::time::{Duration, Instant};

use shm_alloc::settings::parse_delay;
use shm_alloc::{Heap, Offset, Options};
use test_support::{Child, Program, installed, memory_scratch};

use crate::support::{MIB, on_file, run_silently, sized};

const SOON: Option<Duration> = Some(Duration::from_millis(20));

fn resident(heap: &Heap) -> usize {
    heap.areas().map(|area| area.resident_bytes as usize).sum()
}

fn threads() -> usize {
    std::fs::read_dir("/proc/self/task").unwrap().count()
}

#[track_caller]
fn wait_until(done: impl Fn() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(60), "it never happened");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Allocates 16 MiB, and frees all but the block that it returns, which is full of sevens.
fn burst(heap: &Heap) -> Offset {
    let blocks: Vec<Offset> = (0..4096).map(|_| heap.allocate(4096).unwrap()).collect();
    assert!(resident(heap) >= 16 * MIB);
    // SAFETY: the blocks are live, that long, and not used once they are freed.
    unsafe {
        heap.pointer(blocks[0]).write_bytes(7, 4096);
        blocks[1..].iter().for_each(|&block| heap.free(block).unwrap());
    }
    blocks[0]
}

#[test]
fn a_heap_that_has_moved_returns_free_pages_and_keeps_live_ones() {
    // Alone, since the children of other tests would inherit its thread.
    Child::isolated(|| {
        for open in [Options::anonymous, Options::private] {
            let heap = Box::new(open(sized(64 * MIB).purge_delay(SOON)).unwrap());
            let kept = burst(&heap);
            wait_until(|| resident(&heap) <= MIB / 4);
            // SAFETY: the block is live and that long.
            assert_eq!(unsafe { std::slice::from_raw_parts(heap.pointer(kept), 4096) }, [7; 4096]);
            heap.check().unwrap();
        }
    });
}

#[test]
fn pages_stay_for_the_delay_and_without_one() {
    Child::isolated(|| {
        let heap = sized(64 * MIB).anonymous().unwrap();
        assert_eq!(threads(), 1);
        burst(&heap);
        for delay in [Duration::from_secs(3600), Duration::MAX] {
            heap.set_purge_delay(Some(delay)).unwrap();
            std::thread::sleep(Duration::from_millis(100));
            assert!(resident(&heap) >= 16 * MIB);
        }
        heap.set_purge_delay(SOON).unwrap();
        wait_until(|| resident(&heap) <= MIB && threads() == 2);
        heap.set_purge_delay(None).unwrap();
        wait_until(|| threads() == 1);
    });
}

#[test]
fn a_prefaulted_heap_keeps_its_pages_and_a_reader_has_no_thread() {
    Child::isolated(|| {
        let pinned = sized(32 * MIB).prefault(true).purge_delay(SOON).anonymous().unwrap();
        let open =
            |read_only| Options::new().purge_delay(SOON).read_only(read_only).open_fd(pinned.fd().unwrap());
        let reader = open(true).unwrap();
        assert_eq!(threads(), 1);
        let (other, before) = (open(false).unwrap(), pinned.stats().resident_bytes);
        burst(&other);
        std::thread::sleep(Duration::from_millis(200));
        assert_eq!(pinned.stats().resident_bytes, before);
        drop((pinned, reader));
        wait_until(|| resident(&other) <= MIB);
    });
}

#[test]
fn the_thread_keeps_out_of_a_hosts_way() {
    let prefix = installed("shm_alloc");
    let include = format!("-I{}", prefix.join("include").display());
    let program = Program::build("tests/heap/c/purge.c", &[], &[&include, "-ldl"]);
    // musl never unloads a library, and in 1.2.3 a forked child hangs after its main thread's `pthread_exit`.
    let of_glibc = ["dlclose", "pthread_exit"].into_iter().filter(|_| cfg!(target_env = "gnu"));
    for case in ["idle", "signals", "fork"].into_iter().chain(of_glibc) {
        let folder = memory_scratch();
        let mut command = on_file(&program, folder.path().join("heap"));
        run_silently(command.env("SHM_PURGE_DELAY", "20").arg(prefix.join("lib/libshm_alloc.so")).arg(case));
    }
}

#[test]
fn delays_are_read_as_people_type_them() {
    for text in
        ["1500", "1500ms", "1500 MS", "1.5s", "1_500", "1500.0", " 1500\r\n", "\"1500\"", "\u{feff}1500"]
    {
        assert_eq!(parse_delay("delay", text).unwrap(), Some(Duration::from_millis(1500)), "{text:?}");
    }
    assert_eq!(["off", "OFF", "-1"].map(|text| parse_delay("delay", text).unwrap()), [None; 3]);
    for text in ["", "soon", "-5", "1,500", "1.500", "0.5", "1m", "1 500", "18446744073709552s"] {
        let message = parse_delay("SHM_PURGE_DELAY", text).expect_err(text).to_string();
        assert!(message.contains("SHM_PURGE_DELAY") && message.contains(&format!("{text:?}")), "{message}");
    }
}
