//! Stealing from a cache whose thread is running.

use std::rc::Rc;

use crate::alone::must_notice;
use crate::machine::{long_model, model, race, race_all, race_in_one_process};
use crate::rig::client::Client;
use crate::rig::world::{UNIT, World};

const WEAKER_HANDSHAKES: [&str; 3] = ["src no light fence", "src no heavy fence", "src shorter reach"];

/// A heap of one span. The owner holds the block that is returned and has the other three cached.
fn cached_span() -> (Rc<World>, Client, Client, u64) {
    let (world, owner, reclaimer) = World::with_two(2);
    owner.acquire_cache();
    let [held, rest @ ..] = [16; 4].map(|size| owner.allocate(size));
    rest.into_iter().for_each(|block| owner.free(block));
    (world, owner, reclaimer, held)
}

#[test]
fn steal_against_the_fast_allocate() {
    model(2, || {
        let (world, owner, reclaimer, _) = cached_span();
        let _ = race(|| owner.try_allocate(16), || reclaimer.try_allocate(16));
        world.account(&reclaimer);
    });
}

#[test]
fn steal_against_the_fast_free() {
    model(2, || {
        let (world, owner, reclaimer, held) = cached_span();
        if race(|| owner.free(held), || reclaimer.try_allocate(UNIT)).1.is_err() {
            reclaimer.allocate(UNIT);
        }
        world.account(&reclaimer);
    });
}

#[test]
fn a_weaker_handshake_between_processes_is_noticed() {
    for weakening in WEAKER_HANDSHAKES {
        must_notice("caches::steal_against_the_fast_allocate", weakening);
        must_notice("caches::steal_against_the_fast_free", weakening);
    }
}

/// Here the reclaimer uses the quick fence, which reaches only its own process.
#[test]
fn steal_from_a_thread_of_the_same_process() {
    model(2, || {
        let (world, owner, other, _) = cached_span();
        let reclaimer = owner.new_thread();
        let _ = race_in_one_process(|| owner.try_allocate(16), || reclaimer.try_allocate(16));
        world.account(&other);
    });
}

#[test]
fn a_weaker_handshake_between_threads_is_noticed() {
    for weakening in WEAKER_HANDSHAKES {
        must_notice("caches::steal_from_a_thread_of_the_same_process", weakening);
    }
}

/// The owner sits idle, so all that it has cached is within reach.
#[test]
fn two_reclaimers_empty_a_cache_once() {
    model(1, || {
        let (world, _owner, one, _) = cached_span();
        let other = Client::join(&world);
        let (first, second) = race(|| one.try_allocate(16), || other.try_allocate(16));
        assert!(first.is_ok() || second.is_ok());
        world.account(&one);
    });
}

/// A reclaimer's request goes stale: another empties the cache, and the owner opens and enters it again.
#[test]
#[ignore = "long"]
fn a_slow_reclaimer_spares_a_reopened_cache() {
    long_model(1, || {
        let (world, owner, one, held) = cached_span();
        let other = Client::join(&world);
        race_all(vec![
            Box::new(|| owner.free(held)),
            Box::new(|| _ = one.try_allocate(16)),
            Box::new(|| _ = other.try_allocate(16)),
        ]);
        world.account(&one);
    });
}
