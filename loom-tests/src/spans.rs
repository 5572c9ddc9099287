//! Holding spans, taking from them and giving to them. A span has four blocks of 16 bytes, or two of 32.

use crate::core::{Error, Fit};
use crate::machine::{model, race};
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

/// The other takes the block between its mark and its count, and empties the span. The count is then
/// too high, and must not free a span that is in use.
#[test]
fn a_late_count_frees_no_live_block() {
    model(1, || {
        let (world, a, b) = World::with_two(2);
        let [left, right] = [32; 2].map(|size| a.allocate(size));
        a.free(right);
        let _ = race(|| a.free(left), || b.try_allocate(32));
        world.account(&a);
    });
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

/// The offset is never handed out, and its marks have no backing until the span is made.
#[test]
fn a_bad_free_against_a_new_span_is_refused() {
    model(2, || {
        let (world, a, b) = World::with_two(2);
        assert_eq!(b.core.free(b.caller(), UNIT + 48), Err(Error::NotAllocated));
        let (_, freed) = race(|| a.allocate(16), || b.core.free(b.caller(), UNIT + 48));
        assert_eq!(freed, Err(Error::NotAllocated));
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
