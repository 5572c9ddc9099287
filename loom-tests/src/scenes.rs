//! The heaps that the models of the core start from.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;

use crate::core::{Error, Fit};
use crate::rig::client::Client;
use crate::rig::trap::cut_short;
use crate::rig::world::{UNIT, World};
use crate::shape::INTENTS;

/// A heap of `units` units in which only the upper half is free, as one block that was never used.
pub fn upper_half(units: u64) -> (Rc<World>, Client, Client) {
    let (world, a, b) = World::with_two(units);
    for rank in 0..units.ilog2() - 1 {
        a.allocate(UNIT << rank);
    }
    (world, a, b)
}

/// A heap of `units` units, each of them a block of its own but for those in `free`.
pub fn full_but_for(units: u64, fit: Fit, free: Range<u64>) -> (Rc<World>, Client, Client) {
    let (world, a, b) = World::with_two_of(units, fit);
    (1..units).for_each(|_| _ = a.allocate(UNIT));
    free.for_each(|unit| a.free(unit * UNIT));
    (world, a, b)
}

/// Two living processes, and a block of 16 bytes whose owner is dead.
pub fn with_orphan() -> (Rc<World>, Client, Client, u64) {
    let (world, a, b) = World::with_two(4);
    let dead = Client::join(&world);
    let block = dead.allocate_owned(16);
    dead.die();
    (world, a, b, block)
}

/// Kills a new process at the first write of `work` after which `is_far_enough` holds. `scene` makes
/// the heap anew for each try.
pub fn kill_when<S>(
    scene: impl Fn() -> (Rc<World>, S),
    work: impl Fn(&Client, &S),
    is_far_enough: impl Fn(&Client) -> bool,
) -> (Rc<World>, S) {
    thread_local! {
        /// Every execution of a model sets the same scene, so the search is made once.
        static FOUND: std::cell::Cell<u32> = const { std::cell::Cell::new(0) };
    }
    loop {
        let (world, scene) = scene();
        let victim = Client::join(&world);
        assert!(cut_short(FOUND.get(), || work(&victim, &scene)), "the call ends without getting there");
        victim.die();
        if is_far_enough(&victim) {
            return (world, scene);
        }
        FOUND.set(FOUND.get() + 1);
    }
}

pub fn has_lost_bytes(client: &Client) -> bool {
    client.core.inspect().stats().lost_bytes > 0
}

/// A new process that has every intent: its threads are stopped in resizing a block of `owner`.
/// That takes four units.
pub fn with_every_intent(owner: &Client) -> Client {
    let (stopped, block) = (Client::join(&owner.world), owner.allocate_owned(32));
    for _ in 0..INTENTS {
        let resize =
            || stopped.core.resize(stopped.caller(), block, 16, |_, _, _| resume_unwind(Box::new(())));
        assert!(catch_unwind(AssertUnwindSafe(resize)).is_err());
    }
    stopped
}

/// Resizes a block whose owner is dead, so that the ledger lacks it. If it was not swept first, it
/// is then the caller's.
pub fn resize_orphan(client: &Client, block: u64, size: u64) -> bool {
    match client.core.resize(client.caller(), block, size, |_, _, _| {}) {
        Ok(new) => client.world.hold(new, size, None),
        Err(error) => {
            assert_eq!(error, Error::NotAllocated);
            return false;
        }
    }
    true
}
