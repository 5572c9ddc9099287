//! Who counts as alive. An owned block tells: recovery frees it exactly if its owner is dead.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;

use shm_alloc::{Error, Heap, Offset, Options};
use test_support::{Child, memory_scratch, skip};

use crate::books::{anonymous, assert_kept, assert_reclaimed, assert_whole, fill, free};
use crate::privilege::{become_user, child_can, enter_pid_namespace, mount, on_small_tmpfs};
use crate::processes::{idle, in_threads, owner, receive, resident, shared, until};

const SIZE: u64 = 16 << 20;
/// Ids that need no account.
const USERS: [u32; 2] = [60_001, 60_002];

fn open(path: &Path) -> Heap {
    Options::new().size(SIZE).mode(0o600).open(path).unwrap()
}

/// Runs `test` with a new heap's file, and the heap.
fn with_file(test: impl FnOnce(&Path, Heap)) {
    let folder = memory_scratch();
    let path = folder.path().join("heap");
    Child::isolated(|| test(&path, open(&path)));
}

/// Opens the heap for as long as the process lasts, and allocates an owned block.
fn open_and_own(path: &Path) -> Offset {
    Box::leak(Box::new(open(path))).allocate_owned(1000).unwrap()
}

/// Asserts that `child` keeps `block` while it runs or is stopped, and no longer.
#[track_caller]
fn assert_tied(heap: &Heap, (mut child, block): (Child, Offset)) {
    assert_kept(heap, block);
    child.stop();
    assert_kept(heap, block);
    child.kill();
    assert_reclaimed(heap, block);
}

/// Has a process open the heap, own a block and fork an heir, which owns one too if `heir_owns`.
/// Kills the process and runs `between`, then ends the heir. Returns both blocks.
fn outlive_parent(path: &Path, heir_owns: bool, between: impl FnOnce(Offset, Offset)) -> [Offset; 2] {
    let [heirs, over] = shared();
    // SAFETY: it takes no pointer. It makes the orphan this process's child.
    assert_eq!(unsafe { libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1) }, 0);
    let (mut parent, block) = resident(|| {
        let heap = Box::leak(Box::new(open(path)));
        let block = heap.allocate_owned(1000).unwrap();
        std::mem::forget(Child::fork(|| {
            // SAFETY: it takes no pointer. The wait below ends by itself if the test fails.
            unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, 0) };
            heirs.store(if heir_owns { heap.allocate_owned(64).unwrap().get() } else { 1 }, SeqCst);
            receive(over);
        }));
        block
    });
    let heirs = Offset::new(receive(heirs));
    parent.kill();
    between(block, heirs);
    over.store(1, SeqCst);
    let mut status = -1;
    // SAFETY: `status` is writable, and the heir is the only child left.
    assert!(unsafe { libc::wait(&raw mut status) } > 0 && status == 0);
    [block, heirs]
}

#[test]
fn a_child_dies_before_its_parent() {
    with_file(|_, heap| {
        let parents = heap.allocate_owned(1000).unwrap();
        assert_tied(&heap, owner(&heap));
        Child::isolated(|| assert_kept(&heap, parents));
    });
}

#[test]
fn a_child_that_detaches_leaves_its_parent_attached() {
    with_file(|path, heap| {
        let (parents, mut heap) = (heap.allocate_owned(1000).unwrap(), Some(heap));
        Child::isolated(|| drop(heap.take()));
        Child::isolated(|| assert_kept(&open(path), parents));
    });
}

#[test]
fn a_parent_dies_before_its_child() {
    with_file(|path, heap| {
        let [_, heirs] = outlive_parent(path, true, |parents, heirs| {
            assert_reclaimed(&heap, parents);
            assert_kept(&heap, heirs);
        });
        assert_reclaimed(&heap, heirs);
    });
}

#[test]
fn a_child_that_never_touches_the_heap_keeps_nobody_alive() {
    with_file(|path, heap| {
        outlive_parent(path, false, |parents, _| {
            assert_reclaimed(&heap, parents);
            assert_eq!(heap.stats().attached(), 1);
        });
    });
}

