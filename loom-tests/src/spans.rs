//! Holding spans, taking from them and giving to them. A span has four blocks of 16 bytes, or two of 32.

use crate::core::Fit;
use crate::machine::{long_model, model, race};
use crate::rig::world::{UNIT, World};

#[test]
fn two_takers_make_and_share_spans() {
    model(1, || {
        let (world, a, b) = World::with_two(4);
        race(|| a.allocate(16), || b.allocate(16));
        world.account(&a);
    });
}

/// The giver may count its block while the taker holds the span, or after the taker has taken it.
#[test]
fn a_block_that_is_given_to_a_held_span_is_listed() {
    model(2, || {
        let (world, a, b) = World::with_two(2);
        let [first, _, _] = [16; 3].map(|size| a.allocate(size));
        race(|| a.allocate(16), || b.free(first));
        a.allocate_listed(16);
        world.account(&a);
    });
}

/// The taker passes the second block on its way to the third, so the mark alone hands it over.
#[test]
fn a_block_is_taken_before_it_is_counted() {
    model(1, || {
        let (world, a, b) = World::with_two(2);
        let [first, second, third, _] = [16; 4].map(|size| a.allocate(size));
        [first, third].into_iter().for_each(|block| a.free(block));
        race(|| a.free(second), || [16; 2].map(|size| b.allocate(size)));
        a.allocate_listed(16);
        world.account(&a);
    });
}

#[test]
fn the_last_two_frees_give_the_unit_back() {
    model(2, || {
        let (world, a, b) = World::with_two(2);
        let [left, right] = [32; 2].map(|size| a.allocate(size));
        race(|| a.free(left), || b.free(right));
        a.allocate_listed(UNIT);
        world.account(&a);
    });
}

/// The unit comes back as a span of another class while a taker still has it in view.
#[test]
fn take_against_release_and_reuse() {
    model(1, || {
        let (world, a, b) = World::with_two(4);
        let [left, right] = [32; 2].map(|size| a.allocate(size));
        a.free(left);
        race(
            || a.allocate(32),
            || {
                b.free(right);
                b.allocate(16)
            },
        );
        world.account(&a);
    });
}

/// An audit frees the span between the giver's mark and its count, which then goes to a new span.
#[test]
fn a_late_count_frees_no_live_block() {
    for size in [32, UNIT] {
        long_model(1, move || {
            let (world, a, b) = World::with_two(2);
            let block = a.allocate(size);
            b.core.reaper().request_full_audit();
            let _ = race(|| a.free(block), || (b.core.reaper().audit(b.process()), b.try_allocate(size)));
            assert!(a.recover().complete);
            world.account(&a);
        });
    }
}

#[test]
fn a_span_of_several_units_is_freed_from_both_ends() {
    model(1, || {
        let (world, a, b) = World::with_two_of(4, Fit::Tight);
        let [left, right] = [96; 2].map(|size| a.allocate(size));
        race(|| a.free(left), || b.free(right));
        a.allocate_listed(3 * UNIT);
        world.account(&a);
    });
}

/// A refusal is remembered. A free that it overlapped must end that memory.
#[test]
fn a_refusal_is_forgotten_once_memory_is_freed() {
    model(1, || {
        let (world, a, b) = World::with_two(2);
        let block = a.allocate(16);
        if race(|| a.try_allocate(UNIT), || b.free(block)).0.is_err() {
            a.allocate_listed(UNIT);
        }
        world.account(&a);
    });
}
