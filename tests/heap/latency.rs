//! Prefaulting, locking, huge pages and core dumps.

use std::os::unix::process::ExitStatusExt;

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Resource, getrlimit};
use shm_alloc::{Heap, OpenError, Options};
use test_support::{Child, memory_scratch, scratch, skip};

use crate::support::kernel::{
    drop_privileges, file_bytes, forgo_core_dump, lacks_memory_for, limit, page_size, smaps, smaps_bytes,
};
use crate::support::{Board, Churn, MIB, Stamped, VACANT, anonymous, assert_empty, sized};

/// From now on, any system call but exiting and counting faults ends this process with `SIGSYS`.
fn forbid_system_calls() {
    let step = |code: u32, k: u32, jt: u8| libc::sock_filter { code: code as u16, jt, jf: 0, k };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, libc::SYS_exit_group as u32, 2),
        step(libc::BPF_JMP | libc::BPF_JEQ, libc::SYS_getrusage as u32, 1),
        step(libc::BPF_RET, libc::SECCOMP_RET_KILL_PROCESS, 0),
        step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: the filter outlives the call, which copies it.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const filter), 0);
    }
}

fn faults() -> u64 {
    // SAFETY: all zeros is a valid `rusage`, which the call fills.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &raw mut usage);
        (usage.ru_minflt + usage.ru_majflt) as u64
    }
}

#[inline(never)]
fn count_faults_at_work(heap: &Heap) -> u64 {
    let before = faults();
    Churn::new(heap, 1, MIB / 4).run(3000).finish();
    let block = heap.allocate_owned(100).unwrap();
    // SAFETY: this function is the block's only user.
    Stamped::stamp(heap, unsafe { heap.reallocate(block, 4 * MIB) }.unwrap(), 4 * MIB, 1).free(heap);
    faults() - before
}

/// The faults of a workload on a new heap, or `None` if it made a system call.
fn cost_of(open: impl Fn(&mut Options) -> Result<Heap, OpenError>) -> Option<u64> {
    let board = Board::new(1);
    let mut child = Child::fork(|| {
        forgo_core_dump();
        // A rehearsal takes the faults of the code and the stack.
        count_faults_at_work(&open(&mut sized(32 * MIB)).unwrap());
        let heap = open(&mut sized(32 * MIB)).unwrap();
        forbid_system_calls();
        board.set(0, count_faults_at_work(&heap));
        std::mem::forget(heap);
    });
    let status = child.wait();
    assert!(status.success() || status.signal() == Some(libc::SIGSYS), "{status}");
    status.success().then(|| board.get(0))
}

#[test]
fn after_prefault_no_call_enters_the_kernel() {
    assert_eq!(cost_of(|options| options.anonymous()), None);
    assert!(cost_of(|options| options.private()).is_none_or(|faults| faults > 0));
    assert_eq!(cost_of(|options| options.prefault(true).anonymous()), Some(0));
    assert_eq!(cost_of(|options| options.prefault(true).private()), Some(0));
    // An existing heap, of which others have used a part.
    let used = |options: &mut Options| {
        let first = options.anonymous()?;
        Churn::new(&first, 2, MIB / 4).run(100).finish();
        first.trim()?;
        options.prefault(true).open_fd(first.fd().unwrap())
    };
    assert_eq!(cost_of(used), Some(0));
}

#[test]
fn nobody_trims_a_heap_while_it_is_prefaulted() {
    Child::isolated(|| {
        let plain = anonymous(32 * MIB);
        let block = Stamped::allocate(&plain, MIB, 7).unwrap();
        let prefaulted = Options::new().prefault(true).open_fd(plain.fd().unwrap()).unwrap();
        block.free(&prefaulted);
        let full = file_bytes(&plain);
        assert!(full >= 32 * MIB);
        assert_eq!((plain.trim(), prefaulted.trim(), file_bytes(&plain)), (Ok(0), Ok(0), full));
        drop(prefaulted);
        plain.trim().unwrap();
        assert!(file_bytes(&plain) < 4 * MIB, "{}", file_bytes(&plain));
        assert_empty(&plain);
    });
}

#[test]
fn prefaulting_more_than_the_machine_has_fails_cleanly() {
    if !lacks_memory_for(1 << 40) {
        return;
    }
    for result in [sized(1 << 40).prefault(true).anonymous(), sized(1 << 40).prefault(true).private()] {
        assert_eq!(result.unwrap_err().errno(), libc::ENOMEM);
    }
}

