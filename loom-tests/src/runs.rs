//! Runs that start at any unit: taking them over several nodes, listing them, refusing a request, and
//! resizing a block where it lies. A node of the lowest level has four units.

use crate::core::Fit;
use crate::machine::{long_model, model, race};
use crate::rig::client::Client;
use crate::rig::world::{UNIT, World};
use crate::scenes::{full_but_for, with_every_intent};

/// The run takes units 2 and 3, and may then find 4 taken. It must give back just those two.
#[test]
fn a_run_over_two_nodes_is_undone() {
    model(1, || {
        let (world, a, _) = full_but_for(8, Fit::Tight, 2..8);
        let b = Client::join(&world);
        let (run, buddy) = race(|| a.try_allocate(5 * UNIT), || b.try_allocate(4 * UNIT));
        assert!(run.is_ok() != buddy.is_ok());
        a.allocate_listed(if run.is_ok() { UNIT } else { 2 * UNIT });
        world.account(&a);
    });
}

#[test]
fn frees_in_two_nodes_list_their_one_run() {
    model(2, || {
        let (world, a, b) = full_but_for(8, Fit::Tight, 0..0);
        race(|| a.free(3 * UNIT), || b.free(4 * UNIT));
        assert_eq!(a.allocate_listed(2 * UNIT), 3 * UNIT);
        world.account(&a);
    });
}

/// What the first leaves of the run is on no stack for a moment.
#[test]
fn two_requests_that_fit_one_run_are_both_served() {
    model(1, || {
        let (world, a, b) = full_but_for(8, Fit::Tight, 2..6);
        race(|| a.allocate(2 * UNIT), || b.allocate(2 * UNIT));
        world.account(&a);
    });
}

/// The request pops the entry of a run that is gone, as the free brings the run back.
#[test]
fn dropping_a_stale_entry_hides_no_run() {
    model(1, || {
        let (world, a, b) = full_but_for(8, Fit::Tight, 3..4);
        let block = a.allocate(UNIT);
        if race(|| a.try_allocate(UNIT), || b.free(block)).0.is_err() {
            a.allocate_listed(UNIT);
        }
        world.account(&a);
    });
}

#[test]
fn a_call_without_an_intent_hides_no_run() {
    long_model(1, || {
        let (world, a, b) = World::with_two_of(16, Fit::Tight);
        let stopped = with_every_intent(&a);
        let [run, _] = [5, 6].map(|units| a.allocate(units * UNIT));
        a.free(run);
        race(|| a.allocate(2 * UNIT), || b.allocate(3 * UNIT));
        stopped.die();
        assert!(a.recover().complete);
        world.account(&a);
    });
}

#[test]
fn growth_in_place_against_a_request_for_the_same_units() {
    model(1, || {
        let (world, a, b) = full_but_for(8, Fit::Tight, 3..6);
        let grow =
            || a.core.resize(a.caller(), 2 * UNIT, 4 * UNIT, |_, _, _| panic!("there is no room to move"));
        let (grown, taken) = race(grow, || b.try_allocate(3 * UNIT));
        assert!(grown.is_ok() != taken.is_ok());
        if grown.is_ok() {
            world.let_go(2 * UNIT);
            world.hold(2 * UNIT, 4 * UNIT, None);
        }
        world.account(&a);
    });
}

/// Growing makes no search, so the node alone hands over the unit.
#[test]
fn growth_in_place_takes_a_unit_as_it_is_freed() {
    model(1, || {
        let (world, a, b) = full_but_for(4, Fit::Pow2, 0..0);
        let grow = || {
            if a.core.resize_here(a.caller(), 2 * UNIT, 2 * UNIT) == Ok(true) {
                world.let_go(2 * UNIT);
                world.hold(2 * UNIT, 2 * UNIT, None);
            }
        };
        race(grow, || b.free(3 * UNIT));
        world.account(&a);
    });
}

/// The block is one slot of the root, which the shrinking cuts while the request reads and helps.
#[test]
fn shrinking_in_place_against_a_request_for_the_tail() {
    model(1, || {
        let (world, a, b) = full_but_for(8, Fit::Pow2, 4..8);
        let block = a.allocate(4 * UNIT);
        let shrink = || {
            world.let_go(block);
            world.hold(block, UNIT, None);
            assert_eq!(a.resize(block, UNIT), block);
        };
        if race(shrink, || b.try_allocate(2 * UNIT)).1.is_err() {
            b.allocate_listed(2 * UNIT);
        }
        world.account(&a);
    });
}
