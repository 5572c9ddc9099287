//! A kill before each write of each operation that hands a block or a link over, and a kill of the
//! process that cleans up. No loom is needed. Afterwards exactly what the structures hold is live.

use crate::core::Link;
use crate::rig::client::Client;
use crate::rig::trap::cut_short;
use crate::services::queue::ring;
use crate::sharing::{LARGE, SMALL, consume, load, receive, send, store, value, with_block};
use crate::sync::AtomicU64;

/// Each trial gets a survivor, a victim, a block of zeros, and a function that runs the victim's part.
/// The trial must leave nothing else live.
pub fn at_every_kill(size: u64, trial: impl Fn(&Client, &Client, u64, &mut dyn FnMut(&dyn Fn()))) {
    let mut points = 0;
    for writes in 0.. {
        let mut was_killed = false;
        // The first round has no reaper, so the survivor meets what the victim left as it is.
        for reaper_writes in [None].into_iter().chain((writes % 5..).step_by(5).map(Some)) {
            let mut reaper_was_killed = reaper_writes.is_none();
            with_block(size, |survivor, victim, block| {
                trial(survivor, victim, block, &mut |operation| {
                    was_killed = cut_short(writes, operation);
                    victim.die();
                    if let Some(writes) = reaper_writes {
                        let reaper = Client::join(&victim.world);
                        reaper_was_killed = cut_short(writes, || _ = reaper.recover());
                        reaper.die();
                    }
                    survivor.check();
                });
            });
            points += 1;
            if !reaper_was_killed {
                break;
            }
        }
        if !was_killed {
            assert!(writes > 0);
            return println!("{writes} kills, {points} with those of the reaper");
        }
    }
}

pub fn with_cell(trial: impl Fn(&Client, &Client, &AtomicU64, &mut dyn FnMut(&dyn Fn()))) {
    at_every_kill(16, |survivor, victim, block, kill| {
        let cell = survivor.core.sharing().word(block);
        trial(survivor, victim, cell, kill);
        survivor.context().store(cell, Link::NONE).unwrap();
    });
}

#[test]
fn a_store_leaves_the_old_value_or_the_new() {
    for len in [SMALL, LARGE] {
        with_cell(|survivor, victim, cell, kill| {
            store(survivor, cell, len, 1);
            kill(&|| store(victim, cell, len, 2));
            let seen = load(survivor, cell);
            survivor.recover();
            assert!(matches!(seen, Some(1 | 2)) && load(survivor, cell) == seen);
        });
    }
}

#[test]
fn a_killed_holder_takes_nothing_from_a_living_one() {
    with_cell(|survivor, victim, cell, kill| {
        store(survivor, cell, LARGE, 1);
        let held = survivor.context().load(cell).unwrap().unwrap();
        kill(&|| {
            let context = victim.context();
            let old = context.swap(cell, Link::NONE).unwrap().unwrap();
            let again = context.hold_again(old.link).unwrap();
            context.let_go(old);
            context.let_go(again);
        });
        survivor.recover();
        assert_eq!(consume(survivor, held), 1);
    });
}

#[test]
fn a_killed_last_holder_leaks_nothing() {
    with_cell(|_, victim, _, kill| {
        let link = value(victim, LARGE, 1).link;
        kill(&|| assert_eq!(victim.core.sharing().release(victim.caller(), link.control()), Ok(true)));
    });
}

#[test]
fn a_retired_block_goes_with_its_killed_retirer() {
    with_cell(|_, victim, _, kill| {
        let block = victim.context().allocate(16, 1).unwrap();
        kill(&|| victim.context().with_lease(|lease| lease.retire(block, true)).unwrap());
    });
}

#[test]
fn a_message_is_in_the_ring_or_freed() {
    at_every_kill(ring::bytes(2), |survivor, victim, ring, kill| {
        let block = victim.context().allocate(16, 1).unwrap();
        kill(&|| assert!(send(victim, ring, block) && receive(victim, ring) == Some(block)));
        let received = receive(survivor, ring);
        survivor.recover();
        assert_eq!(survivor.core.is_owned(block).ok(), received.map(|_| true));
        received.into_iter().for_each(|block| survivor.context().free(block));
    });
}
