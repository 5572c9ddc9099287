//! What befalls an operation at each of its writes, and what must hold afterwards.

use std::rc::Rc;

use crate::core::Error;
use crate::rig::client::Client;
use crate::rig::trap::{cut_short, interrupt};
use crate::rig::world::UNIT;
use crate::scenes::{SCENES, Scene, Stage};

/// Names the point if a test fails there.
struct Point<'a>(&'a Scene, bool, u32);

impl Drop for Point<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let Self(scene, fast_path, writes) = self;
            eprintln!("in {:?}, fast_path: {fast_path}, after {writes} writes", scene.name);
        }
    }
}

/// Calls `trial` with 0, 1, 2... writes for each scene, until it says that the operation ended first.
fn at_every_write(wanted: impl Fn(&Scene) -> bool, mut trial: impl FnMut(&dyn Fn() -> Stage, u32) -> bool) {
    let mut points = 0;
    for scene in SCENES.iter().filter(|scene| wanted(scene)) {
        for fast_path in [false, true].into_iter().filter(|&fast_path| scene.attached || !fast_path) {
            let reached = |&writes: &u32| {
                let _point = Point(scene, fast_path, writes);
                trial(&|| scene.stage(fast_path), writes)
            };
            let writes = (0..).take_while(reached).count();
            assert!(writes > 0, "{:?} writes nothing", scene.name);
            points += writes;
        }
    }
    println!("{points} points");
}

/// A stage whose victim died after `writes` writes, and whether that cut its operation short.
fn killed(stage: Stage, writes: u32) -> (Rc<Client>, bool) {
    let Stage { victim, other, operation } = stage;
    let cut = cut_short(writes, || operation(&victim));
    victim.die();
    // Whoever opens a heap completes its creation.
    other.format();
    other.check();
    (other, cut)
}

/// Takes all that can be had of each size, keeps one small block, and frees the rest.
fn exhaust(client: &Client) {
    let mut blocks = Vec::new();
    for (size, most) in
        [(16, 5), (32, 3), (UNIT, 2), (4 * UNIT, usize::MAX), (UNIT, usize::MAX), (16, usize::MAX)]
    {
        let next = || match client.try_allocate(size) {
            Err(Error::OutOfMemory | Error::NoSpace) => None,
            result => Some(result.unwrap()),
        };
        blocks.extend(std::iter::from_fn(next).take(most));
    }
    client.check();
    blocks.into_iter().skip(1).for_each(|block| client.free(block));
}

/// Too little to set off a recovery, as a request that fails would.
fn carry_on(client: &Client) {
    let blocks = [16, 16, 32, UNIT].map(|size| client.try_allocate(size));
    blocks.into_iter().flatten().skip(1).for_each(|block| client.free(block));
    client.check();
}

fn recover_exactly(client: &Client) {
    assert!(client.recover().complete, "recovery is incomplete");
    assert!(client.core.inspect().stats().processes.iter().all(|process| process.alive));
    client.world.account(client);
}

#[test]
fn a_kill_loses_nothing() {
    for meanwhile in [|_: &Client| {}, carry_on, exhaust] {
        at_every_write(
            |_| true,
            |stage, writes| {
                let (other, cut) = killed(stage(), writes);
                other.world.reports_growth.set(false);
                meanwhile(&other);
                recover_exactly(&other);
                cut
            },
        );
    }
}

/// Promise 4: a request that fails has first brought back all that the dead had in hand.
#[test]
fn a_failing_request_recovers_by_itself() {
    at_every_write(
        |_| true,
        |stage, writes| {
            let (other, cut) = killed(stage(), writes);
            other.world.room.set(None);
            while other.try_allocate(UNIT).is_ok() {}
            let stats = other.core.inspect().stats();
            assert_eq!((stats.lost_bytes, stats.largest_free_block / UNIT), (0, 0));
            recover_exactly(&other);
            cut
        },
    );
}

#[test]
fn a_kill_during_recovery_is_just_another_kill() {
    let mut pairs = 0;
    at_every_write(
        |_| true,
        |stage, writes| {
            for second in 0.. {
                let (other, cut) = killed(stage(), writes);
                let recoverer = Client::new(&other.world);
                let cut_again = cut_short(second, || {
                    recoverer.attach().unwrap();
                    recoverer.recover();
                });
                recoverer.die();
                other.check();
                recover_exactly(&other);
                if !cut_again {
                    return cut;
                }
                pairs += 1;
            }
            unreachable!("a recovery ends")
        },
    );
    println!("{pairs} pairs of points");
}

/// A record that is half erased has no pid, and so passes for alive.
#[test]
fn a_record_that_passes_for_alive_stalls_no_recovery() {
    let scene = SCENES.iter().find(|scene| scene.attached).unwrap();
    for second in 0.. {
        let stage = scene.stage(false);
        stage.other.world.judges_by_pid.set(true);
        let recoverer = Client::join(&stage.other.world);
        // The first write counts the operation as in flight.
        let (other, cut) = killed(stage, 1);
        let cut_again = cut_short(second, || _ = recoverer.recover());
        recoverer.die();
        assert!(cut && other.recover().complete, "after {second} writes");
        if !cut_again {
            break;
        }
    }
}

/// Runs `during` in the middle of the operation, which then goes on.
fn resumed(stage: Stage, writes: u32, during: impl FnOnce(&Client, &Client) + 'static) -> bool {
    let Stage { victim, other, operation } = stage;
    let clients = (victim.clone(), other.clone());
    let reached = interrupt(writes, move || during(&clients.0, &clients.1), || operation(&victim));
    other.check();
    recover_exactly(&other);
    reached
}

#[test]
fn nothing_is_taken_from_a_stopped_process() {
    for meanwhile in [carry_on, exhaust] {
        at_every_write(
            |_| true,
            |stage, writes| {
                resumed(stage(), writes, move |_, other| {
                    other.format();
                    other.core.reaper().request_audit();
                    other.recover();
                    meanwhile(other);
                    other.trim();
                })
            },
        );
    }
}

#[test]
fn a_signal_handler_may_use_the_same_thread_cache() {
    for handler in [carry_on, exhaust] {
        at_every_write(
            |scene| scene.attached,
            |stage, writes| resumed(stage(), writes, move |victim, _| handler(victim)),
        );
    }
}
