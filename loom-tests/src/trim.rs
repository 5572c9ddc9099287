//! Trimming while others use the heap. A piece has four units, and a unit has two pages.

use std::rc::Rc;

use crate::core::{Fit, Request};
use crate::machine::{long_model, model, race};
use crate::rig::client::Client;
use crate::rig::world::{UNIT, World};
use crate::scenes::{full_but_for, with_orphan};

/// The only free unit is the trimmer's piece, so the request has to wait for it.
#[test]
fn a_request_beside_a_trim_is_served_and_keeps_its_data() {
    for size in [16, UNIT] {
        model(1, move || {
            let (world, a, b) = World::with_two(2);
            a.free(a.allocate(size));
            race(|| a.trim(), || b.allocate_zeroed(size));
            world.account(&a);
        });
    }
}

#[test]
fn a_request_for_a_run_of_two_pieces_is_served() {
    long_model(1, || {
        let (world, a, b) = full_but_for(8, Fit::Tight, 3..5);
        race(|| a.trim(), || b.allocate(2 * UNIT));
        world.account(&a);
    });
}

/// Sends a block of two units through the owner's cache for a request of one, as another process trims
/// its tail. Then asks for all of it.
fn reuse_during_trim(world: &World, owner: &Client, trimmer: &Client, block: u64, zeroed: bool) {
    let reuse = || {
        owner.free(block);
        owner.request(Request { align: 2 * UNIT, zeroed, ..Request::plain(UNIT) })
    };
    if let ((), Ok(block)) = race(|| trimmer.trim(), reuse) {
        owner.free(block);
    }
    owner.allocate(2 * UNIT);
    world.account(trimmer);
}

/// The last two units are free. The first has `backed` bytes backed, and the second all.
fn with_cache(backed: u64) -> (Rc<World>, Client, Client) {
    let (world, owner, trimmer) = World::with_two(4);
    let unit = |size: u64| owner.request(Request { align: UNIT, ..Request::plain(size) }).unwrap();
    let [_, blocks @ ..] = [UNIT, backed, UNIT].map(unit);
    blocks.into_iter().for_each(|block| owner.free(block));
    owner.acquire_cache();
    (world, owner, trimmer)
}

#[test]
fn a_trimmed_tail_is_backed_again() {
    long_model(1, || {
        let (world, owner, trimmer) = with_cache(UNIT);
        reuse_during_trim(&world, &owner, &trimmer, owner.allocate(2 * UNIT), true);
    });
}

#[test]
fn a_tail_trim_takes_no_page_for_backed() {
    long_model(1, || {
        let (world, owner, trimmer) = with_cache(UNIT / 2);
        let block = owner.request(Request { align: 2 * UNIT, ..Request::plain(UNIT / 2) }).unwrap();
        reuse_during_trim(&world, &owner, &trimmer, block, false);
    });
}

#[test]
fn a_tail_trim_spares_a_block_that_grows() {
    model(1, || {
        let (world, a, b) = full_but_for(8, Fit::Pow2, 2..4);
        let block = a.allocate(UNIT + 1);
        race(
            || a.trim(),
            || {
                b.core.resize(b.caller(), block, 2 * UNIT, |_, _, _| {}).ok().map(|_| {
                    world.let_go(block);
                    world.hold(block, 2 * UNIT, None);
                })
            },
        );
        world.account(&a);
    });
}

/// The sweep reads the tables of spans in which it holds nothing.
#[test]
fn a_sweep_against_a_trim() {
    long_model(1, || {
        let (world, a, b, _) = with_orphan();
        let block = b.allocate_owned(32);
        race(
            || a.recover(),
            || {
                b.free(block);
                b.trim();
            },
        );
        assert!(a.recover().complete);
        world.account(&a);
    });
}

#[test]
fn inspection_against_a_trim() {
    model(1, || {
        let (world, a, b) = World::with_two(2);
        let block = b.allocate(32);
        race(
            || a.core.inspect().blocks().count(),
            || {
                b.free(block);
                b.trim();
            },
        );
        world.account(&a);
    });
}
