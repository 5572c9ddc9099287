//! Workers that use every structure at once, and die at random. Both fits share the heap, threads come and go, and a
//! survivor keeps plain blocks too. Most rounds run short of memory all the time. The others have several times the
//! room that living workers can use, so a refusal there is false.
//!
//! `STORM_KILLS` and `STORM_SEED` change the number of kills and the seed.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shm_alloc::ffi::{self, Message};
use shm_alloc::{
    Error, Fit, Heap, Map, Options, Queue, ShmArc, ShmBox, ShmCell, ShmMutex, ShmMutexGuard, Topic, WhenSlow,
};
use test_support::{Child, Rng};

use crate::{eventually, live_blocks};

#[derive(Default)]
#[repr(C)]
struct Shared {
    cells: [ShmCell<[u8]>; 3],
    /// Both are equal unless a holder died.
    pair: ShmMutex<[u64; 2]>,
    steps: AtomicU64,
    refusals: AtomicU64,
}
shm_alloc::fingerprint!(Shared { cells, pair, steps, refusals });

/// Each byte follows from the length, so memory that was used again shows.
fn stamp(len: usize) -> u8 {
    (len % 251) as u8 + 1
}

#[track_caller]
fn verify(bytes: &[u8]) {
    assert!(
        bytes.iter().step_by(61).chain(bytes.last()).all(|&byte| byte == stamp(bytes.len())),
        "a value has changed"
    );
}

fn new_box<'h>(heap: &'h Heap, rng: &mut Rng) -> Result<ShmBox<'h, [u8]>, Error> {
    let most = [100, 100, 6000, 6000, 300_000][rng.usize(..5)];
    let len = rng.usize(..most);
    ShmBox::from_fn(heap, len, |_| stamp(len))
}

fn new_value<'h>(heap: &'h Heap, rng: &mut Rng) -> Result<ShmArc<'h, [u8]>, Error> {
    let boxed = new_box(heap, rng)?;
    if rng.bool() { ShmArc::from_slice(heap, &boxed) } else { ShmArc::from_box(boxed) }
}

