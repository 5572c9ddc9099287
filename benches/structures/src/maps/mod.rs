//! The map: its speed, its hit rate as a cache, its memory, and its slowest put while it grows.

mod stores;

use std::collections::BTreeMap;
use std::time::Instant;

use shm_alloc::{Map, Options};
use stores::{Key, Native, Redis, Store};
use test_support::Rng;

use crate::native::Library;
use crate::report::{Plan, heading, time_threads};

const KEYS: u32 = 1_000_000;

fn key(number: u32) -> Key {
    u128::from(number).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835).to_le_bytes()
}

/// Numbers of keys. Skewed ones follow Zipf's law with the exponent 0.99, and the popular ones lie scattered.
fn draws(is_skewed: bool, count: usize) -> Vec<u32> {
    let weights = (1..=KEYS).map(|rank| if is_skewed { f64::from(rank).powf(-0.99) } else { 1.0 });
    let sums: Vec<f64> = weights.scan(0.0, |sum, weight| Some((*sum += weight, *sum).1)).collect();
    let (mut rng, mut numbers) = (Rng::with_seed(1), Vec::from_iter(0..KEYS));
    rng.shuffle(&mut numbers);
    let draw = |point: f64| numbers[sums.partition_point(|&sum| sum < point * sums[sums.len() - 1])];
    (0..count).map(|_| draw(rng.f64())).collect()
}

pub fn speed(plan: &Plan) {
    const CONTESTANTS: [&str; 5] = ["map", "papaya", "boost", "lmdb", "redis"];
    let heap = Options::new().anonymous().unwrap();
    let open = |contestant: usize| -> Option<Box<dyn Store + '_>> {
        Some(match contestant {
            0 => Box::new(<Map>::find_or_create(&heap, "map", None).unwrap()),
            1 => Box::new(papaya::HashMap::new()),
            2 => Box::new(Native::open(Library::build("boost_map.cpp", &["-std=c++17"])?)),
            3 => Box::new(Native::open(Library::build("lmdb.c", &["-llmdb"])?)),
            _ => Box::new(Redis::start()?),
        })
    };
    let stores: Vec<_> =
        (0..CONTESTANTS.len()).map(|index| plan.wants(CONTESTANTS[index]).then(|| open(index))?).collect();
    stores.iter().flatten().for_each(|store| store.fill(&mut (0..KEYS).map(key)));
    heading("Nanoseconds of processor time per call", &["Keys", "Reads", "Workers"], &CONTESTANTS);
    for (name, is_skewed) in [("skewed", true), ("uniform", false)] {
        let (draws, mut seeds) = (draws(is_skewed, 4 << 20), Rng::with_seed(2));
        for (reads, workers) in
            [95, 50].into_iter().flat_map(|reads| [1, 2, 8].map(|workers| (reads, workers)))
        {
            plan.row(&format!("{name} | {reads}% | {workers}"), &CONTESTANTS, |contestant| {
                let (store, seed) = (stores[contestant].as_ref()?, seeds.u64(..1 << 60));
                Some(time_threads(workers, |worker| {
                    let (mut client, mut value, mut rng) =
                        (store.client(), [2; 100], Rng::with_seed(seed + worker as u64));
                    let mut numbers = draws.iter().cycle().skip(rng.usize(..draws.len()));
                    move || client(&key(*numbers.next().unwrap()), &mut value, rng.u32(..100) >= reads)
                }))
            });
        }
    }
}

/// The percentage of hits in the second half of `draws`. `look_up` inserts what it misses.
fn hits(draws: &[u32], mut look_up: impl FnMut(u32) -> bool) -> f64 {
    let counted =
        draws.iter().enumerate().filter(|&(index, &number)| look_up(number) && index >= draws.len() / 2);
    200.0 * counted.count() as f64 / draws.len() as f64
}

pub fn hit_rate(_: &Plan) {
    heading("Hits of a cache on the skewed keys", &["Room for"], &["map", "exact LRU"]);
    let draws = draws(true, 6 << 20);
    for entries in [10_000, 100_000] {
        let heap = Options::new().anonymous().unwrap();
        let cache = <Map>::find_or_create(&heap, "cache", Some(entries * (16 + 100 + 64))).unwrap();
        let ours = hits(&draws, |number| !cache.put_if_absent(key(number), &[0; 100], None).unwrap());
        let (mut by_time, mut times, mut now) = (BTreeMap::new(), vec![0u32; KEYS as usize], 0);
        let exact = hits(&draws, |number| {
            now += 1;
            let is_hit = by_time.remove(&std::mem::replace(&mut times[number as usize], now)).is_some();
            if !is_hit && by_time.len() as u64 == entries {
                by_time.pop_first();
            }
            by_time.insert(now, ());
            is_hit
        });
        println!("| {entries} | {ours:.1}% | {exact:.1}% |");
    }
}

pub fn memory(_: &Plan) {
    heading("The heap's memory per entry beyond its key and value", &["Entries"], &["bytes"]);
    let heap = Options::new().anonymous().unwrap();
    let (map, mut filled) = (<Map>::find_or_create(&heap, "map", None).unwrap(), 0);
    for entries in [250_000, 500_000, 750_000, KEYS, 2 * KEYS] {
        map.fill(&mut (std::mem::replace(&mut filled, entries)..entries).map(key));
        println!("| {entries} | {:.1} |", heap.stats().resident_bytes as f64 / f64::from(entries) - 116.0);
    }
}

pub fn growth(_: &Plan) {
    heading(
        "Nanoseconds of a put while a map grows",
        &["Entries"],
        &["mean", "99.99th percentile", "slowest"],
    );
    let heap = Options::new().size(8 << 30).anonymous().unwrap();
    let (map, mut filled) = (Map::<u64>::find_or_create(&heap, "map", None).unwrap(), 0);
    for entries in [300_000, 3 * KEYS, 30 * KEYS] {
        let time =
            |number| (Instant::now(), map.put(key(number), &1, None).unwrap()).0.elapsed().as_nanos() as u32;
        let mut times: Vec<u32> = (std::mem::replace(&mut filled, entries)..entries).map(time).collect();
        times.sort_unstable();
        let mean = times.iter().map(|&time| u64::from(time)).sum::<u64>() / times.len() as u64;
        println!(
            "| {entries} | {mean} | {} | {} |",
            times[times.len() - times.len() / 10_000],
            times[times.len() - 1]
        );
    }
}
