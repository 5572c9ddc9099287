//! A queue without its type: blocks as messages, their ownership, and waiting.

use std::ptr::NonNull;
use std::time::Duration;

use super::ring::{self, CELL, MESSAGE_BITS, Ring, plainly};
use crate::core::sharing::{Change, Encoding, Stamps};
use crate::core::{Link, MAX_CAPACITY};
use crate::services::wait::Waiters;
use crate::sync::Ordering::Relaxed;
use crate::sync::Region;
use crate::{Error, Heap, Offset};

// Positions in the queue's block, before those of the ring.
const KIND: u64 = 0;
const CAPACITY: u64 = 8;
const RECEIVERS: u64 = 16;
const SENDERS: u64 = 24;

/// With the 22 bits of a lap, this makes a tag of 32 bits.
const MIN_CELLS: u64 = 1 << (32 - (u64::BITS - MESSAGE_BITS));

// A message is the offset of its last byte, which tells both the block and the length, and two flags.
const NO_BYTES: u64 = 1 << 40;
const WAS_OWNED: u64 = NO_BYTES << 1;
const _: () = assert!(MAX_CAPACITY <= NO_BYTES && WAS_OWNED < 1 << MESSAGE_BITS);
/// Marks a message that is a shared value: the offset of its control block, and in bit 2 whether it is large.
const SHARED: u64 = NO_BYTES | 2;

/// An offset in the block of a message, or in its control block.
#[inline]
pub fn place_of(message: u64) -> Offset {
    Offset::new(message % NO_BYTES)
}

pub enum Delivery<V> {
    /// With its length.
    Block(Offset, usize),
    Value(V),
}

/// Where a queue lies, and its shape.
#[derive(Clone, Copy)]
pub struct Site {
    start: NonNull<u8>,
    pub capacity: u64,
    cells: u64,
}

// SAFETY: it leads only to atomics.
unsafe impl Send for Site {}
// SAFETY: as for `Send`.
unsafe impl Sync for Site {}

impl Site {
    /// The queue of this kind in the block at `offset`. It only reads.
    pub fn of(heap: &Heap, offset: Offset, kind: u64) -> Result<Self, Error> {
        let room = heap.usable_size(offset)? as u64;
        let start = NonNull::new(heap.pointer(offset)).ok_or(Error::Foreign)?;
        // SAFETY: the block is aligned and has `room` bytes, at least 16.
        let region = unsafe { Region::new(start, room) };
        // Relaxed: written before the queue got its name.
        let [found, capacity] = [KIND, CAPACITY].map(|at| region.u64(at).load(Relaxed));
        if found != kind {
            return Err(Error::WrongType);
        }
        let cells = cells_for(capacity).ok().filter(|&cells| ring::bytes(cells) <= room);
        Ok(Self { start, capacity, cells: cells.ok_or(Error::Damaged)? })
    }

    /// # Safety
    /// The block is a queue, and stays so while the ring is used.
    #[inline(always)]
    pub unsafe fn ring<S: Stamps>(self, stamps: S) -> Ring<S> {
        // SAFETY: `of` found room for the ring, and a queue holds only atomics.
        let region = unsafe { Region::new(self.start, ring::bytes(self.cells)) };
        Ring { stamps, region, capacity: self.capacity, cells: self.cells }
    }
}

pub struct Channel<'h> {
    pub heap: &'h Heap,
    pub offset: Offset,
    pub site: Site,
}

fn cells_for(capacity: u64) -> Result<u64, Error> {
    match capacity {
        0 => Err(Error::BadCapacity),
        1..MAX_CAPACITY => Ok((capacity + 1).next_power_of_two().max(MIN_CELLS)),
        _ => Err(Error::TooLarge),
    }
}

impl<'h> Channel<'h> {
    pub fn find_or_create(heap: &'h Heap, name: &[u8], kind: u64, capacity: u64) -> Result<Self, Error> {
        let size = ring::bytes(cells_for(capacity)?) as usize;
        // SAFETY: the block is new, aligned, and longer than these two words.
        let offset = heap.find_or_create_root(name, kind, size, |start| unsafe {
            start.add(KIND as usize).cast::<u64>().write(kind);
            start.add(CAPACITY as usize).cast::<u64>().write(capacity);
        })?;
        // SAFETY: a root of this kind is a queue, and only unsafe code frees one.
        unsafe { Self::at(heap, offset, kind) }
    }