#[test]
fn a_zombie_is_dead() {
    with_file(|_, heap| {
        let (child, block) = owner(&heap);
        child.signal(libc::SIGKILL);
        until(|| heap.stats().attached() == 1);
        assert_reclaimed(&heap, block);
    });
}

#[test]
fn a_process_outlives_the_thread_that_attached() {
    with_file(|_, heap| {
        let [mail] = shared();
        let in_thread = || {
            in_threads(1, |_| mail.store(heap.allocate_owned(64).unwrap().get(), SeqCst));
            Offset::new(receive(mail))
        };
        assert_tied(&heap, resident(in_thread));
    });
}

#[test]
fn exec_ends_a_life() {
    with_file(|path, heap| {
        let [mail, go] = shared();
        let child = Child::fork(|| {
            mail.store(open_and_own(path).get(), SeqCst);
            receive(go);
            panic!("{}", Command::new("sleep").arg("100").exec());
        });
        let block = Offset::new(receive(mail));
        assert_kept(&heap, block);
        go.store(1, SeqCst);
        until(|| heap.stats().attached() == 1);
        assert_reclaimed(&heap, block);
        until(|| fs::read(format!("/proc/{}/comm", child.pid())).unwrap() == b"sleep\n");
    });
}

#[test]
fn a_reused_pid_revives_nobody() {
    with_file(|_, heap| {
        if !enter_pid_namespace() {
            return;
        }
        Child::isolated(|| {
            let (mut first, block) = owner(&heap);
            let (_witness, witnesses) = owner(&heap);
            first.kill();
            // This setting belongs to the pid namespace that was just made.
            if let Err(error) = fs::write("/proc/sys/kernel/ns_last_pid", (first.pid() - 1).to_string()) {
                return skip(&format!("cannot choose the next pid: {error}"));
            }
            let (second, seconds) = resident(|| heap.allocate_owned(1 << 20).unwrap());
            assert_eq!(second.pid(), first.pid());
            assert_reclaimed(&heap, block);
            assert_tied(&heap, (second, seconds));
            assert_kept(&heap, witnesses);
        });
    });
}

#[test]
fn equal_pids_in_separate_namespaces_are_told_apart() {
    with_file(|path, heap| {
        if !child_can(enter_pid_namespace) {
            return;
        }
        let outside = heap.allocate_owned(64).unwrap();
        let container = || {
            let [mail, over] = shared();
            let child = Child::fork(|| {
                assert!(enter_pid_namespace());
                let (mut first, block) = resident(|| {
                    assert_kept(&open(path), outside);
                    open_and_own(path)
                });
                mail.store(block.get(), SeqCst);
                receive(over);
                first.kill();
            });
            (child, Offset::new(receive(mail)), over)
        };
        let [(one, ones, over), (_other, others, _)] = [container(), container()];
        assert_eq!([ones, others].map(|block| heap.block_at(block).unwrap().owner), [Some(1); 2]);
        assert_kept(&heap, ones);
        over.store(1, SeqCst);
        one.join();
        assert_reclaimed(&heap, ones);
        assert_kept(&heap, others);
    });
}

#[test]
fn users_judge_each_other() {
    with_file(|path, heap| {
        if !child_can(|| become_user(USERS[0])) {
            return;
        }
        for (path, mode) in [(path, 0o666), (path.parent().unwrap(), 0o755)] {
            fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(mode)).unwrap();
        }
        let roots = heap.allocate_owned(64).unwrap();
        let (mut child, block) = resident(|| {
            assert!(become_user(USERS[0]));
            open_and_own(path)
        });
        let judge = |verdict: fn(&Heap, Offset)| {
            Child::isolated(|| {
                assert!(become_user(USERS[1]));
                verdict(&open(path), block);
                assert_kept(&open(path), roots);
            });
        };
        judge(assert_kept);
        child.kill();
        judge(assert_reclaimed);
    });
}

