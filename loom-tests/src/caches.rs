//! Taking back a cache whose thread is running, and growing its bins under the budget.

use std::rc::Rc;

use crate::alone::must_notice;
use crate::machine::{long_model, model, race, race_all, race_in_one_process};
use crate::rig::client::Client;
use crate::rig::world::{UNIT, World};
use crate::shape::{self, IDLE_MS};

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

/// The first bin grows, which moves the bin above it with its block.
#[test]
fn steal_against_a_bin_that_grows() {
    model(1, || {
        let (world, owner, reclaimer) = World::with_two(4);
        let [small, larger] = [16, 32].map(|size| owner.allocate(size));
        owner.acquire_cache();
        owner.free(larger);
        race(|| owner.free(small), || reclaimer.trim());
        world.account(&reclaimer);
    });
}

/// The first purge has probed the cache, and the second takes it unless the thread answers.
#[test]
fn a_purge_against_a_thread_that_wakes() {
    model(1, || {
        let (world, owner, purger, _) = cached_span();
        purger.purge();
        world.clock.set(IDLE_MS);
        let _ = race(|| owner.try_allocate(16), || purger.purge());
        world.account(&purger);
    });
}

#[test]
fn racing_threads_get_a_cache_each() {
    model(2, || {
        let (world, a, b) = World::with_two(2);
        race(|| a.acquire_cache(), || b.acquire_cache());
        assert_ne!(a.caller().cache, b.caller().cache);
        world.account(&a);
    });
}

#[test]
fn a_cache_passes_from_a_process_that_leaves_to_another() {
    model(1, || {
        let (world, leaver, heir, held) = cached_span();
        race(
            || leaver.leave(),
            || {
                heir.acquire_cache();
                heir.free(held);
            },
        );
        assert!(heir.recover().complete);
        world.account(&heir);
    });
}

/// One cache has so much of the budget that the rest is enough for only one of two others.
#[test]
fn caches_that_grow_at_once_keep_within_the_budget() {
    model(2, || {
        let (world, a, b) = World::with_two(32);
        let greedy = Client::join(&world);
        let mut blocks = [2, 1, 1, 2, 1, 2, 1].map(|units| a.allocate(units * UNIT)).into_iter();
        let small = a.allocate(32);
        let mut cache = |client: &Client, count: usize| {
            client.acquire_cache();
            blocks.by_ref().take(count).for_each(|block| client.free(block));
        };
        cache(&greedy, 3);
        greedy.free(small);
        cache(&a, 1);
        let first = blocks.next().unwrap();
        b.acquire_cache();
        b.free(blocks.next().unwrap());
        let second = blocks.next().unwrap();

        let allowed =
            || (0..3).map(|index| world.memory.get(world.layout.allowances.row(index), 4)).sum::<u64>();
        let before = allowed();
        race(|| a.free(first), || b.free(second));
        // The part that is set aside for the rows of the table, less that of the unused rows.
        let (half, rows) = (shape::cache_budget(32 * UNIT) / 2, u64::from(world.layout.cache_count()));
        let most = half + 3 * (half / rows);
        assert!(before < most && allowed() <= most, "{before} and then {} of {most}", allowed());
        world.account(&a);
    });
}
