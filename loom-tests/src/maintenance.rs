//! Trimming, reaping and auditing while others use the heap.

use std::rc::Rc;

use crate::core::Error;
use crate::machine::{long_model, model, race};
use crate::rig::client::Client;
use crate::rig::trap::cut_short;
use crate::rig::world::{UNIT, World};

/// Two living processes, and a block of 16 bytes whose owner is dead and has more in its cache.
fn with_orphan() -> (Rc<World>, Client, Client, u64) {
    let (world, a, b) = World::with_two(4);
    let dead = Client::join(&world);
    dead.acquire_cache();
    let block = dead.allocate_owned(16);
    dead.die();
    (world, a, b, block)
}

/// Two living processes, and a block of theirs in a span from which a dead one has lost another.
fn with_loss() -> (Rc<World>, Client, Client, u64) {
    let (world, a, b) = World::with_two(4);
    let (dead, block) = (Client::join(&world), b.allocate(16));
    // Its count, the header and the bitmap.
    assert!(cut_short(3, || _ = dead.allocate(16)));
    dead.die();
    assert_eq!(a.core.inspect().stats().lost_bytes, 16);
    (world, a, b, block)
}

/// Recovers while `work` runs. That may leave the job unfinished, but a second recovery may not.
fn recover_during<T>(world: &World, recoverer: &Client, work: impl FnOnce() -> T) {
    race(|| recoverer.recover(), work);
    assert!(recoverer.recover().complete);
    world.account(recoverer);
}

#[test]
fn trim_against_allocate() {
    for size in [16, UNIT] {
        model(2, move || {
            let (world, a, b) = World::with_two(4);
            a.free(a.allocate(size));
            race(|| a.trim(), || b.allocate_zeroed(size));
            world.account(&a);
        });
    }
}

#[test]
fn adopt_against_sweep() {
    model(3, || {
        let (world, a, b, block) = with_orphan();
        let (swept, adopted) = race(|| a.recover().owned_blocks, || b.adopt_forfeit(block, 16));
        assert!(matches!((swept, adopted), (0, Ok(())) | (1, Err(Error::NotAllocated))));
        world.account(&a);
    });
}

#[test]
fn free_and_reuse_against_sweep() {
    model(2, || {
        let (world, a, b, block) = with_orphan();
        let (swept, freed) = race(
            || a.recover().owned_blocks,
            || b.core.free(b.caller(), block).map(|()| b.allocate_owned(16)),
        );
        assert_eq!(swept + u64::from(freed.is_ok()), 1);
        world.account(&a);
    });
}

#[test]
fn two_reapers_clean_up_once() {
    model(3, || {
        let (world, a, b, _) = with_orphan();
        let (one, other) = race(|| a.recover(), || b.recover());
        assert_eq!((one.processes + other.processes, one.owned_blocks + other.owned_blocks), (1, 1));
        world.account(&a);
    });
}

/// The record passes to a newcomer while a slow reaper still takes it for the dead one's.
#[test]
#[ignore = "long"]
fn a_slow_reaper_spares_the_next_process() {
    model(2, || {
        let (world, a, b, _) = with_orphan();
        let newcomer = Client::new(&world);
        recover_during(&world, &a, || {
            b.recover();
            newcomer.attach().unwrap();
            newcomer.allocate_owned(16)
        });
    });
}

#[test]
#[ignore = "long"]
fn audit_against_allocate() {
    for size in [16, UNIT] {
        model(2, move || {
            let (world, a, b, _) = with_loss();
            recover_during(&world, &a, || b.allocate(size));
        });
    }
}

#[test]
fn audit_against_free() {
    model(2, || {
        let (world, a, b, block) = with_loss();
        recover_during(&world, &a, || b.free(block));
    });
}

#[test]
fn audit_against_a_thread_cache() {
    model(2, || {
        let (world, a, b, block) = with_loss();
        b.acquire_cache();
        recover_during(&world, &a, || b.free(block));
    });
}

/// The sweep and the audit read the tables of spans in which they hold nothing.
#[test]
fn recovery_against_trim() {
    for audit in [false, true] {
        long_model(1, move || {
            let (world, a, b, _) = with_orphan();
            let block = b.allocate_owned(32);
            if audit {
                a.core.reaper().request_audit();
            }
            recover_during(&world, &a, || {
                b.free(block);
                b.trim();
            });
        });
    }
}

#[test]
fn check_raises_no_false_alarm() {
    model(2, || {
        let (world, a, b) = World::with_two(8);
        let block = b.allocate(16);
        race(
            || a.check(),
            || {
                b.free(block);
                b.allocate(2 * UNIT)
            },
        );
        world.account(&a);
    });
}

#[test]
fn inspection_against_trim() {
    model(2, || {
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