#[test]
fn a_child_that_drops_privileges_after_fork() {
    with_file(|path, heap| {
        if !child_can(|| become_user(USERS[0])) {
            return;
        }
        let parents = heap.allocate_owned(64).unwrap();
        let worker = resident(|| {
            assert!(become_user(USERS[0]) && fs::File::open(path).is_err());
            assert_kept(&heap, parents);
            heap.allocate_owned(1 << 20).unwrap()
        });
        assert_tied(&heap, worker);
    });
}

#[test]
fn without_proc_death_is_known_once_the_relatives_are_gone() {
    on_small_tmpfs(|folder| {
        let path = folder.join("heap");
        let heap = open(&path);
        if mount("tmpfs", Path::new("/proc"), "size=4k") {
            assert_tied(&heap, resident(|| open_and_own(&path)));
            let blocks = outlive_parent(&path, true, |parents, heirs| {
                assert_kept(&heap, parents);
                assert_kept(&heap, heirs);
            });
            blocks.into_iter().for_each(|block| assert_reclaimed(&heap, block));
        }
    });
}

/// As a daemon does. The numbers then go to another file, which the heap must leave alone.
fn close_descriptors(decoy: &Path) {
    for fd in 3..256 {
        // SAFETY: the caller is a child that uses none of its descriptors again.
        unsafe { libc::close(fd) };
    }
    (3..32).for_each(|_| std::mem::forget(fs::File::create(decoy).unwrap()));
}

/// Closes all descriptors before or after first using the heap.
fn assert_closing_is_harmless(path: &Path, heap: &Heap) {
    let (decoy, parents) = (path.with_file_name("decoy"), heap.allocate_owned(64).unwrap());
    for attached in [true, false] {
        let daemon = resident(|| {
            let early = attached.then(|| heap.allocate_owned(64).unwrap());
            close_descriptors(&decoy);
            let block = early.unwrap_or_else(|| heap.allocate_owned(64).unwrap());
            let blocks = fill(heap, 1 << 20).0;
            assert!(blocks.len() >= 8);
            blocks.into_iter().for_each(|block| free(heap, block));
            assert_kept(heap, parents);
            block
        });
        assert_tied(heap, daemon);
        assert_eq!(std::os::unix::fs::MetadataExt::blocks(&fs::metadata(&decoy).unwrap()), 0);
    }
}

#[test]
fn a_process_that_closes_all_its_descriptors() {
    with_file(|path, heap| assert_closing_is_harmless(path, &heap));
}

/// Runs `test` with a heap that is new, and with one that is copied up from the lower layer.
fn on_overlayfs(test: impl Fn(&Path, Heap)) {
    for is_copied_up in [false, true] {
        on_small_tmpfs(|folder| {
            let layers = ["lower", "upper", "work", "merged"].map(|name| folder.join(name));
            layers.iter().for_each(|path| fs::create_dir(path).unwrap());
            if is_copied_up {
                open(&layers[0].join("heap"));
            }
            let [lower, upper, work, _] = layers.each_ref().map(|path| path.display());
            let path = layers[3].join("heap");
            if mount("overlay", &layers[3], &format!("lowerdir={lower},upperdir={upper},workdir={work}")) {
                test(&path, open(&path));
            }
        });
    }
}

#[test]
fn a_daemon_on_overlayfs_outlives_its_descriptors_and_its_main_thread() {
    on_overlayfs(|path, heap| {
        let [block] = shared();
        let daemon = Child::fork(|| {
            let owned = open_and_own(path);
            std::thread::spawn(|| idle());
            // SAFETY: nothing uses the descriptors again, and only this thread ends.
            unsafe {
                (3..1024).for_each(|fd| _ = libc::close(fd));
                block.store(owned.get(), SeqCst);
                libc::syscall(libc::SYS_exit, 0);
            }
        });
        let owned = Offset::new(receive(block));
        until(|| fs::read_to_string(format!("/proc/{}/maps", daemon.pid())).unwrap_or_default().is_empty());
        assert_tied(&heap, (daemon, owned));
    });
}

