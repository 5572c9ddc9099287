//! A kill before each write, alone and paired with a kill or a stop of another process.

use std::cell::Cell;
use std::rc::Rc;

use crate::core::Fit;
use crate::points::{Point, at_points, sample};
use crate::rig::client::Client;
use crate::rig::trap::{cut_short, interrupt, is_killed, kill};
use crate::rig::world::UNIT;
use crate::stage::{Scene, Stage};
use crate::verdict::{carry_on, free_all, settle, take_all_but, take_every_run};

/// The stage after its victim died at `point`, unless the operation ended first.
fn killed(point: Point) -> Option<Stage> {
    let (stage, operation) = point.stage();
    cut_short(point.steps, || _ = operation(&stage.victim)).then(|| buried(stage))
}

fn buried(stage: Stage) -> Stage {
    stage.victim.die();
    // Whoever opens a heap completes its creation.
    stage.stranger.format();
    stage
}

/// A killed call keeps nothing: `client` gets all that is free, though nobody has called `recover`.
fn nothing_is_kept(client: &Client) {
    client.check();
    take_every_run(client);
    settle(client);
}

fn after_each_kill(what: &str, aftermath: fn(&Stage)) {
    at_points(what, 1, |_| true, |point| killed(point).inspect(aftermath).is_some());
}

#[test]
fn every_free_run_can_be_had_after_a_kill() {
    after_each_kill("a kill, then every run", |stage| nothing_is_kept(&stage.stranger));
}

#[test]
fn every_free_unit_can_be_had_through_a_cache_after_a_kill() {
    after_each_kill("a kill, then every unit", |stage| {
        take_all_but(&stage.neighbour, 0);
        settle(&stage.neighbour);
    });
}

/// Whatever the victim was doing to a block, its next holder may grow it.
#[test]
fn the_heap_works_before_anyone_notices_a_kill() {
    after_each_kill("a kill, then ordinary calls", |Stage { world, neighbour, stranger, .. }| {
        for (block, held) in world.held().into_iter().filter(|(_, held)| held.size >= UNIT) {
            let _ = neighbour.try_resize(block, held.size + 3 * UNIT);
        }
        carry_on(neighbour);
        nothing_is_kept(stranger);
    });
}

#[test]
fn one_recovery_after_a_kill_is_complete() {
    after_each_kill("a kill, then a recovery", |stage| settle(&stage.stranger));
}

/// The others have worked around the victim, and found it alive, by the time that it dies.
#[test]
fn a_kill_after_a_stop_keeps_nothing() {
    let trial = |point: Point| {
        let (stage, operation) = point.stage();
        let (neighbour, keeps) = (stage.neighbour.clone(), stage.keeps);
        let meanwhile = move || {
            if (point.scene.may_stop)(&neighbour.world) {
                neighbour.format();
                free_all(&neighbour, take_all_but(&neighbour, keeps));
            }
            kill();
        };
        let cut = is_killed(|| _ = interrupt(point.steps, meanwhile, || _ = operation(&stage.victim)));
        cut.then(|| nothing_is_kept(&buried(stage).stranger)).is_some()
    };
    at_points("a stop, then a kill", 1, |_| true, trial);
}

/// Calls `trial` with a point and a count of writes by a second process, for one such pair in every
/// `stride`. The trial says whether the operation reached its point, and then whether the other did.
fn at_pairs(what: &str, stride: u32, wanted: fn(&Scene) -> bool, trial: fn(Point, u32) -> Option<bool>) {
    let (mut pairs, mut seed) = (0, 0);
    let each = |point: Point| {
        seed += 1;
        for writes in sample(stride, seed) {
            match trial(point, writes) {
                Some(true) => pairs += 1,
                Some(false) => break,
                None => return false,
            }
        }
        true
    };
    at_points(what, 1, wanted, each);
    println!("{what}: {pairs} pairs");
}

/// As `nothing_is_kept`, without then freeing everything, which takes as long as all the rest of a pair.
fn all_can_be_had(client: &Client) {
    client.check();
    take_every_run(client);
    assert!(client.recover().complete, "recovery is incomplete");
}

