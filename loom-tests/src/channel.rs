//! The queue's blocking calls, from `send` and `receive` down to the futex. No sleep ends by itself
//! here, so a lost wake is a deadlock.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::Duration;

use crate::alone::must_notice;
use crate::core::sharing::{Change, Encoding};
use crate::machine::{model, race, race_all, write_plain};
use crate::rig::memory::Memory;
use crate::services::NoStamps;
use crate::services::queue::channel::{Channel, Delivery};
use crate::services::queue::ring::plainly;
use crate::services::wait::FOREVER;
use crate::{Error, Offset};

const BLOCK: u64 = 16;
/// Messages are the blocks 1 to 3. The queue's own block comes after them.
const BLOCKS: usize = 4;
const QUEUE: Offset = Offset::new(BLOCKS as u64 * BLOCK);

/// The little that a channel needs of a heap. Each thread uses a block only while it is the owner,
/// so all share one of these.
#[derive(Default)]
pub struct Heap {
    queue: Cell<Option<(*mut u8, usize)>>,
    is_owned: [Cell<bool>; BLOCKS],
}

impl Heap {
    pub fn find_or_create_root(
        &self,
        _name: &[u8],
        _kind: u64,
        size: usize,
        init: impl FnOnce(*mut u8),
    ) -> Result<Offset, Error> {
        // It lives until the test makes another.
        let memory = Memory::new(size as u64, size as u64);
        self.queue.set(Some((memory.start().as_ptr(), size)));
        init(memory.start().as_ptr());
        Ok(QUEUE)
    }

    pub fn pointer(&self, _queue: Offset) -> *mut u8 {
        self.queue.get().unwrap().0
    }

    pub fn usable_size(&self, _queue: Offset) -> Result<usize, Error> {
        Ok(self.queue.get().unwrap().1)
    }

    pub fn require_writable(&self) -> Result<(), Error> {
        Ok(())
    }

    pub fn sharing(&self) -> NoStamps {
        NoStamps
    }

    pub fn block_around(&self, offset: Offset) -> Option<Offset> {
        Some(Offset::new(offset.get() / BLOCK * BLOCK))
    }

    pub fn is_owned(&self, offset: Offset) -> Result<bool, Error> {
        Ok(self.is_owned[(offset.get() / BLOCK) as usize].get())
    }

    /// Uses the block, and returns whether it had an owner.
    fn set_owned(&self, offset: Offset, is_owned: bool) -> bool {
        write_plain(offset.get()..offset.get() + BLOCK);
        self.is_owned[(offset.get() / BLOCK) as usize].replace(is_owned)
    }

    pub fn give(&self, block: Offset, change: Change<'_>, _: Encoding) -> Result<bool, Error> {
        self.set_owned(block, false);
        plainly(change).inspect(|&given| _ = given || self.set_owned(block, true))
    }

    pub fn take(&self, block: Offset, change: Change<'_>, _: Encoding) -> Result<bool, Error> {
        plainly(change)
            .inspect(|&taken| assert!(!(taken && self.set_owned(block, true)), "a block has two owners"))
    }
}

/// Runs `scenario` on a channel with room for `capacity` messages, which holds `messages`.
fn with_channel(capacity: u64, messages: &[u64], scenario: impl FnOnce(&Channel)) {
    let heap = Heap::default();
    let channel = Channel::find_or_create(&heap, b"queue", 1, capacity).unwrap();
    assert_eq!(channel.offset, QUEUE);
    messages.iter().for_each(|&message| send(&channel, message, FOREVER).unwrap());
    scenario(&channel);
}

/// Sends an owned block whose length is its number. A refused block must still be owned.
fn send(channel: &Channel, message: u64, timeout: Duration) -> Result<(), Error> {
    let offset = Offset::new(message * BLOCK);
    channel.heap.set_owned(offset, true);
    // SAFETY: the block is the caller's.
    let sent = unsafe { channel.send(offset, message as usize, timeout) };
    sent.inspect_err(|_| assert!(channel.heap.set_owned(offset, true), "a refused block has no owner"))
}

