//! A bounded ring of 42-bit messages that no stopped or killed party can wedge.
//!
//! Messages have consecutive positions. A *push* is the exchange that writes the message and its
//! lap into the first cell that lacks one; the *tail* only says where to start looking. A *pop*
//! reads the cell at the *head* and is the exchange that moves the head; it leaves the cell as it
//! is. *Closing* pushes a mark that is never popped, for which the ring always has a spare cell.
//!
//! Positions never wrap. A late push could go wrong only if its cell showed the same lap again,
//! which takes 2^22 laps: 2^32 messages, since a ring has 1,024 cells or more.
//!
//! Loads are Acquire and stores Release. A cell publishes its block to the receiver; the head tells
//! senders that a cell has been read; the tail and the head tell that the cells below are written.
//! The two exchanges are SeqCst, for `Wakeup::notify`.

use crate::core::Error;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, Region};

// Senders and receivers write to different pairs of cache lines.
/// No position below this lacks a message. A sender that was stopped may set it back.
const TAIL: u64 = 128;
/// A value that the head has had. It keeps senders off the head's line until they need room.
const SEEN_HEAD: u64 = 136;
const HEAD: u64 = 256;
const CELLS: u64 = 384;

pub const MESSAGE_BITS: u32 = 42;
const LAP: u64 = 1 << MESSAGE_BITS;
/// No message is zero.
const CLOSED: u64 = 0;

/// What a cell says of one of its positions.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Look {
    /// The message has yet to come. This is the cell's word.
    Vacant(u64),
    Message(u64),
    Closed,
    /// The cell has gone on to a later lap.
    Lapped,
}

pub struct Ring {
    pub region: Region,
    /// The most messages at once.
    pub capacity: u64,
    /// A power of two above the capacity.
    pub cells: u64,
}

impl Ring {
    /// The size of a ring of `cells` cells, which is empty if it is all zeros.
    pub fn bytes(cells: u64) -> u64 {
        CELLS + 8 * cells
    }

    fn cell(&self, position: u64) -> &AtomicU64 {
        self.region.u64(CELLS + 8 * (position & (self.cells - 1)))
    }

    /// The lap bits that the cell of `position` has before its message arrives.
    fn lap_before(&self, position: u64) -> u64 {
        position >> self.cells.trailing_zeros() << MESSAGE_BITS
    }

    #[inline]
    fn look(&self, position: u64) -> Look {
        let cell = self.cell(position).load(Acquire);
        match cell.wrapping_sub(self.lap_before(position)) / LAP {
            0 => Look::Vacant(cell),
            1 if cell % LAP == CLOSED => Look::Closed,
            1 => Look::Message(cell % LAP),
            _ => Look::Lapped,
        }
    }

    /// The head, which has passed a position whose cell has gone on.
    fn head_beyond(&self, position: u64) -> Result<u64, Error> {
        Some(self.region.u64(HEAD).load(Acquire)).filter(|&head| head > position).ok_or(Error::Damaged)
    }

    /// The first position without a message and, unless the queue is closed, the word in its cell.
    #[inline]
    fn end(&self) -> Result<(u64, Option<u64>), Error> {
        let mut position = self.region.u64(TAIL).load(Acquire);
        loop {
            position = match self.look(position) {
                Look::Vacant(cell) => return Ok((position, Some(cell))),
                Look::Closed => return Ok((position, None)),
                Look::Message(_) => position.checked_add(1).ok_or(Error::Damaged)?,
                Look::Lapped => self.head_beyond(position)?,
            };
        }
    }

    fn fill(&self, position: u64, cell: u64, message: u64) -> bool {
        let new = self.lap_before(position).wrapping_add(LAP) | message;
        // Relaxed on failure: the caller looks at the cell again.
        self.cell(position).compare_exchange(cell, new, SeqCst, Relaxed).is_ok()
    }

    fn has_room(&self, tail: u64) -> bool {
        // Signed, because the head may have passed a tail that was read earlier.
        let allows = |head: u64| (tail.wrapping_sub(head) as i64) < self.capacity as i64;
        allows(self.region.u64(SEEN_HEAD).load(Acquire)) || {
            let head = self.region.u64(HEAD).load(Acquire);
            self.region.u64(SEEN_HEAD).store(head, Release);
            allows(head)
        }
    }

    /// Appends what `message` returns, which is asked for just before each try that has room.
    #[inline]
    pub fn push(&self, mut message: impl FnMut() -> Result<u64, Error>) -> Result<(), Error> {
        loop {
            let (position, Some(cell)) = self.end()? else { return Err(Error::Closed) };
            if !self.has_room(position) {
                return Err(Error::Full);
            }
            if self.fill(position, cell, message()?) {
                self.region.u64(TAIL).store(position.wrapping_add(1), Release);
                return Ok(());
            }
        }
    }

    #[inline]
    pub fn pop(&self) -> Result<u64, Error> {
        let head = self.region.u64(HEAD);
        let mut position = head.load(Acquire);
        loop {
            position = match self.look(position) {
                Look::Vacant(_) => return Err(Error::Empty),
                Look::Closed => return Err(Error::Closed),
                Look::Lapped => self.head_beyond(position)?,
                Look::Message(message) => {
                    match head.compare_exchange(position, position.wrapping_add(1), SeqCst, Acquire) {
                        Ok(_) => return Ok(message),
                        Err(moved) => moved,
                    }
                }
            };
        }
    }

    pub fn close(&self) {
        while matches!(self.end(), Ok((position, Some(cell))) if !self.fill(position, cell, CLOSED)) {}
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.end(), Ok((_, None)))
    }

    pub fn len(&self) -> u64 {
        let end = self.end().map_or(0, |(position, _)| position);
        // Relaxed: no cell is read on the strength of it.
        end.saturating_sub(self.region.u64(HEAD).load(Relaxed)).min(self.capacity)
    }
}
