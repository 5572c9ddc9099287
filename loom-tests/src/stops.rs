//! Stops and kills that take a scene too elaborate for the crash points. They need no loom.

use std::rc::Rc;

use crate::core::format::Head;
use crate::core::{Error, Fit};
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

/// The offset is never handed out, and its marks have no backing until the span is made.
#[test]
fn a_bad_free_into_a_half_made_span_is_refused() {
    for steps in 0.. {
        let (world, a, b) = World::with_two(2);
        let bad_free = move || assert_eq!(b.core.free(b.caller(), UNIT + 48), Err(Error::NotAllocated));
        if !interrupt_after(Steps::Writes, steps, bad_free, || _ = a.allocate(16)) {
            return assert!(steps > 8);
        }
        world.account(&a);
    }
}

/// The only free block is in a span. A stopped audit has emptied the stacks before the request, and
/// another does so again at some step of it.
#[test]
fn audits_that_stop_hide_no_span() {
    let stop_audit = |auditor: &Client, writes: u32| {
        auditor.core.reaper().request_full_audit();
        cut_short(writes, || _ = auditor.core.reaper().audit(auditor.process()))
    };
    let scene = || {
        let (world, a, auditor) = World::with_two(2);
        a.allocate(32);
        (world, a, auditor)
    };
    let hides = |&writes: &u32| {
        let (world, _, auditor) = scene();
        let heads = world.layout.span_stacks.bytes().step_by(8);
        assert!(stop_audit(&auditor, writes));
        heads.map(|at| Head(world.memory.get(at, 8))).all(|head| head.top().is_none())
    };
    let writes = (0..).find(hides).unwrap();
    // The second audit finds more in place, and gets as far with fewer writes.
    for second in writes.saturating_sub(6)..=writes {
        for steps in 0.. {
            let (_world, a, auditor) = scene();
            stop_audit(&auditor, writes);
            let again = move || _ = stop_audit(&auditor, second);
            if !interrupt_after(Steps::All, steps, again, || _ = a.allocate(32)) {
                break;
            }
        }
    }
}

/// The block is its dead owner's, and a process that died later was resizing it.
#[test]
fn a_request_gets_a_block_whose_dead_borrower_another_has_reaped() {
    for (writes, steps) in (1..8).flat_map(|writes| (0..600).step_by(3).map(move |steps| (writes, steps))) {
        let (world, asker, owner) = World::with_two(2);
        let (borrower, other, block) =
            (Client::join(&world), Client::join(&world), owner.allocate_owned(UNIT));
        cut_short(writes, || _ = borrower.core.resize(borrower.caller(), block, UNIT / 2 + 1, |_, _, _| {}));
        [&owner, &borrower].into_iter().for_each(Client::die);
        let dead = borrower.process();
        let reap = move || {
            _ = other
                .core
                .processes()
                .counted(other.process(), || other.core.reaper().reap(other.process(), dead))
        };
        interrupt_after(Steps::All, steps, reap, || _ = asker.allocate(UNIT));
    }
}