fn work(heap: &Heap, mut rng: Rng, keeps_going: impl Fn() -> bool) {
    let shared = heap.find::<Shared>("shared").unwrap();
    let (queue, topic) = (<Queue>::find(heap, "queue").unwrap(), <Topic>::find(heap, "topic").unwrap());
    let cache = <Map>::find(heap, "cache").unwrap();
    let (mut held, mut subscription) = (VecDeque::<ShmArc<[u8]>>::new(), None);
    while keeps_going() {
        let cell = &shared.cells[rng.usize(..3)];
        let mut step = || -> Result<(), Error> {
            let key = rng.u16(..3000).to_ne_bytes();
            let ttl = rng.bool().then(|| Duration::from_millis(rng.u64(..50)));
            match rng.u32(..26) {
                0 | 1 => held.push_back(new_value(heap, &mut rng)?),
                2 => held.extend(cell.load(heap)?),
                3 => cell.store(heap, held.back())?,
                4 => held.extend(cell.swap(heap, held.front())?),
                5 => _ = cell.compare_and_swap(heap, cell.load(heap)?.as_ref(), held.back())?,
                6 => held.extend(held.front().map(ShmArc::try_clone).transpose()?),
                7 => queue.try_send(new_box(heap, &mut rng)?)?,
                8 => verify(&queue.try_recv()?),
                9 => topic.try_publish(held.back().ok_or(Error::Empty)?)?,
                10 | 11 => match &subscription {
                    Some(subscription) if rng.u32(..50) != 0 => {
                        held.push_back(shm_alloc::Subscription::try_recv(subscription)?)
                    }
                    _ => {
                        let when_slow = if rng.bool() { WhenSlow::Wait } else { WhenSlow::DropOldest };
                        subscription = Some(topic.subscribe_from_last(when_slow)?);
                    }
                },
                12 => {
                    let mut pair = shared.pair.try_lock(heap)?;
                    assert!(pair[0] == pair[1] || ShmMutexGuard::holder_died(&pair));
                    let next = pair[0] + 1;
                    pair.iter_mut().for_each(|half| *std::hint::black_box(half) = next);
                }
                13..18 => cache.put(key, &[stamp(40); 40], ttl)?,
                18 => cache.put_shared(key, held.back().ok_or(Error::Empty)?, ttl)?,
                19 => _ = cache.put_if_absent(key, &new_box(heap, &mut rng)?, ttl)?,
                20 | 21 => cache.get_ref(key)?.iter().for_each(|value| verify(value)),
                22 => _ = cache.remove(key)?,
                23 => {
                    let parts = [new_value(heap, &mut rng)?, new_value(heap, &mut rng)?];
                    ffi::send_shared(
                        &queue,
                        &ffi::bundle(heap, &[stamp(9); 9], &parts)?,
                        Some(Duration::ZERO),
                    )?
                }
                24 => match ffi::recv_any(&queue, Some(Duration::ZERO))? {
                    Message::Boxed(bytes) => verify(&bytes),
                    Message::Shared(whole) => held.extend(ffi::bundle_parts(&whole)?.unwrap()),
                },
                _ if rng.u32(..300) == 0 => _ = heap.trim()?,
                _ => {}
            }
            Ok(())
        };
        let result = step();
        assert!(
            matches!(result, Ok(()) | Err(Error::Full | Error::Empty | Error::Locked | Error::OutOfMemory)),
            "{result:?}"
        );
        while held.len() > 10 || result == Err(Error::OutOfMemory) && !held.is_empty() {
            verify(&held.remove(rng.usize(..held.len())).unwrap());
        }
        shared.refusals.fetch_add(u64::from(result == Err(Error::OutOfMemory)), Relaxed);
        shared.steps.fetch_add(1, Relaxed);
    }
}

/// Works in one short thread after the other, and in between replaces a plain block.
fn survive(heap: &Heap, mut rng: Rng, keeps_going: impl Fn() -> bool) {
    let mut plain = VecDeque::new();
    while keeps_going() || !plain.is_empty() {
        if keeps_going() {
            let (own, steps) = (rng.fork(), AtomicU64::new(rng.u64(..400)));
            std::thread::scope(|scope| {
                _ = scope.spawn(|| work(heap, own, || steps.fetch_add(1, Relaxed) < 400))
            });
            let boxed = new_box(heap, &mut rng).ok();
            plain.extend(boxed.map(|boxed| (boxed.len(), ShmBox::into_offset(boxed).offset())));
        }
        if let Some((len, block)) = (plain.len() > 8 || !keeps_going()).then(|| plain.pop_front()).flatten() {
            // SAFETY: a plain block of that length, which only this process knows.
            unsafe {
                verify(std::slice::from_raw_parts(heap.pointer(block), len));
                heap.free(block).unwrap();
            }
        }
    }
}

/// With no call to `recover` first, requests must get every block that nothing leads to.
fn fill_and_empty(heap: &Heap) {
    let sizes = (4..=20).rev().map(|order| 1 << order);
    let blocks = Vec::from_iter(
        sizes.flat_map(|size| std::iter::from_fn(move || heap.allocate_aligned(size, size).ok())),
    );
    let full = heap.stats();
    heap.recover().unwrap();
    assert_eq!((full.largest_free_block, full.longest_free_run, full.lost_bytes), (0, 0, 0));
    assert_eq!(heap.stats().live_bytes, full.live_bytes);
    // SAFETY: nothing uses the blocks.
    blocks.into_iter().for_each(|block| unsafe { heap.free(block) }.unwrap());
}

