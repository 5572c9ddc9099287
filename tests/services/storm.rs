//! Workers that use every structure at once, in a heap that keeps running short, and die at random.
//!
//! `STORM_KILLS` and `STORM_SEED` change the number of kills and the seed.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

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
}
shm_alloc::fingerprint!(Shared { cells, pair, steps });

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
            match rng.u32(..24) {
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
        shared.steps.fetch_add(1, Relaxed);
    }
}

/// Has a timer of the kernel kill this process, wherever it then is.
fn die_in(microseconds: i64) {
    let times = [libc::timeval { tv_sec: 0, tv_usec: 0 }, libc::timeval { tv_sec: 0, tv_usec: microseconds }];
    // SAFETY: the call reads the two times. SIGALRM has its default action, which ends the process.
    unsafe { libc::syscall(libc::SYS_setitimer, libc::ITIMER_REAL, &times, 0) };
}

fn round(rng: &mut Rng, kills: u64) {
    let fit = if rng.bool() { Fit::Tight } else { Fit::Pow2 };
    let heap = Options::new().size(8 << 20).fit(fit).anonymous().unwrap();
    let shared = heap.find_or_create("shared", Shared::default).unwrap();
    <Queue>::find_or_create(&heap, "queue", 5).and(<Topic>::find_or_create(&heap, "topic", 3)).unwrap();
    let budget = [1 << 20, 1 << 40][rng.usize(..2)];
    let cache = <Map>::find_or_create(&heap, "cache", Some(budget)).unwrap();
    let is_over = ShmBox::new(&heap, AtomicU64::new(0)).unwrap();
    let survivor = Child::fork(|| work(&heap, rng.fork(), || is_over.load(Relaxed) == 0));
    let mut victims = VecDeque::new();
    for kill in 0..kills {
        let (own, life) = (rng.fork(), rng.i64(100..4000));
        victims.push_back(Child::fork(|| (die_in(life), work(&heap, own, || true)).1));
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
