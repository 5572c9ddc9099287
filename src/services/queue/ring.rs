//! A bounded ring of 42-bit messages that no stopped or killed party can wedge.
//!
//! Messages have consecutive positions. A *push* is the exchange that writes the message and its
//! lap into the first cell that lacks one; the *tail* only says where to start looking. A *pop*
//! reads the cell at the *head* and is the exchange that moves the head; it leaves the cell as it
//! is. *Closing* pushes a mark that is never popped, for which the ring always has a spare cell.
//!
//! A caller makes each of the two exchanges itself, so that a block can change hands in it. A cell or
//! the head may then hold a stamp for a moment.
//!
//! Positions never wrap. A late push could go wrong only if its cell showed the same lap again,
//! which takes 2^22 laps: 2^32 messages, since a ring has 1,024 cells or more.
//!
//! Loads are Acquire and stores Release. A cell publishes its block to the receiver; the head tells
//! senders that a cell has been read; the tail and the head tell that the cells below are written.
//! The two exchanges are SeqCst, for `Wakeup::notify`.

use crate::core::Error;
use crate::core::sharing::{Change, Encoding, Stamps};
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

/// No message has both these bits. With them, the other bits of a cell are a stamp.
const STAMPED: u64 = 1 << 40 | 1;
const LOW_STAMP: u64 = (1 << 39) - 1;
pub const CELL: Encoding = Encoding {
    embed: |stamp| STAMPED | (stamp & LOW_STAMP) << 1 | (stamp & !LOW_STAMP) << 2,
    stamp_in: |cell| (cell & STAMPED == STAMPED).then_some(cell >> 1 & LOW_STAMP | cell >> 2 & !LOW_STAMP),
};

/// Makes a change in which no block changes hands.
#[inline]
pub fn plainly(change: Change<'_>) -> Result<bool, Error> {
    // Relaxed on failure: the caller looks at the word again.
    Ok(change.word.compare_exchange(change.from, change.to, SeqCst, Relaxed).is_ok())
}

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

pub struct Ring<S> {
    pub stamps: S,
    pub region: Region,
    /// The most messages at once.
    pub capacity: u64,
    /// A power of two above the capacity.
    pub cells: u64,
}

/// The size of a ring of `cells` cells, which is empty if it is all zeros.
pub fn bytes(cells: u64) -> u64 {
    CELLS + 8 * cells
}

impl<S: Stamps> Ring<S> {
    #[inline]
    fn value(&self, word: &AtomicU64, seen: u64, encoding: Encoding) -> u64 {
        if (encoding.stamp_in)(seen).is_none() { seen } else { self.stamps.peek(word, encoding) }
    }

    #[inline]
    fn head(&self) -> u64 {
        self.value(self.region.u64(HEAD), self.region.u64(HEAD).load(Acquire), Encoding::USUAL)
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
        let cell = self.value(self.cell(position), self.cell(position).load(Acquire), CELL);
        match cell.wrapping_sub(self.lap_before(position)) / LAP {
            0 => Look::Vacant(cell),
            1 if cell % LAP == CLOSED => Look::Closed,
            1 => Look::Message(cell % LAP),
            _ => Look::Lapped,
        }
    }

    /// The head, which has passed a position whose cell has gone on.
    fn head_beyond(&self, position: u64) -> Result<u64, Error> {
        Some(self.head()).filter(|&head| head > position).ok_or(Error::Damaged)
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

    #[inline]
    fn fill(
        &self,
        (position, cell): (u64, u64),
        message: u64,
        exchange: impl FnOnce(Change<'_>) -> Result<bool, Error>,
    ) -> Result<bool, Error> {
        let new = self.lap_before(position).wrapping_add(LAP) | message;
        let filled = exchange(Change::new(self.cell(position), cell, new))?;
        if !filled {
            self.stamps.finish(self.cell(position), CELL);
        }
        Ok(filled)
    }

    fn has_room(&self, tail: u64) -> bool {
        // Signed, because the head may have passed a tail that was read earlier.
        let allows = |head: u64| (tail.wrapping_sub(head) as i64) < self.capacity as i64;
        allows(self.region.u64(SEEN_HEAD).load(Acquire)) || {
            let head = self.head();
            self.region.u64(SEEN_HEAD).store(head, Release);
            allows(head)
        }
    }

    /// The place for the next message, and the word in its cell.
    #[inline]
    pub fn vacancy(&self) -> Result<(u64, u64), Error> {
        let (position, Some(cell)) = self.end()? else { return Err(Error::Closed) };
        if self.has_room(position) { Ok((position, cell)) } else { Err(Error::Full) }
    }

    #[inline]
    pub fn push(
        &self,
        message: u64,
        mut exchange: impl FnMut(Change<'_>) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        loop {
            let (position, cell) = self.vacancy()?;
            if self.fill((position, cell), message, &mut exchange)? {
                self.region.u64(TAIL).store(position.wrapping_add(1), Release);
                return Ok(());
            }
        }
    }

    /// The position of the oldest message, and the message.
    #[inline]
    pub fn first(&self) -> Result<(u64, u64), Error> {
        let mut position = self.head();
        loop {
            position = match self.look(position) {
                Look::Vacant(_) => return Err(Error::Empty),
                Look::Closed => return Err(Error::Closed),
                Look::Lapped => self.head_beyond(position)?,
                Look::Message(message) => return Ok((position, message)),
            };
        }
    }

    /// `exchange` also gets the message, which another receiver may have taken by then.
    #[inline]
    pub fn pop(
        &self,
        mut exchange: impl FnMut(u64, Change<'_>) -> Result<bool, Error>,
    ) -> Result<u64, Error> {
        loop {
            let ((position, message), head) = (self.first()?, self.region.u64(HEAD));
            if exchange(message, Change::new(head, position, position.wrapping_add(1)))? {
                return Ok(message);
            }
            self.stamps.finish(head, Encoding::USUAL);
        }
    }

    pub fn close(&self) {
        while matches!(self.end(), Ok((position, Some(cell))) if self.fill((position, cell), CLOSED, plainly) == Ok(false))
        {
        }
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.end(), Ok((_, None)))
    }

    /// The messages that wait. It only reads.
    pub fn messages(self) -> impl Iterator<Item = u64> {
        let head = self.head();
        (0..self.len()).filter_map(move |index| match self.look(head.wrapping_add(index)) {
            Look::Message(message) => Some(message),
            _ => None,
        })
    }

    pub fn len(&self) -> u64 {
        let end = self.end().map_or(0, |(position, _)| position);
        end.saturating_sub(self.head()).min(self.capacity)
    }
}