/// The reaper joins first, which in a full table is already a clean-up.
fn kill_the_reaper(point: Point, writes: u32) -> Option<bool> {
    let stage = killed(point)?;
    let reaper = Client::new(&stage.world);
    let cut = cut_short(writes, || {
        reaper.attach().unwrap();
        reaper.recover();
    });
    reaper.die();
    all_can_be_had(&stage.stranger);
    Some(cut)
}

/// A second reaper overtakes the first, and a newcomer takes any record that comes free.
fn stop_the_reaper(point: Point, writes: u32) -> Option<bool> {
    let stage = killed(point)?;
    let neighbour = stage.neighbour.clone();
    let overtake = move || {
        neighbour.recover();
        let newcomer = Client::new(&neighbour.world);
        if newcomer.attach().is_ok() {
            neighbour.world.room.set(None);
            newcomer.try_allocate_owned(16).ok();
        }
        carry_on(&neighbour);
    };
    let stopped = interrupt(writes, overtake, || _ = stage.stranger.recover());
    all_can_be_had(&stage.stranger);
    Some(stopped)
}

/// While the victim is stopped, another process is killed. What it had in hand comes back all the same.
fn kill_beside_a_stop(point: Point, writes: u32) -> Option<bool> {
    let (stage, operation) = point.stage();
    let (stage, cut) = (Rc::new(stage), Rc::new(Cell::new(false)));
    let (shared, was_cut) = (stage.clone(), cut.clone());
    let meanwhile = move || {
        let Stage { world, stranger, keeps, .. } = &*shared;
        if (point.scene.may_stop)(world) {
            let casualty = Client::join_with(world, Fit::Tight);
            casualty.acquire_cache();
            was_cut.set(cut_short(writes, || {
                let blocks = [16, 6 * UNIT].map(|size| casualty.try_allocate(size));
                free_all(&casualty, blocks.into_iter().flatten().collect());
            }));
            casualty.die();
            free_all(stranger, take_all_but(stranger, *keeps));
        }
    };
    let stopped = interrupt(point.steps, meanwhile, || _ = operation(&stage.victim));
    all_can_be_had(&stage.stranger);
    stopped.then(|| cut.get())
}

/// A call that finds no intent vacant counts as holding every unit that is lost.
fn leaves_intents_vacant(scene: &Scene) -> bool {
    scene.attached && !scene.name.contains("every intent")
}

const REAPER_KILLED: &str = "a kill, then a kill of the reaper";
const REAPER_STOPPED: &str = "a kill, then a stop of the reaper";
const BESIDE_A_STOP: &str = "a kill beside a stop";

#[test]
fn some_kills_of_the_reaper_keep_nothing() {
    at_pairs(REAPER_KILLED, 101, |_| true, kill_the_reaper);
}

#[test]
#[ignore = "long"]
fn every_kill_of_the_reaper_keeps_nothing() {
    at_pairs(REAPER_KILLED, 1, |_| true, kill_the_reaper);
}

#[test]
fn some_stops_of_the_reaper_harm_nothing() {
    at_pairs(REAPER_STOPPED, 101, |_| true, stop_the_reaper);
}

#[test]
#[ignore = "long"]
fn many_stops_of_the_reaper_harm_nothing() {
    at_pairs(REAPER_STOPPED, 13, |_| true, stop_the_reaper);
}

#[test]
fn some_kills_beside_a_stop_keep_nothing() {
    at_pairs(BESIDE_A_STOP, 151, leaves_intents_vacant, kill_beside_a_stop);
}

#[test]
#[ignore = "long"]
fn many_kills_beside_a_stop_keep_nothing() {
    at_pairs(BESIDE_A_STOP, 31, leaves_intents_vacant, kill_beside_a_stop);
}

/// Where only a pid tells of a death, a record that has none yet passes for alive.
#[test]
fn a_record_that_passes_for_alive_stalls_no_recovery() {
    let trial = |point: Point| {
        let Some(stage) = killed(point) else { return false };
        stage.world.judges_by_pid.set(true);
        let newcomer = Client::new(&stage.world);
        // It takes a new record with the third write, and signs it with the next three.
        assert!(cut_short(3 + point.steps % 3, || _ = newcomer.attach()));
        newcomer.die();
        take_every_run(&stage.stranger);
        assert!(stage.stranger.recover().complete);
        true
    };
    at_points("a kill beside a nameless record", 1, |scene| scene.name == "allocate a long run", trial);
}