#[test]
fn a_heap_on_overlayfs() {
    on_overlayfs(|path, heap| {
        assert_tied(&heap, owner(&heap));
        assert_tied(&heap, resident(|| open_and_own(path)));
        let [_, heirs] = outlive_parent(path, true, |parents, heirs| {
            assert_reclaimed(&heap, parents);
            assert_kept(&heap, heirs);
        });
        assert_reclaimed(&heap, heirs);
    });
}

#[test]
fn a_process_that_closes_all_its_descriptors_on_overlayfs() {
    on_overlayfs(|path, heap| assert_closing_is_harmless(path, &heap));
}

/// A child's copy of a descriptor keeps its lock, which must not pass for the parent's own hold.
#[test]
fn attaching_on_overlayfs_while_another_thread_forks() {
    on_overlayfs(|path, heap| {
        let mut children = Vec::new();
        let handles = std::thread::scope(|scope| {
            let attach = || (0..300).map(|_| Options::new().open(path).unwrap()).collect::<Vec<_>>();
            let attaching = scope.spawn(attach);
            while !attaching.is_finished() && children.len() < 1000 {
                children.push(Child::fork(|| idle()));
            }
            attaching.join().unwrap()
        });
        drop(children);
        assert_eq!(heap.stats().attached(), 1 + handles.len(), "the living count as dead");
    });
}

#[test]
fn nobody_is_alive_in_a_copy() {
    with_file(|path, heap| {
        let ((_child, owned), plain) = (owner(&heap), heap.allocate(64).unwrap());
        let copy = path.with_file_name("copy");
        fs::copy(path, &copy).unwrap();
        let copy = open(&copy);
        assert_eq!(copy.blocks().map(|block| block.offset).collect::<Vec<_>>(), [plain]);
        assert_eq!(copy.stats().processes.len(), 1);
        assert_kept(&heap, owned);
    });
}

/// The least that a heap has room for.
const RECORDS: usize = 2048;

#[test]
fn the_table_fills_with_the_living_and_then_with_the_dead() {
    with_file(|path, heap| {
        let [attached] = shared();
        let attach = || {
            heap.allocate_owned(100).unwrap();
            attached.fetch_add(1, SeqCst);
            idle()
        };
        let crowd: Vec<Child> = (1..RECORDS).map(|_| Child::fork(attach)).collect();
        until(|| attached.load(SeqCst) == RECORDS as u64 - 1);
        assert_eq!(heap.recover().unwrap().processes, 0);
        let stats = heap.stats();
        assert_eq!((stats.attached(), stats.live_blocks), (RECORDS, RECORDS as u64 - 1));
        Child::isolated(|| assert_eq!(heap.allocate(16), Err(Error::TooManyProcesses)));

        crowd.iter().for_each(|child| child.signal(libc::SIGKILL));
        drop(crowd);
        let stats = heap.stats();
        assert_eq!((stats.attached(), stats.processes.len()), (1, RECORDS));
        assert_tied(&heap, resident(|| open_and_own(path)));
        assert_whole(&heap);
    });
}

#[test]
fn endless_attaching_and_dying_exhausts_nothing() {
    Child::isolated(|| {
        let heap = anonymous(SIZE);
        // More lives than records or caches, and their blocks would fill the heap many times over.
        let cycles = |count: usize| {
            for _ in 0..count {
                Child::isolated(|| _ = [100, 1 << 16].map(|size| heap.allocate_owned(size).unwrap()));
            }
            heap.stats()
        };
        let (early, late) = (cycles(200), cycles(RECORDS));
        assert!(late.processes.len() <= 8, "{} records", late.processes.len());
        assert!(late.resident_bytes <= 2 * early.resident_bytes, "{early:?} {late:?}");
        heap.recover().unwrap();
        assert_whole(&heap);
    });
}
