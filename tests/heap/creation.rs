//! Creating a heap: who does it, also in a race, and what the others find.

use std::collections::HashSet;
use std::path::Path;
use std::process::Stdio;
use std::{fs, thread};

use shm_alloc::{Creation, Heap, OpenError};
use test_support::{Child, memory_scratch, scratch};

use crate::support::{Board, Jitter, MIB, Stamped, assert_empty, build, on_file, sized};

const RACERS: usize = 6;

/// What a racer saw: whether it created the heap, the capacity, the smallest block, and its own block.
type Sighting = [u64; 4];

fn settings_of(racer: usize) -> (usize, u64) {
    ((racer + 1) * 3 * MIB, 16 << racer)
}

fn enter(path: &Path, racer: usize) -> Sighting {
    let (size, min_alloc) = settings_of(racer);
    let _jitter = Jitter::start();
    let heap = sized(size).min_alloc(min_alloc).open(path).unwrap();
    let block = heap.allocate(1).unwrap();
    [heap.created().into(), heap.capacity(), heap.min_alloc() as u64, block.get()]
}

/// All are in one heap, which has the settings of the one racer that created it.
#[track_caller]
fn assert_one_heap(path: &Path, sightings: &[Sighting]) {
    let creators: Vec<_> = (0..RACERS).filter(|&racer| sightings[racer][0] != 0).collect();
    assert_eq!(creators.len(), 1, "{sightings:?}");
    let (size, min_alloc) = settings_of(creators[0]);
    assert!(sightings.iter().all(|seen| seen[1..3] == [size as u64, min_alloc]), "{sightings:?}");
    let heap = Heap::options().creation(Creation::OpenExisting).open(path).unwrap();
    let blocks: HashSet<_> = heap.blocks().map(|block| block.offset.get()).collect();
    assert_eq!(blocks.len(), RACERS);
    assert_eq!(blocks, sightings.iter().map(|seen| seen[3]).collect());
    heap.check().unwrap();
}

/// Runs a race in memory and on disk, with no file and with an empty one.
fn races(rounds: usize, race: impl Fn(&Path) -> Vec<Sighting>) {
    let folders = [memory_scratch(), scratch()];
    for round in 0..rounds {
        let path = folders[round % 2].path().join(round.to_string());
        if round % 4 >= 2 {
            fs::write(&path, "").unwrap();
        }
        assert_one_heap(&path, &race(&path));
    }
}

fn in_threads<T: Send>(work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let start = Board::new(1);
    let run = |racer: usize| {
        start.meet(0, RACERS as u64);
        work(racer)
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..RACERS).map(|racer| scope.spawn(move || run(racer))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn racing_threads_end_in_one_heap() {
    races(100, |path| in_threads(|racer| enter(path, racer)));
}

#[test]
fn racing_children_end_in_one_heap() {
    races(40, |path| {
        let board = Board::new(4 * RACERS + 1);
        let run = |racer: usize| {
            board.meet(4 * RACERS, RACERS as u64);
            (4 * racer..).zip(enter(path, racer)).for_each(|(index, value)| board.set(index, value));
        };
        let children: Vec<_> = (0..RACERS).map(|racer| Child::fork(|| run(racer))).collect();
        children.into_iter().for_each(Child::join);
        (0..RACERS).map(|racer| std::array::from_fn(|field| board.get(4 * racer + field))).collect()
    });
}

#[test]
fn racing_programs_with_racing_threads_end_in_one_heap() {
    let program = build("race.c", &[]);
    races(16, |path| {
        let (gate, mut opener) = std::io::pipe().unwrap();
        let start = |racer: usize| {
            let (size, min_alloc) = settings_of(racer);
            let mut command = on_file(&program, path);
            command.env("SHM_SIZE", size.to_string()).env("SHM_MIN_ALLOC", min_alloc.to_string());
            command.stdin(gate.try_clone().unwrap()).stdout(Stdio::piped()).spawn().unwrap()
        };
        let racers: Vec<_> = (0..RACERS).map(start).collect();
        std::io::Write::write_all(&mut opener, &[0; RACERS]).unwrap();
        let outputs: Vec<_> = racers.into_iter().map(|racer| racer.wait_with_output().unwrap()).collect();
        let sighting = |output: std::process::Output| {
            assert!(output.status.success(), "{output:?}");
            let text = String::from_utf8(output.stdout).unwrap();
            text.split_whitespace().map(|word| word.parse().unwrap()).collect::<Vec<_>>().try_into().unwrap()
        };
        outputs.into_iter().map(sighting).collect()
    });
}

#[test]
fn one_of_those_who_insist_on_a_new_heap_gets_it() {
    let folder = memory_scratch();
    for round in 0..30 {
        let path = folder.path().join(round.to_string());
        let results = in_threads(|_| sized(MIB).creation(Creation::CreateNew).open(&path));
        assert_eq!(results.iter().flatten().map(Heap::created).collect::<Vec<_>>(), [true]);
        assert!(results.iter().all(|result| matches!(result, Ok(_) | Err(OpenError::AlreadyExists))));
    }
}

#[test]
fn the_file_and_its_blocks_stay_until_it_is_removed() {
    Child::isolated(|| {
        let folder = scratch();
        let path = folder.path().join("heap");
        let existing = || Heap::options().creation(Creation::OpenExisting).open(&path);
        assert!(matches!(existing(), Err(OpenError::NotFound)) && !path.exists());

        let heap = sized(2 * MIB).creation(Creation::CreateNew).open(&path).unwrap();
        let block = Stamped::allocate(&heap, 100_000, 7).unwrap();
        assert!(matches!(Heap::remove(&path, false), Err(OpenError::InUse)));
        drop(heap);

        let heap = existing().unwrap();
        assert!(!heap.created() && heap.capacity() == 2 * MIB as u64);
        Heap::remove(&path, true).unwrap();
        assert!(matches!(existing(), Err(OpenError::NotFound)));
        block.free(&heap);
        assert_empty(&heap);

        assert!(sized(MIB).open(&path).unwrap().created());
        Heap::remove(&path, false).unwrap();
        assert!(!path.exists());
    });
}
