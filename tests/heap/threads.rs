//! What a thread takes when it starts and leaves when it ends: its cache and its last error.

use std::collections::HashSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Barrier, Mutex};

use shm_alloc::ffi::report_error_text;
use shm_alloc::{Heap, shm_last_error};
use test_support::{Child, Program, installed, memory_scratch};

use crate::support::{GIB, Jitter, MIB, Stacks, anonymous, assert_empty, on_file, run_silently};

/// Pairs of calls after which a thread has a cache.
const WARM: usize = 16;

/// How many thread caches have ever been in use at once, by the header's count in docs/format.md.
fn caches(heap: &Heap) -> u64 {
    const POSITION: usize = 208;
    // SAFETY: an aligned word of the header, which is only accessed atomically.
    unsafe { heap.mapping().cast::<AtomicU64>().byte_add(POSITION).as_ref() }.load(Relaxed)
}

/// Allocates and frees `count` times, and checks that nobody else got the block.
fn pairs(heap: &Heap, count: usize) {
    for _ in 0..count {
        let block = heap.allocate(64).unwrap();
        let (word, me) = (heap.pointer(block).cast::<usize>(), (&raw const block).addr());
        // SAFETY: the block is live and this thread's, until its last use here.
        unsafe {
            word.write_volatile(me);
            assert_eq!(word.read_volatile(), me);
            heap.free(block).unwrap();
        }
    }
}

#[test]
fn short_threads_take_no_cache() {
    let (heap, mut stack) = (anonymous(64 * MIB), Stacks::<1>::new(100));
    for place in (0..100).chain([0; 100]) {
        stack.run(place, || pairs(&heap, WARM - 1));
    }
    assert_eq!(caches(&heap), 0);
    stack.run(0, || pairs(&heap, WARM));
    assert_eq!(caches(&heap), 1);
}

#[test]
fn threads_that_come_and_go_pass_their_caches_on() {
    const AT_ONCE: usize = 4;
    // Alone, since another test's thread could take a slot in which a cache was left.
    Child::isolated(|| {
        let heaps = [anonymous(256 * MIB), anonymous(256 * MIB)];
        let mut stacks = Stacks::<AT_ONCE>::new(100);
        for wave in 0..100 {
            stacks.run(wave, || {
                let _jitter = Jitter::start();
                heaps.iter().for_each(|heap| pairs(heap, 50 * WARM));
            });
        }
        for heap in &heaps {
            // A thread that is adopting for one heap hides that slot's cache of the other for a moment.
            assert!((1..2 * AT_ONCE as u64).contains(&caches(heap)), "{} caches", caches(heap));
            assert_empty(heap);
        }
    });
}

#[test]
fn each_of_many_live_threads_has_one_cache() {
    const THREADS: usize = 500;
    let (heap, barrier) = (anonymous(4 * GIB), Barrier::new(THREADS));
    std::thread::scope(|scope| {
        for index in 0..THREADS {
            let work = || {
                for _ in 0..2 {
                    pairs(&heap, 10 * WARM);
                    barrier.wait();
                }
            };
            // Uneven stacks, so that some thread pointers collide.
            let stack_size = (64 + index * index % 61 * 4) << 10;
            std::thread::Builder::new().stack_size(stack_size).spawn_scoped(scope, work).unwrap();
        }
    });
    assert_eq!(caches(&heap), THREADS as u64);
    assert_empty(&heap);
}

#[test]
fn the_last_error_is_right_after_more_threads_than_there_are_slots() {
    const AT_ONCE: usize = 40;
    const WAVES: usize = 500;
    let (mut stacks, pointers) = (Stacks::<AT_ONCE>::new(WAVES), Mutex::new(HashSet::new()));
    for wave in 0..WAVES {
        stacks.run(wave, || {
            // SAFETY: it takes no arguments.
            let pointer = unsafe { libc::pthread_self() } as usize;
            pointers.lock().unwrap().insert(pointer);
            assert_eq!(shm_last_error(), "");
            report_error_text(libc::EINVAL, &pointer.to_string());
            assert_eq!(shm_last_error(), pointer.to_string());
        });
    }
    assert_eq!(pointers.into_inner().unwrap().len(), AT_ONCE * WAVES);
}

#[test]
fn a_long_error_keeps_its_ends_and_whole_characters() {
    for padding in 0..3 {
        let text = format!("/start\0{}{}: the cause", "x".repeat(padding), "\u{20ac}".repeat(500));
        report_error_text(libc::EINVAL, &text);
        let kept = shm_last_error();
        assert!(
            kept.starts_with("/start") && kept.ends_with(": the cause") && kept.contains("..."),
            "{kept}"
        );
        assert!(kept.len() > 240 && !kept.contains(char::REPLACEMENT_CHARACTER), "{kept}");
    }
}

#[test]
fn a_text_stays_whole_when_a_handler_fails_in_the_middle_of_it() {
    static SIGNALS: AtomicU64 = AtomicU64::new(0);
    const THEIRS: &str = "the handler's text, which is the shorter one";
    extern "C" fn fail(_: i32) {
        report_error_text(libc::EDOM, THEIRS);
        SIGNALS.fetch_add(1, Relaxed);
    }
    Child::isolated(|| {
        let (ours, _timer) = ("x".repeat(250), Jitter::start());
        // SAFETY: the handler makes only a call that is safe there.
        unsafe { libc::signal(libc::SIGURG, fail as extern "C" fn(i32) as libc::sighandler_t) };
        while SIGNALS.load(Relaxed) < 2000 {
            report_error_text(libc::EDOM, &ours);
            let before = SIGNALS.load(Relaxed);
            let text = shm_last_error();
            // A text is valid only until the next failure.
            assert!(text == ours || text == THEIRS || SIGNALS.load(Relaxed) != before, "{text}");
        }
    });
}

fn passes(case: &str) {
    let prefix = installed("shm_alloc");
    let include = format!("-I{}", prefix.join("include").display());
    let program = Program::build("tests/heap/c/threads.c", &[], &[&include, "-rdynamic", "-ldl"]);
    let folder = memory_scratch();
    let library = prefix.join("lib/libshm_alloc.so");
    run_silently(on_file(&program, folder.path().join("heap")).env("SHM_SIZE", "64M").arg(library).arg(case));
}

#[test]
fn threads_may_end_after_the_library_is_unloaded() {
    passes("unload");
}

#[test]
fn a_process_that_has_used_up_the_first_keys_needs_no_private_memory() {
    passes("late");
}

#[test]
fn the_programs_destructors_can_use_the_heap_and_the_last_error() {
    passes("destructors");
}

#[test]
fn a_childs_thread_gets_nothing_from_the_parents_thread_that_had_its_stack() {
    passes("fork");
}

#[test]
fn only_a_process_with_one_thread_registers_for_fences() {
    passes("register");
}
