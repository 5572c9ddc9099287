//! A stop or a signal before each read and write. The operation then goes on.

use std::rc::Rc;

use crate::core::Error;
use crate::points::{Point, at_points};
use crate::rig::client::Client;
use crate::rig::trap::{Steps, interrupt_after};
use crate::stage::{Scene, Stage};
use crate::verdict::{carry_on, free_all, settle, take_all_but, take_every_run};

/// What happens in the middle of the operation.
struct Interlude {
    name: &'static str,
    wanted: fn(&Scene) -> bool,
    run: fn(&Stage),
    /// Whether it leaves blocks held or cached, for lack of which the operation may then fail.
    may_refuse: bool,
}

/// The stranger gets all but what the victim may keep, and gives it back.
const EXHAUST: Interlude = Interlude {
    name: "a stop, and the heap fills and empties",
    wanted: |_| true,
    run: |stage| free_all(&stage.stranger, take_all_but(&stage.stranger, stage.keeps)),
    may_refuse: false,
};

/// Whatever the victim has seen free is taken when it goes on.
const HOARD: Interlude = Interlude {
    name: "a stop, and the heap fills",
    wanted: |_| true,
    run: |stage| _ = take_all_but(&stage.neighbour, stage.keeps),
    may_refuse: true,
};

/// All that looks for lost or idle memory must leave the victim's alone.
const MAINTAIN: Interlude = Interlude {
    name: "a stop, and an audit, a newcomer and a trim",
    wanted: |_| true,
    run: |Stage { world, neighbour, stranger, .. }| {
        stranger.core.reaper().request_full_audit();
        stranger.recover();
        let newcomer = Client::new(world);
        if newcomer.attach().is_ok() {
            newcomer.try_allocate_owned(16).ok();
        }
        carry_on(neighbour);
        stranger.trim();
    },
    may_refuse: true,
};

const BRIEF_HANDLER: Interlude = Interlude {
    name: "a handler that makes a few calls",
    wanted: |scene| scene.attached,
    run: |stage| carry_on(&stage.victim),
    may_refuse: true,
};

const GREEDY_HANDLER: Interlude = Interlude {
    name: "a handler that fills and empties the heap",
    wanted: |scene| scene.attached,
    run: |stage| free_all(&stage.victim, take_all_but(&stage.victim, stage.keeps)),
    may_refuse: true,
};

fn trial(point: Point, interlude: &'static Interlude) -> bool {
    let (stage, operation) = point.stage();
    let stage = Rc::new(stage);
    let (shared, mut result) = (stage.clone(), Ok(()));
    let during = move || {
        if (point.scene.may_stop)(&shared.world) {
            shared.stranger.format();
            (interlude.run)(&shared);
            shared.stranger.check();
        }
    };
    let reached = interrupt_after(Steps::All, point.steps, during, || result = operation(&stage.victim));
    let may_differ = reached && (interlude.may_refuse || point.scene.result == Err(Error::NoSpace));
    let is_shortage =
        matches!(result, Ok(()) | Err(Error::OutOfMemory | Error::NoSpace | Error::TooManyProcesses));
    assert!(result == point.scene.result || may_differ && is_shortage, "the operation returns {result:?}");
    stage.stranger.check();
    take_every_run(&stage.stranger);
    settle(&stage.stranger);
    reached
}

fn at_steps(stride: u32, interludes: &'static [Interlude]) {
    for interlude in interludes {
        at_points(interlude.name, stride, interlude.wanted, |point| trial(point, interlude));
    }
}

const STOPS: &[Interlude] = &[EXHAUST, HOARD, MAINTAIN];
const HANDLERS: &[Interlude] = &[BRIEF_HANDLER, GREEDY_HANDLER];

#[test]
fn others_work_around_a_stop_at_some_steps() {
    at_steps(13, STOPS);
}

#[test]
#[ignore = "long"]
fn others_work_around_a_stop_at_every_step() {
    at_steps(1, STOPS);
}

#[test]
fn a_handler_may_use_the_heap_at_some_steps() {
    at_steps(13, HANDLERS);
}

#[test]
#[ignore = "long"]
fn a_handler_may_use_the_heap_at_every_step() {
    at_steps(1, HANDLERS);
}
