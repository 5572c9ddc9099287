//! The queue's ring, and the word on which its callers sleep.

use crate::alone::must_notice;
use crate::core::Error;
use crate::machine::{model, race, write_plain};
use crate::rig::memory::Memory;
use crate::rig::trap::cut_short;
use crate::services::NoStamps;
use crate::services::queue::ring::{self, CELL, plainly};
use crate::services::wait::wakeup::Wakeup;
use crate::sync::Ordering::Relaxed;

type Ring = ring::Ring<NoStamps>;

/// Runs `scenario` on a ring with the least room for `capacity` messages, which holds `messages`.
fn with_ring(capacity: u64, messages: &[u64], scenario: impl FnOnce(&Ring)) {
    let cells = (capacity + 1).next_power_of_two();
    let memory = Memory::new(ring::bytes(cells), ring::bytes(cells));
    let ring = Ring { stamps: NoStamps, region: memory.region(), capacity, cells };
    messages.iter().for_each(|&message| push(&ring, message).unwrap());
    scenario(&ring);
}

fn push(ring: &Ring, message: u64) -> Result<(), Error> {
    ring.push(message, plainly)
}

fn pop(ring: &Ring) -> Result<u64, Error> {
    ring.pop(|_, change| plainly(change))
}

#[test]
fn a_cell_tells_a_stamp_from_a_message() {
    for stamp in (0..58).map(|bit| 1 << bit).chain([0, (1 << 58) - 1]) {
        assert_eq!((CELL.stamp_in)((CELL.embed)(stamp)), Some(stamp));
    }
    // Only a message with no bytes has bit 40, and it is the offset of a block.
    assert_eq!([!(1 << 40), !0xf].map(CELL.stamp_in), [None, None]);
}

/// The message, if it was accepted. A ring that calls itself damaged fails the model.
fn try_push(ring: &Ring, message: u64) -> Option<u64> {
    push(ring, message).inspect_err(|&error| assert_eq!(error, Error::Full)).ok().map(|()| message)
}

/// As `try_push`.
fn try_pop(ring: &Ring) -> Option<u64> {
    pop(ring).inspect_err(|&error| assert_ne!(error, Error::Damaged)).ok()
}

fn drain(ring: &Ring) -> Vec<u64> {
    std::iter::from_fn(|| try_pop(ring)).collect()
}

fn sorted(messages: impl Iterator<Item = u64>) -> Vec<u64> {
    let mut messages: Vec<u64> = messages.collect();
    messages.sort_unstable();
    messages
}

#[test]
fn racing_senders_keep_their_order_and_the_bound() {
    model(3, || {
        with_ring(2, &[], |ring| {
            let (own, other) = race(|| [push(ring, 1), push(ring, 2)], || push(ring, 3));
            assert_eq!(ring.len(), 2);
            match drain(ring)[..] {
                [1, 2] => assert_eq!((own, other), ([Ok(()), Ok(())], Err(Error::Full))),
                [1, 3] | [3, 1] => assert_eq!((own, other), ([Ok(()), Err(Error::Full)], Ok(()))),
                ref messages => panic!("{messages:?}"),
            }
        })
    });
}

#[test]
fn a_receiver_that_is_lapped_takes_nothing_twice() {
    model(3, || {
        with_ring(1, &[1], |ring| {
            let lap = || [2, 3].map(|message| (try_pop(ring), push(ring, message).unwrap()).0);
            let (slow, fast) = race(|| try_pop(ring), lap);
            let all = sorted(fast.into_iter().chain([slow]).flatten().chain(drain(ring)));
            assert_eq!(all, [1, 2, 3]);
        })
    });
}

#[test]
fn a_sender_that_is_lapped_overwrites_nothing() {
    model(3, || {
        with_ring(1, &[], |ring| {
            let lap = || [1, 2].map(|message| (try_push(ring, message), try_pop(ring)));
            let (slow, fast) = race(|| try_push(ring, 9), lap);
            let sent = fast.iter().filter_map(|step| step.0).chain(slow);
            let received = fast.iter().filter_map(|step| step.1).chain(drain(ring));
            assert_eq!(sorted(sent), sorted(received));
        })
    });
}

/// The slow receiver learns of later laps from the head alone: by its first load, by a failed
/// exchange, or after it finds its cell lapped. Each time it must see the cells below the head written.
#[test]
fn a_receiver_that_follows_the_head_finds_no_earlier_lap() {
    model(2, || {
        with_ring(1, &[1], |ring| {
            let laps = || [2, 3, 4, 5, 6].map(|message| (try_pop(ring), push(ring, message).unwrap()).0);
            let (slow, fast) = race(|| try_pop(ring), laps);
            let all = sorted(fast.into_iter().chain([slow]).flatten().chain(drain(ring)));
            assert_eq!(all, [1, 2, 3, 4, 5, 6]);
        })
    });
}

