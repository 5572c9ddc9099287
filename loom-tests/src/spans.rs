//! Taking from spans and giving to them. A span holds four blocks of 16 bytes, or two of 32.

use crate::machine::{model, race};
use crate::rig::client::Client;
use crate::rig::world::{UNIT, World};

#[test]
fn two_takers_make_and_share_spans() {
    model(2, || {
        let (world, a, b) = World::with_two(16);
        race(|| a.allocate(16), || b.allocate(16));
        world.account(&a);
    });
}

/// A taker's pass over the bitmap falls short when another gives behind it and takes ahead of it.
#[test]
fn take_against_give_and_take() {
    model(2, || {
        let (world, a, b) = World::with_two(16);
        // A cache takes two blocks at once, which empties a word of the bitmap.
        let fast_path = Client::join(&world);
        fast_path.acquire_cache();
        let [first, rest @ ..] = [16; 4].map(|size| fast_path.allocate(size));
        a.free(first);
        race(
            || a.allocate(16),
            || {
                rest.into_iter().for_each(|block| b.free(block));
                fast_path.allocate(16)
            },
        );
        world.account(&a);
    });
}

#[test]
fn the_last_two_frees_retire_the_span() {
    model(4, || {
        let (world, a, b) = World::with_two(16);
        let [left, right, _] = [32; 3].map(|size| a.allocate(size));
        race(|| a.free(left), || b.free(right));
        assert_eq!(a.allocate_listed(UNIT), left);
        world.account(&a);
    });
}

/// The unit comes back as a span of another order while a taker still has it in view.
#[test]
fn take_against_retire_and_reuse() {
    model(2, || {
        let (world, a, b) = World::with_two(16);
        let [left, right, ..] = [32; 4].map(|size| a.allocate(size));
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

/// The heap is one full span. Each thread frees before it allocates, so neither may fail.
#[test]
fn a_freed_block_is_never_out_of_reach() {
    model(3, || {
        let (world, a, b) = World::with_two(2);
        let [first, _, _, last] = [16; 4].map(|size| a.allocate(size));
        race(
            || {
                a.free(first);
                a.allocate(16)
            },
            || {
                b.free(last);
                b.allocate(16)
            },
        );
        world.account(&a);
    });
}

/// A failed request is remembered. A release that it overlapped must end that memory.
#[test]
fn a_failure_is_forgotten_once_memory_is_freed() {
    model(3, || {
        let (world, a, b) = World::with_two(2);
        let block = a.allocate(16);
        if race(|| a.try_allocate(UNIT), || b.free(block)).0.is_err() {
            // The empty span is a current one, so only the search of the state merges it.
            a.allocate(UNIT);
        }
        world.account(&a);
    });
}
