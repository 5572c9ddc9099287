//! The buddy tree. A heap of 16 units has free runs of 1, 2, 4 and 8 under two levels of nodes, and
//! one of 32 has three levels.

use std::rc::Rc;

use crate::core::Placement;
use crate::machine::{long_model, model, race, race_all};
use crate::rig::client::Client;
use crate::rig::trap::cut_short;
use crate::rig::world::{UNIT, World};

/// A heap of `units` units in which only the upper half is free, as one block.
fn upper_half(units: u64) -> (Rc<World>, Client, Client) {
    let (world, a, b) = World::with_two(units);
    for rank in 0..units.ilog2() - 1 {
        a.allocate(UNIT << rank);
    }
    (world, a, b)
}

#[test]
#[ignore = "long"]
fn split_against_split() {
    model(2, || {
        let (world, a, b) = upper_half(16);
        race(|| a.allocate(UNIT), || b.allocate(2 * UNIT));
        world.account(&a);
    });
}

#[test]
fn a_split_against_a_claim_of_the_whole() {
    model(2, || {
        let (world, a, b) = upper_half(16);
        let (part, whole) = race(|| a.try_allocate(UNIT), || b.try_allocate(8 * UNIT));
        assert!(part.is_ok() != whole.is_ok());
        world.account(&a);
    });
}

/// Both need the only free block, so neither may fail while the other is splitting it.
#[test]
#[ignore = "long"]
fn a_split_of_two_levels_is_finished_by_whoever_needs_it() {
    long_model(2, || {
        let (world, a, b) = upper_half(32);
        race(|| a.allocate(UNIT), || b.allocate(UNIT));
        world.account(&a);
    });
}

#[test]
fn sibling_frees_merge_through_two_levels() {
    model(4, || {
        let (world, a, b) = upper_half(32);
        let (left, right) = (a.allocate(UNIT), b.allocate(UNIT));
        race(|| a.free(left), || b.free(right));
        a.allocate_listed(16 * UNIT);
        world.account(&a);
    });
}

#[test]
fn merge_against_allocate() {
    model(2, || {
        let (world, a, b) = upper_half(16);
        let (_, last) = (a.allocate(4 * UNIT), a.allocate(UNIT));
        race(|| a.free(last), || b.allocate(2 * UNIT));
        a.allocate_listed(2 * UNIT);
        world.account(&a);
    });
}

/// The node is merged and split again while a slow merger still believes in the first merge.
#[test]
#[ignore = "long"]
fn a_slow_merge_spares_the_next_split() {
    model(2, || {
        let (world, a, b) = upper_half(16);
        let (_, last) = (a.allocate(4 * UNIT), a.allocate(UNIT));
        race(
            || a.free(last),
            || {
                b.free(b.allocate(UNIT));
                b.allocate(UNIT)
            },
        );
        world.account(&a);
    });
}

#[test]
fn three_callers_split_and_merge_one_node() {
    model(1, || {
        let (world, a, b) = upper_half(16);
        let c = Client::join(&world);
        let (_, last) = (a.allocate(4 * UNIT), a.allocate(UNIT));
        race_all(vec![
            Box::new(|| a.free(last)),
            Box::new(|| _ = b.allocate(UNIT)),
            Box::new(|| _ = c.allocate(UNIT)),
        ]);
        world.account(&a);
    });
}

/// A third process is stopped between freeing a block and listing it. Two others each want a part.
#[test]
#[ignore = "long"]
fn memory_that_no_stack_lists_is_found_during_a_split() {
    long_model(2, || {
        let (world, a, b) = upper_half(16);
        let stopped = Client::join(&world);
        let (_, block) = (a.allocate(4 * UNIT), a.allocate(4 * UNIT));
        // This takes the full root off its stacks.
        assert!(stopped.try_allocate(UNIT).is_err());
        // Its count, the mark, the header and the node.
        assert!(cut_short(4, || stopped.free(block)));
        race(|| a.allocate(UNIT), || b.allocate(UNIT));
        stopped.die();
        assert!(a.recover().complete);
        world.account(&a);
    });
}

#[test]
fn creators_race_to_join_and_format() {
    model(2, || {
        let world = World::blank(16, Placement::Sparse);
        let (a, b) = (Client::new(&world), Client::new(&world));
        let open = |client: &Client| {
            client.attach().unwrap();
            client.format();
            client.allocate(UNIT);
            client.process()
        };
        let (one, other) = race(|| open(&a), || open(&b));
        assert_ne!(one, other);
        world.account(&a);
    });
}