/// One sender laps a cell because the other has noted the head. It must then see that head itself.
#[test]
fn a_sender_that_trusts_the_noted_head_sees_the_real_one() {
    model(2, || {
        with_ring(3, &[1, 2, 3], |ring| {
            let make_room = || ([try_pop(ring), try_pop(ring)], try_push(ring, 4));
            let use_room = || ([try_push(ring, 5), try_push(ring, 6)], try_pop(ring));
            let ((popped, pushed), (also_pushed, also_popped)) = race(make_room, use_room);
            let sent = also_pushed.into_iter().chain([pushed]).flatten().chain([1, 2, 3]);
            let received = popped.into_iter().chain([also_popped]).flatten().chain(drain(ring));
            assert_eq!(sorted(sent), sorted(received));
        })
    });
}

#[test]
fn a_message_carries_what_its_sender_wrote() {
    model(3, || {
        with_ring(1, &[], |ring| {
            let send = || (write_plain(0..16), push(ring, 1).unwrap());
            race(send, || pop(ring).map(|_| write_plain(0..16)).ok());
        })
    });
}

#[test]
fn no_message_is_accepted_behind_the_end_that_a_receiver_saw() {
    model(4, || {
        with_ring(1, &[], |ring| {
            let (sent, received) = race(|| push(ring, 1), || (ring.close(), pop(ring)).1);
            assert!(matches!((sent, received), (Ok(()), Ok(1)) | (Err(Error::Closed), Err(Error::Closed))));
            assert!(ring.is_closed() && pop(ring) == Err(Error::Closed));
        })
    });
}

/// Whoever misses `change` in its last look must be woken, or be kept from falling asleep.
fn nobody_oversleeps(ring: &Ring, look: impl FnOnce() -> bool, change: impl FnOnce()) {
    let word = ring.region.u32(0);
    let ((expected, saw), woke) =
        race(|| (Wakeup(word).prepare_wait(), look()), || (change(), Wakeup(word).notify()).1);
    assert!(saw || woke && word.load(Relaxed) != expected);
}

#[test]
fn a_receiver_is_woken_by_a_message() {
    model(4, || {
        with_ring(1, &[], |ring| nobody_oversleeps(ring, || pop(ring).is_ok(), || push(ring, 1).unwrap()))
    });
}

#[test]
fn a_sender_is_woken_by_room_or_by_closing() {
    for closing in [false, true] {
        model(4, move || {
            with_ring(1, &[1], |ring| {
                let change = || if closing { ring.close() } else { assert_eq!(pop(ring), Ok(1)) };
                nobody_oversleeps(ring, || push(ring, 2) != Err(Error::Full), change);
            })
        });
    }
}

#[test]
fn a_weaker_push_pop_or_wakeup_is_noticed() {
    for weakening in
        ["src update SeqCst to AcqRel", "src load SeqCst to Acquire", "src fence SeqCst to AcqRel"]
    {
        must_notice("queue::a_receiver_is_woken_by_a_message", weakening);
        must_notice("queue::a_sender_is_woken_by_room_or_by_closing", weakening);
    }
}

#[test]
fn a_killed_sleeper_costs_one_wake() {
    with_ring(1, &[], |ring| {
        let wakeup = Wakeup(ring.region.u32(0));
        assert!(!wakeup.notify());
        wakeup.prepare_wait();
        assert_eq!([wakeup.notify(), wakeup.notify()], [true, false]);
    });
}

#[test]
fn a_sender_killed_before_any_write_wedges_nothing() {
    let mut killed = true;
    for writes in 0.. {
        with_ring(2, &[1], |ring| {
            pop(ring).unwrap();
            killed = cut_short(writes, || push(ring, 2).unwrap());
            push(ring, 3).unwrap();
            ring.close();
            assert!(matches!(drain(ring)[..], [2, 3] | [3]) && ring.is_closed());
        });
        if !killed {
            return assert!(writes >= 2);
        }
    }
}

#[test]
fn a_tail_that_was_set_back_is_made_good() {
    for laps in 0..4 {
        with_ring(3, &[], |ring| {
            (0..4 * laps).for_each(|_| assert_eq!((push(ring, 9), pop(ring)), (Ok(()), Ok(9))));
            [1, 2].into_iter().for_each(|message| push(ring, message).unwrap());
            ring.region.u64(128).store(1, Relaxed);
            assert_eq!([push(ring, 3), push(ring, 4)], [Ok(()), Err(Error::Full)]);
            assert_eq!(drain(ring), [1, 2, 3]);
        });
    }
}
