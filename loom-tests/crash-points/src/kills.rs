//! A kill before each write, alone and followed by a kill or a stop of whoever cleans up.

use crate::points::{Point, at_points, sample};
use crate::rig::client::Client;
use crate::rig::trap::{cut_short, interrupt, is_killed, kill};
use crate::rig::world::UNIT;
use crate::stage::Stage;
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

/// Calls `trial` on a stage whose victim was killed, with the writes after which a reaper is to be
/// interrupted, for one such pair in every `stride`. The trial says whether the reaper got that far.
fn at_pairs(what: &str, stride: u32, trial: fn(&Stage, u32) -> bool) {
    let (mut pairs, mut seed) = (0, 0);
    let each = |point: Point| {
        seed += 1;
        for writes in sample(stride, seed) {
            let Some(stage) = killed(point) else { return false };
            if !trial(&stage, writes) {
                break;
            }
            pairs += 1;
        }
        true
    };
    at_points(what, 1, |_| true, each);
    println!("{what}: {pairs} pairs");
}

/// The reaper joins first, which in a full table is already a clean-up.
fn kill_the_reaper(stage: &Stage, writes: u32) -> bool {
    let reaper = Client::new(&stage.world);
    let cut = cut_short(writes, || {
        reaper.attach().unwrap();
        reaper.recover();
    });
    reaper.die();
    cut.then(|| nothing_is_kept(&stage.stranger)).is_some()
}

/// A second reaper overtakes the first, and a newcomer takes any record that comes free.
fn stop_the_reaper(stage: &Stage, writes: u32) -> bool {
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
    stopped.then(|| nothing_is_kept(&stage.stranger)).is_some()
}

#[test]
fn some_kills_of_the_reaper_keep_nothing() {
    at_pairs("a kill, then a kill of the reaper", 199, kill_the_reaper);
}

#[test]
#[ignore = "long"]
fn every_kill_of_the_reaper_keeps_nothing() {
    at_pairs("a kill, then a kill of the reaper", 1, kill_the_reaper);
}

#[test]
fn some_stops_of_the_reaper_harm_nothing() {
    at_pairs("a kill, then a stop of the reaper", 199, stop_the_reaper);
}

#[test]
#[ignore = "long"]
fn many_stops_of_the_reaper_harm_nothing() {
    at_pairs("a kill, then a stop of the reaper", 7, stop_the_reaper);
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
