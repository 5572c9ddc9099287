//! Reaping, auditing and checking while others use the heap.

use std::rc::Rc;

use crate::core::{Error, Fit, Recovery, Wait};
use crate::machine::{long_model, model, race, race_in_one_process};
use crate::rig::client::Client;
use crate::rig::world::{UNIT, World};
use crate::scenes::{full_but_for, has_lost_bytes, kill_when, resize_orphan, with_orphan};

/// Recovers while `work` runs. That may leave the job unfinished, but a second recovery may not.
fn recover_during<T>(world: &World, recoverer: &Client, work: impl FnOnce() -> T) {
    race(|| recover_once(recoverer), work);
    assert!(recoverer.recover().complete);
    world.account(recoverer);
}

/// One attempt, with no pause.
fn recover_once(client: &Client) -> Recovery {
    client.core.reaper().recover(client.process(), Wait::Never)
}

#[test]
fn adopt_against_sweep() {
    model(2, || {
        let (world, a, b, block) = with_orphan();
        let (swept, adopted) = race(|| a.recover().owned_blocks, || b.adopt_forfeit(block, 16));
        assert!(matches!((swept, adopted), (0, Ok(())) | (1, Err(Error::NotAllocated))));
        world.account(&a);
    });
}

#[test]
fn free_and_reuse_against_sweep() {
    model(1, || {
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
fn resize_against_sweep() {
    for size in [16, 32] {
        model(1, move || {
            let (world, a, b, block) = with_orphan();
            let (swept, kept) = race(|| recover_once(&a).owned_blocks, || resize_orphan(&b, block, size));
            assert_eq!(swept + u64::from(kept), 1);
            assert!(a.recover().complete);
            world.account(&a);
        });
    }
}

#[test]
fn resize_against_a_sweep_by_the_same_process() {
    model(1, || {
        let (world, a, _, block) = with_orphan();
        let sibling = a.new_thread();
        race_in_one_process(|| recover_once(&a), || resize_orphan(&sibling, block, 16));
        assert!(a.recover().complete);
        world.account(&a);
    });
}

/// The table is full, so the newcomer takes the dead owner's record and sweeps under its id.
#[test]
fn resize_against_a_sweep_by_the_heir_of_the_record() {
    model(1, || {
        let (world, a, b, block) = with_orphan();
        let (_last, heir) = (Client::join(&world), Client::new(&world));
        if race(|| heir.attach(), || resize_orphan(&b, block, 16)).0.is_err() {
            heir.attach().unwrap();
        }
        heir.leave();
        assert!(a.recover().complete);
        world.account(&a);
    });
}

#[test]
fn two_reapers_clean_up_once() {
    model(1, || {
        let (world, a, b, _) = with_orphan();
        let (one, other) = race(|| recover_once(&a), || recover_once(&b));
        assert_eq!((one.processes + other.processes, one.owned_blocks + other.owned_blocks), (1, 1));
        world.account(&a);
    });
}

/// The record passes to a newcomer while a slow reaper still takes it for the dead one's.
#[test]
fn a_slow_reaper_spares_the_next_process() {
    long_model(1, || {
        let (world, a, b, _) = with_orphan();
        let newcomer = Client::new(&world);
        recover_during(&world, &a, || {
            recover_once(&b);
            newcomer.attach().unwrap();
            newcomer.allocate_owned(16)
        });
    });
}

#[test]
fn a_slow_reaper_spares_the_heir_of_the_record() {
    model(1, || {
        let (world, a, _, _) = with_orphan();
        let (_last, heir) = (Client::join(&world), Client::new(&world));
        recover_during(&world, &a, || heir.attach().map(|()| heir.allocate_owned(16)));
    });
}

/// Each way to make a block owned: from a span, from the tree, from a bin, and by adoption.
#[test]
fn an_owned_block_is_seen_with_its_owner() {
    for (size, is_cached, is_adopted) in
        [(16, false, false), (UNIT, false, false), (16, true, false), (UNIT, true, false), (16, false, true)]
    {
        model(1, move || {
            let (world, a, b) = World::with_two(2);
            if is_cached {
                b.acquire_cache();
            }
            let block = a.allocate_owned(size);
            a.disown(block);
            if !is_adopted {
                b.free(block);
            }
            let own = || if is_adopted { b.adopt(block) } else { _ = b.allocate_owned(size) };
            let owners = || a.core.inspect().blocks().filter_map(|block| block.owner).collect::<Vec<_>>();
            let (_, seen) = race(own, owners);
            assert!(seen.is_empty() || seen == owners());
            world.account(&a);
        });
    }
}

/// A heap of four units, one of which a killed call has lost.
fn with_lost_unit() -> (Rc<World>, (Client, Client)) {
    let scene = || {
        let (world, a, b) = World::with_two(4);
        (world, (a, b))
    };
    kill_when(scene, |victim, _| _ = victim.allocate(UNIT), has_lost_bytes)
}

#[test]
fn two_auditors_regain_a_unit_once() {
    long_model(1, || {
        let (world, (a, b)) = with_lost_unit();
        a.core.reaper().reap_holders(a.process());
        let audit = |client: &Client| client.core.reaper().audit(client.process());
        let (one, (other, _)) = race(|| audit(&a), || (audit(&b), b.allocate(UNIT)));
        assert_eq!(one + other, UNIT);
        assert!(a.recover().complete);
        world.account(&a);
    });
}

/// Runs `work` beside an audit that nothing has been lost for, so that it must take nothing.
fn audit_during<T>(world: &World, auditor: &Client, work: impl FnOnce() -> T) {
    let reaper = auditor.core.reaper();
    reaper.request_full_audit();
    assert_eq!(race(|| reaper.audit(auditor.process()), work).0, 0);
    assert!(auditor.recover().complete);
    world.account(auditor);
}

#[test]
fn audit_against_allocate() {
    for size in [16, UNIT] {
        model(1, move || {
            let (world, a, b) = World::with_two(2);
            audit_during(&world, &a, || b.allocate(size));
        });
    }
}

#[test]
fn audit_against_free() {
    for size in [16, UNIT] {
        model(1, move || {
            let (world, a, b) = World::with_two(2);
            let block = b.allocate(size);
            audit_during(&world, &a, || b.free(block));
        });
    }
}

#[test]
fn audit_against_resize() {
    long_model(1, || {
        let (world, a, b) = full_but_for(8, Fit::Pow2, 4..8);
        let block = b.allocate(4 * UNIT);
        audit_during(&world, &a, || b.resize(b.resize(block, UNIT), 2 * UNIT));
    });
}

/// The audit empties the stacks, on which the only free run is.
#[test]
fn a_request_beside_an_audit_is_served() {
    long_model(1, || {
        let (world, a, b) = full_but_for(4, Fit::Pow2, 2..3);
        audit_during(&world, &a, || b.allocate(UNIT));
    });
}

/// The block gets a colour that the audit is sweeping, if the cache opens.
#[test]
fn a_sweep_of_colours_against_a_cache_that_opens() {
    model(1, || {
        let (world, a, b) = World::with_two(2);
        let [block, _] = [32; 2].map(|size| b.allocate(size));
        b.acquire_cache();
        audit_during(&world, &a, || b.free(block));
    });
}

#[test]
fn check_raises_no_false_alarm() {
    for size in [16, 2 * UNIT] {
        model(1, move || {
            let (world, a, b) = World::with_two(4);
            let block = b.allocate(size);
            race(
                || a.check(),
                || {
                    b.free(block);
                    b.allocate_owned(32)
                },
            );
            world.account(&a);
        });
    }
}
