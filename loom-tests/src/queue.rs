//! The queue's ring, and the word on which its callers sleep.

use crate::core::Error;
use crate::machine::{model, race, write_plain};
use crate::rig::memory::Memory;
use crate::rig::trap::cut_short;
use crate::sync::Ordering::Relaxed;

#[path = "../../src/services/queue/ring.rs"]
mod ring;
#[path = "../../src/services/queue/wakeup.rs"]
mod wakeup;
use ring::Ring;
use wakeup::Wakeup;

/// Runs `scenario` on a ring with the least room for `capacity` messages, which holds `messages`.
fn with_ring(capacity: u64, messages: &[u64], scenario: impl FnOnce(&Ring)) {
    let cells = (capacity + 1).next_power_of_two();
    let memory = Memory::new(Ring::bytes(cells), Ring::bytes(cells));
    let ring = Ring { region: memory.region(), capacity, cells };
    messages.iter().for_each(|&message| push(&ring, message).unwrap());
    scenario(&ring);
}

fn push(ring: &Ring, message: u64) -> Result<(), Error> {
    ring.push(|| Ok(message))
}

fn drain(ring: &Ring) -> Vec<u64> {
    std::iter::from_fn(|| ring.pop().ok()).collect()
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
            let lap = || [2, 3].map(|message| (ring.pop().ok(), push(ring, message).unwrap()).0);
            let (slow, fast) = race(|| ring.pop().ok(), lap);
            let mut all: Vec<u64> = fast.into_iter().chain([slow]).flatten().chain(drain(ring)).collect();
            all.sort_unstable();
            assert_eq!(all, [1, 2, 3]);
        })
    });
}

#[test]
fn a_sender_that_is_lapped_overwrites_nothing() {
    model(3, || {
        with_ring(1, &[], |ring| {
            let lap = || [1, 2].map(|message| (push(ring, message).map(|()| message).ok(), ring.pop().ok()));
            let (slow, fast) = race(|| push(ring, 9).map(|()| 9).ok(), lap);
            let sent = fast.iter().filter_map(|step| step.0).chain(slow);
            let received = fast.iter().filter_map(|step| step.1).chain(drain(ring));
            let [mut sent, mut received]: [Vec<u64>; 2] = [sent.collect(), received.collect()];
            sent.sort_unstable();
            received.sort_unstable();
            assert_eq!(sent, received);
        })
    });
}

#[test]
fn a_message_carries_what_its_sender_wrote() {
    model(3, || {
        with_ring(1, &[], |ring| {
            let send = || (write_plain(0..16), push(ring, 1).unwrap());
            race(send, || ring.pop().map(|_| write_plain(0..16)).ok());
        })
    });
}

#[test]
fn no_message_is_accepted_behind_the_end_that_a_receiver_saw() {
    model(4, || {
        with_ring(1, &[], |ring| {
            let (sent, received) = race(|| push(ring, 1), || (ring.close(), ring.pop()).1);
            assert!(matches!((sent, received), (Ok(()), Ok(1)) | (Err(Error::Closed), Err(Error::Closed))));
            assert!(ring.is_closed() && ring.pop() == Err(Error::Closed));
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
        with_ring(1, &[], |ring| nobody_oversleeps(ring, || ring.pop().is_ok(), || push(ring, 1).unwrap()))
    });
}

#[test]
fn a_sender_is_woken_by_room_or_by_closing() {
    for closing in [false, true] {
        model(4, move || {
            with_ring(1, &[1], |ring| {
                let change = || if closing { ring.close() } else { assert_eq!(ring.pop(), Ok(1)) };
                nobody_oversleeps(ring, || push(ring, 2) != Err(Error::Full), change);
            })
        });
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
            ring.pop().unwrap();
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
            (0..4 * laps).for_each(|_| assert_eq!((push(ring, 9), ring.pop()), (Ok(()), Ok(9))));
            [1, 2].into_iter().for_each(|message| push(ring, message).unwrap());
            ring.region.u64(128).store(1, Relaxed);
            assert_eq!([push(ring, 3), push(ring, 4)], [Ok(()), Err(Error::Full)]);
            assert_eq!(drain(ring), [1, 2, 3]);
        });
    }
}
