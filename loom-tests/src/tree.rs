//! The buddy tree. A heap of 8 units has free blocks of 1, 2 and 4 under two levels of nodes, and one
//! of 32 has three levels.

use crate::core::Placement;
use crate::machine::{long_model, model, race, race_all};
use crate::rig::client::Client;
use crate::rig::world::{UNIT, World};
use crate::scenes::upper_half;

/// Both need the only free block, so neither may fail while the other is splitting it.
#[test]
fn split_against_split() {
    model(1, || {
        let (world, a, b) = upper_half(8);
        race(|| a.allocate(UNIT), || b.allocate(UNIT));
        world.account(&a);
    });
}

#[test]
fn a_split_against_a_claim_of_the_whole() {
    model(1, || {
        let (world, a, b) = upper_half(8);
        let (part, whole) = race(|| a.try_allocate(UNIT), || b.try_allocate(4 * UNIT));
        assert!(part.is_ok() != whole.is_ok());
        world.account(&a);
    });
}

#[test]
fn a_split_of_two_levels_is_finished_by_whoever_needs_it() {
    long_model(1, || {
        let (world, a, b) = upper_half(32);
        race(|| a.allocate(UNIT), || b.allocate(UNIT));
        world.account(&a);
    });
}

#[test]
fn sibling_frees_merge_through_two_levels() {
    model(1, || {
        let (world, a, b) = upper_half(32);
        let (left, right) = (a.allocate(UNIT), b.allocate(UNIT));
        race(|| a.free(left), || b.free(right));
        a.allocate_listed(16 * UNIT);
        world.account(&a);
    });
}

#[test]
fn merge_against_allocate() {
    model(1, || {
        let (world, a, b) = upper_half(8);
        let last = a.allocate(UNIT);
        race(|| a.free(last), || b.allocate(2 * UNIT));
        a.allocate_listed(2 * UNIT);
        world.account(&a);
    });
}

/// The node is merged and split again while a slow merger still believes in the first merge.
#[test]
fn a_slow_merge_spares_the_next_split() {
    long_model(1, || {
        let (world, a, b) = upper_half(8);
        let last = a.allocate(UNIT);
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
#[ignore = "long"]
fn three_callers_split_and_merge_one_node() {
    long_model(1, || {
        let (world, a, b) = upper_half(8);
        let (c, last) = (Client::join(&world), a.allocate(UNIT));
        race_all(vec![
            Box::new(|| a.free(last)),
            Box::new(|| _ = b.allocate(UNIT)),
            Box::new(|| _ = c.allocate(UNIT)),
        ]);
        world.account(&a);
    });
}

#[test]
fn creators_race_to_join_and_format() {
    long_model(1, || {
        let world = World::blank(8, Placement::Sparse);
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
