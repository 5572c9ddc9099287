//! A bounded ring of 42-bit messages that no stopped or killed party can wedge.
//!
//! Messages have consecutive positions. A *push* is the exchange that writes the message and its
//! lap into the cell at the tail; moving the tail on is a chore that anyone may do. A *pop* reads
//! the cell at the head and is the exchange that moves the head; it leaves the cell as it is.
//! *Closing* pushes a mark that is never popped, for which the ring always has a spare cell.
//!
//! The head and the tail never wrap. A late push could succeed only if its cell held the same
//! message and lap again, which takes 2^22 laps: 2^32 messages, since a ring has 1,024 cells or more.
//!
//! Loads are Acquire and writes Release. A cell publishes its block to the receiver; the head tells
//! senders that a cell has been read; the tail and the head tell that the cells below are written.

use crate::core::Error;
use crate::sync::Ordering::{AcqRel, Acquire, Release};
use crate::sync::{AtomicU64, Region};

// Senders and receivers write to different pairs of cache lines.
const TAIL: u64 = 128;
/// A value that the head has had. It keeps senders off the head's line until they need room.
const SEEN_HEAD: u64 = 136;
const HEAD: u64 = 256;
const CELLS: u64 = 384;

pub const MESSAGE_BITS: u32 = 42;
const LAP: u64 = 1 << MESSAGE_BITS;
/// No message is zero.
const CLOSED: u64 = 0;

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

    /// The position in the word at `end`, its cell, and its message if that has arrived.
    #[inline]
    fn look(&self, end: u64) -> Result<(u64, u64, Option<u64>), Error> {
        loop {
            let position = self.region.u64(end).load(Acquire);
            let cell = self.cell(position).load(Acquire);
            match cell.wrapping_sub(self.lap_before(position)) / LAP {
                0 => return Ok((position, cell, None)),
                1 if cell % LAP == CLOSED => return Err(Error::Closed),
                1 => return Ok((position, cell, Some(cell % LAP))),
                _ if self.region.u64(end).load(Acquire) == position => return Err(Error::Damaged),
                _ => {}
            }
        }
    }

    fn pass(&self, end: u64, position: u64) -> bool {
        self.region.u64(end).compare_exchange(position, position.wrapping_add(1), AcqRel, Acquire).is_ok()
    }

    /// The first position without a message, and its cell.
    #[inline]
    fn tail(&self) -> Result<(u64, u64), Error> {
        loop {
            match self.look(TAIL)? {
                (position, cell, None) => return Ok((position, cell)),
                (position, ..) => self.pass(TAIL, position),
            };
        }
    }

    fn fill(&self, position: u64, cell: u64, message: u64) -> bool {
        let new = self.lap_before(position).wrapping_add(LAP) | message;
        self.cell(position).compare_exchange(cell, new, AcqRel, Acquire).is_ok()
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
            let (position, cell) = self.tail()?;
            if !self.has_room(position) {
                return Err(Error::Full);
            }
            if self.fill(position, cell, message()?) {
                self.pass(TAIL, position);
                return Ok(());
            }
        }
    }

    #[inline]
    pub fn pop(&self) -> Result<u64, Error> {
        loop {
            let (position, _, message) = self.look(HEAD)?;
            let message = message.ok_or(Error::Empty)?;
            if self.pass(HEAD, position) {
                return Ok(message);
            }
        }
    }

    pub fn close(&self) {
        while self.tail().is_ok_and(|(position, cell)| !self.fill(position, cell, CLOSED)) {}
    }

    pub fn is_closed(&self) -> bool {
        self.tail() == Err(Error::Closed)
    }

    pub fn len(&self) -> u64 {
        // The tail stays on the closing mark.
        let tail = self.tail().map_or_else(|_| self.region.u64(TAIL).load(Acquire), |(position, _)| position);
        tail.saturating_sub(self.region.u64(HEAD).load(Acquire)).min(self.capacity)
    }
}
