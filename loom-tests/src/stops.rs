//! Stops and kills that take a scene too elaborate for the crash points. They need no loom.

use std::rc::Rc;

use crate::core::Fit;
use crate::rig::client::Client;
use crate::rig::trap::{Steps, cut_short, interrupt_after};
use crate::rig::world::{UNIT, World};
use crate::scenes::{full_but_for, with_every_intent};

#[test]
fn the_dead_are_reaped_although_they_have_every_intent() {
    let (world, a, _) = World::with_two(8);
    with_every_intent(&a).die();
    assert!(a.recover().complete);
    world.account(&a);
}

#[test]
fn a_free_without_an_intent_ends_a_refusal() {
    let (_, a, b) = World::with_two(8);
    let _stopped = with_every_intent(&a);
    let last = std::iter::from_fn(|| a.try_allocate(UNIT).ok()).last().unwrap();
    b.free(last);
    assert_eq!(a.try_allocate(UNIT), Ok(last));
}

#[test]
fn a_block_that_a_killed_call_was_growing_grows_with_backing() {
    for writes in 0.. {
        let (world, a, victim) = full_but_for(4, Fit::Pow2, 3..4);
        let grow = || _ = victim.core.resize(victim.caller(), 2 * UNIT, 2 * UNIT, |_, _, _| {});
        if !cut_short(writes, grow) {
            return assert!(writes > 8);
        }
        victim.die();
        assert!(a.recover().complete);
        a.trim();
        assert_eq!(a.resize(2 * UNIT, 2 * UNIT), 2 * UNIT);
        world.account(&a);
    }
}

#[test]
fn a_stopped_auditor_keeps_no_large_block() {
    for steps in 0.. {
        let (world, auditor, b) = World::with_two(8);
        let (b, block) = (Rc::<Client>::new(b), auditor.allocate(4 * UNIT));
        auditor.core.reaper().request_full_audit();
        let reuse = move || {
            b.free(block);
            b.allocate(4 * UNIT);
        };
        if !interrupt_after(Steps::All, steps, reuse, || _ = auditor.core.reaper().audit(auditor.process())) {
            return assert!(steps > 8);
        }
        assert!(auditor.recover().complete);
        world.account(&auditor);
    }
}