    /// # Safety
    /// If a live block starts at `offset`, it is a queue and is not freed during `'h`.
    pub unsafe fn at(heap: &'h Heap, offset: Offset, kind: u64) -> Result<Self, Error> {
        heap.require_writable()?;
        Ok(Self { heap, offset, site: Site::of(heap, offset, kind)? })
    }

    #[inline(always)]
    pub fn ring(&self) -> Ring<impl Stamps + use<'h>> {
        // SAFETY: by the contract of `at`.
        unsafe { self.site.ring(self.heap.sharing()) }
    }

    #[inline(always)]
    fn waiters(&self, side: u64) -> &'h Waiters {
        // SAFETY: two aligned atomics in the block, which stays by the contract of `at`.
        unsafe { self.site.start.add(side as usize).cast().as_ref() }
    }

    pub fn receivers(&self) -> &'h Waiters {
        self.waiters(RECEIVERS)
    }

    pub fn senders(&self) -> &'h Waiters {
        self.waiters(SENDERS)
    }

    /// # Safety
    /// The caller may free the live block at `offset`, which has `len` bytes or more, and does not
    /// use it after a success.
    #[inline]
    pub unsafe fn send(&self, offset: Offset, len: usize, timeout: Duration) -> Result<(), Error> {
        let is_owned = self.heap.is_owned(offset)?;
        let extent = offset.get() + (len as u64).checked_sub(1).unwrap_or(NO_BYTES);
        let message = extent | if is_owned { WAS_OWNED } else { 0 };
        // A plain block outlives a killed sender anyway.
        let exchange = |change: Change<'_>| {
            if is_owned { self.heap.give(offset, change, CELL) } else { plainly(change) }
        };
        self.push(message, timeout, exchange)
    }

    /// `give` makes the change through which the queue gets the link.
    pub fn send_value(
        &self,
        link: Link,
        timeout: Duration,
        give: impl Fn(Change<'_>, Encoding) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        self.push(SHARED | link.control().0 | u64::from(link.is_large()) << 2, timeout, |change| {
            give(change, CELL)
        })
    }

    #[inline]
    fn push(
        &self,
        message: u64,
        timeout: Duration,
        exchange: impl Fn(Change<'_>) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        self.senders().persist(timeout, |_| self.ring().push(message, &exchange))?;
        self.receivers().notify();
        Ok(())
    }

    /// The next message. A block is adopted if its sender owned it, or if `own` is set. For a shared value,
    /// `take` makes the change, and returns `None` if that fails.
    #[inline]
    pub fn receive<V>(
        &self,
        timeout: Duration,
        own: bool,
        take: impl Fn(Link, Change<'_>) -> Result<Option<V>, Error>,
    ) -> Result<Delivery<V>, Error> {
        let block_of = |message: u64| self.heap.block_around(place_of(message));
        let (mut taken, mut value) = (None, None);
        let mut exchange = |message: u64, change: Change<'_>| {
            if message & SHARED == SHARED {
                value = take(Link((message % NO_BYTES) & !15 | message >> 2 & 1), change)?;
                return Ok(value.is_some());
            }
            taken = (own || message & WAS_OWNED != 0).then(|| block_of(message)).flatten();
            taken.map_or_else(|| plainly(change), |block| self.heap.take(block, change, Encoding::USUAL))
        };
        let message = self.receivers().persist(timeout, |_| self.ring().pop(&mut exchange))?;
        self.senders().notify();
        if let Some(value) = value {
            return Ok(Delivery::Value(value));
        }
        let offset = taken.or_else(|| block_of(message)).ok_or(Error::Damaged)?;
        let len = if message & NO_BYTES == 0 { message % NO_BYTES - offset.get() + 1 } else { 0 };
        Ok(Delivery::Block(offset, len as usize))
    }

    pub fn close(&self) {
        self.ring().close();
        self.receivers().notify();
        self.senders().notify();
    }
}