#[test]
fn locking_takes_effect() {
    if getrlimit(Resource::Memlock).current.is_some_and(|bytes| bytes < 6 * MIB as u64) {
        return skip("RLIMIT_MEMLOCK is below 6 MiB");
    }
    Child::isolated(|| {
        let heap = sized(2 * MIB).lock(true).anonymous().unwrap();
        assert!(smaps_bytes(&heap, "Locked") >= heap.stats().free_bytes as usize);
        assert_eq!(smaps_bytes(&anonymous(2 * MIB), "Locked"), 0);
    });
}

#[test]
fn locking_beyond_the_limit_names_it() {
    Child::isolated(|| {
        limit(Resource::Memlock, 0);
        if !drop_privileges() {
            return skip("root cannot become an ordinary user here");
        }
        let error = sized(2 * MIB).lock(true).anonymous().unwrap_err();
        assert!(error.to_string().contains("RLIMIT_MEMLOCK"), "{error}");
    });
}

#[test]
fn huge_pages_take_effect_or_say_why_not() {
    Child::isolated(|| {
        let (folders, mut options) = ([memory_scratch(), scratch()], sized(32 * MIB));
        options.huge_pages(true);
        let files = folders.iter().map(|folder| options.open(folder.path().join("heap")));
        for result in [options.private(), options.anonymous()].into_iter().chain(files) {
            match result {
                Ok(heap) => {
                    let fields = ["AnonHugePages", "ShmemPmdMapped", "FilePmdMapped"];
                    assert!(fields.iter().map(|field| smaps_bytes(&heap, field)).sum::<usize>() >= 30 * MIB);
                    Churn::new(&heap, 1, MIB / 4).run(200).finish();
                    assert_empty(&heap);
                }
                Err(OpenError::HugePages { reason, .. }) => assert!(reason.contains("kernel"), "{reason}"),
                Err(error) => panic!("{error}"),
            }
        }
        for mut unfit in
            [options.clone().size(MIB as u64).clone(), options.address(VACANT + page_size()).clone()]
        {
            let error = unfit.huge_pages(true).anonymous().unwrap_err();
            assert!(error.errno() == libc::ENOTSUP && error.to_string().contains("16 MiB"), "{error}");
        }
    });
}

#[test]
fn a_file_on_hugetlbfs_is_refused_by_name() {
    let Ok(file) = memfd_create("huge", MemfdFlags::HUGETLB | MemfdFlags::CLOEXEC) else {
        return skip("this kernel has no hugetlbfs");
    };
    let error = sized(32 * MIB).open_fd(&file).unwrap_err();
    assert!(error.errno() == libc::ENOTSUP && error.to_string().contains("hugetlbfs"), "{error}");
    assert_eq!(rustix::fs::fstat(&file).unwrap().st_size, 0);
}

/// Locked pages resist trimming, which must not then take them for zero.
#[test]
fn a_heap_works_under_mlockall() {
    for (on_fault, private) in [(0, false), (0, true), (libc::MCL_ONFAULT, false), (libc::MCL_ONFAULT, true)]
    {
        Child::isolated(|| {
            // SAFETY: it takes no pointer.
            let locked = unsafe { libc::mlockall(libc::MCL_FUTURE | on_fault) } == 0;
            let heap = match if private { sized(32 * MIB).private() } else { sized(32 * MIB).anonymous() } {
                Err(error) if error.errno() == libc::EAGAIN => return skip("RLIMIT_MEMLOCK is too low"),
                _ if !locked => return skip("mlockall is refused"),
                result => result.unwrap(),
            };
            assert_eq!(smaps_bytes(&heap, "Rss") < 4 * MIB, on_fault != 0);
            Stamped::allocate(&heap, 8 * MIB, 7).unwrap().free(&heap);
            heap.trim().unwrap();
            let block = heap.allocate_zeroed(8 * MIB).unwrap();
            // SAFETY: a live block of that size, which nothing else uses.
            unsafe {
                assert!(
                    std::slice::from_raw_parts(heap.pointer(block), 8 * MIB).iter().all(|&byte| byte == 0)
                );
                heap.free(block).unwrap();
            }
            assert_empty(&heap);
        });
    }
}

#[test]
fn a_heap_can_stay_out_of_core_dumps() {
    for exclude in [false, true] {
        let heap = sized(MIB).exclude_from_dumps(exclude).anonymous().unwrap();
        assert_eq!(smaps(&heap, "VmFlags").split(' ').any(|flag| flag == "dd"), exclude);
    }
}