fn receive(channel: &Channel, timeout: Duration) -> Result<u64, Error> {
    let no_value =
        |_, _: Change<'_>| -> Result<Option<Infallible>, Error> { panic!("a block was taken for a value") };
    let Delivery::Block(offset, len) = channel.receive(timeout, false, no_value)?;
    assert!(channel.heap.set_owned(offset, true), "a received block has no owner");
    assert_eq!(offset.get(), len as u64 * BLOCK);
    Ok(len as u64)
}

#[test]
fn a_sleeping_receiver_gets_the_message() {
    model(3, || {
        with_channel(1, &[], |channel| {
            assert_eq!(race(|| receive(channel, FOREVER), || send(channel, 1, FOREVER)), (Ok(1), Ok(())));
        })
    });
}

#[test]
fn a_sleeping_sender_gets_the_room() {
    model(3, || {
        with_channel(1, &[1], |channel| {
            assert_eq!(race(|| send(channel, 2, FOREVER), || receive(channel, FOREVER)), (Ok(()), Ok(1)));
            assert_eq!(receive(channel, Duration::ZERO), Ok(2));
        })
    });
}

#[test]
fn a_lost_wake_is_noticed() {
    for weakening in
        ["src update SeqCst to AcqRel", "src load SeqCst to Acquire", "src fence SeqCst to AcqRel"]
    {
        must_notice("channel::a_sleeping_receiver_gets_the_message", weakening);
        must_notice("channel::a_sleeping_sender_gets_the_room", weakening);
    }
}

#[test]
fn each_side_sleeps_in_turn() {
    model(2, || {
        with_channel(1, &[], |channel| {
            let send_all = || [1, 2].map(|message| send(channel, message, FOREVER));
            let receive_all = || [(); 2].map(|()| receive(channel, FOREVER));
            assert_eq!(race(send_all, receive_all), ([Ok(()); 2], [Ok(1), Ok(2)]));
        })
    });
}

#[test]
fn closing_wakes_a_receiver() {
    model(3, || {
        with_channel(1, &[], |channel| {
            assert_eq!(race(|| receive(channel, FOREVER), || channel.close()).0, Err(Error::Closed));
        })
    });
}

#[test]
fn closing_wakes_a_sender() {
    model(3, || {
        with_channel(1, &[1], |channel| {
            assert_eq!(race(|| send(channel, 2, FOREVER), || channel.close()).0, Err(Error::Closed));
            assert_eq!([(); 2].map(|()| receive(channel, FOREVER)), [Ok(1), Err(Error::Closed)]);
        })
    });
}

/// The first message clears the bit that both have set, so the receiver that loses must set it again.
#[test]
fn two_sleeping_receivers_get_a_message_each() {
    model(1, || {
        with_channel(2, &[], |channel| {
            let sum = Cell::new(0);
            let receive_one = || {
                let message = receive(channel, FOREVER).unwrap();
                sum.set(sum.get() + message);
            };
            let send_all = || (1..=2).for_each(|message| send(channel, message, FOREVER).unwrap());
            race_all(vec![Box::new(receive_one), Box::new(receive_one), Box::new(send_all)]);
            assert_eq!(sum.get(), 1 + 2);
        })
    });
}

#[test]
fn the_sender_that_loses_the_last_place_keeps_its_block() {
    model(3, || {
        with_channel(1, &[], |channel| {
            let sent = race(|| send(channel, 1, Duration::ZERO), || send(channel, 2, Duration::ZERO));
            let outcome = (sent, receive(channel, Duration::ZERO));
            let full = Err(Error::Full);
            assert!(outcome == ((Ok(()), full), Ok(1)) || outcome == ((full, Ok(())), Ok(2)), "{outcome:?}");
        })
    });
}