/// Has a timer of the kernel kill this process, wherever it then is.
fn die_in(microseconds: i64) {
    let times = [libc::timeval { tv_sec: 0, tv_usec: 0 }, libc::timeval { tv_sec: 0, tv_usec: microseconds }];
    // SAFETY: the call reads the two times. SIGALRM has its default action, which ends the process.
    unsafe { libc::syscall(libc::SYS_setitimer, libc::ITIMER_REAL, &times, 0) };
}

fn round(rng: &mut Rng, kills: u64) {
    let is_roomy = rng.u32(..3) == 0;
    let heap = Options::new().size(if is_roomy { 32 << 20 } else { 8 << 20 }).anonymous().unwrap();
    let tight = Options::new().fit(Fit::Tight).open_fd(heap.fd().unwrap()).unwrap();
    let fits = [&heap, &tight];
    let shared = heap.find_or_create("shared", Shared::default).unwrap();
    <Queue>::find_or_create(&heap, "queue", 5).and(<Topic>::find_or_create(&heap, "topic", 3)).unwrap();
    let budget = if is_roomy || rng.bool() { 1 << 20 } else { 1 << 40 };
    let cache = <Map>::find_or_create(&heap, "cache", Some(budget)).unwrap();
    let is_over = ShmBox::new(&heap, AtomicU64::new(0)).unwrap();
    let survivor = Child::fork(|| survive(fits[rng.usize(..2)], rng.fork(), || is_over.load(Relaxed) == 0));
    let mut victims = VecDeque::new();
    for kill in 0..kills {
        let (fit, own, life) = (fits[rng.usize(..2)], rng.fork(), rng.i64(100..4000));
        victims.push_back(Child::fork(|| (die_in(life), work(fit, own, || true)).1));
        if kill % 16 == 0 {
            heap.check().unwrap();
        }
        while victims.len() > 2 || kill + 1 == kills && !victims.is_empty() {
            let status = victims.pop_front().unwrap().wait();
            assert_eq!(
                std::os::unix::process::ExitStatusExt::signal(&status),
                Some(libc::SIGALRM),
                "{status}"
            );
        }
    }
    eventually(|| shared.steps.load(Relaxed) > 1000);
    is_over.store(1, Relaxed);
    survivor.join();
    assert!(!is_roomy || shared.refusals.load(Relaxed) == 0, "a false refusal");
    fill_and_empty(&heap);
    shared
        .cells
        .iter()
        .for_each(|cell| cell.swap(&heap, None).unwrap().iter().for_each(|value| verify(value)));
    // Then nothing that is left can expire.
    std::thread::sleep(Duration::from_millis(50));
    cache.put("", &[], None).unwrap();
    let charges: Vec<u64> = cache
        .iter()
        .map(Result::unwrap)
        .map(|(key, value)| (verify(&value), key.len() + value.len() + 64).1 as u64)
        .collect();
    assert_eq!((cache.count(), cache.bytes()), (Ok(charges.len()), charges.iter().sum()));
    assert!(cache.bytes() <= budget);
    // SAFETY: nobody uses them any more.
    unsafe {
        <Queue>::destroy(&heap, "queue")
            .and(<Topic>::destroy(&heap, "topic"))
            .and(<Map>::destroy(&heap, "cache"))
    }
    .unwrap();
    assert_eq!((live_blocks(&heap), heap.stats().lost_bytes), (2, 0));
}

fn storm(kills: u64) {
    let setting = |name, default| std::env::var(name).map_or(default, |text: String| text.parse().unwrap());
    let (kills, mut rng) = (setting("STORM_KILLS", kills), Rng::with_seed(setting("STORM_SEED", 1)));
    for _ in 0..kills.div_ceil(100) {
        let mut own = rng.fork();
        Child::isolated(|| round(&mut own, 100));
    }
}

#[test]
fn every_structure_in_a_short_storm() {
    storm(1000);
}

#[test]
#[ignore = "long"]
fn every_structure_in_a_long_storm() {
    storm(20_000);
}
