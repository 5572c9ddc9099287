//! A queue without its type: blocks as messages, their ownership, and waiting.

use std::ptr::NonNull;
use std::time::{Duration, Instant};

use super::ring::{MESSAGE_BITS, Ring};
use super::wakeup::Wakeup;
use crate::core::MAX_CAPACITY;
use crate::segment::futex;
use crate::sync::Ordering::Relaxed;
use crate::sync::Region;
use crate::{Error, Heap, Offset};

// Positions in the queue's block, before those of the ring.
const KIND: u64 = 0;
const CAPACITY: u64 = 8;
const RECEIVERS: u64 = 16;
const SENDERS: u64 = 24;
/// After each side's wakeup word: how often in a row that side has spun in vain.
const IN_VAIN: u64 = 4;

/// With the 22 bits of a lap, this makes a tag of 32 bits.
const MIN_CELLS: u64 = 1 << (32 - (u64::BITS - MESSAGE_BITS));

// A message is the offset of its last byte, which tells both the block and the length, and two flags.
const NO_BYTES: u64 = MAX_CAPACITY;
const WAS_OWNED: u64 = NO_BYTES << 1;
const _: () = assert!(WAS_OWNED < 1 << MESSAGE_BITS);

/// Tries before sleeping, and the pauses after each: a few microseconds in all, which is about what
/// sleeping and waking cost.
const TRIES: u32 = 8;
const PAUSES: u32 = 32;

/// Spinning is useless while the other side is idle or needs this core. After so many failures a
/// side stops it, but for one wait in `SPIN_AGAIN`.
const GIVE_UP: u32 = 2;
const SPIN_AGAIN: u32 = 64;

/// A sleeper looks for itself this often, in case the one who should wake it was stopped or killed.
const NAP: Duration = Duration::from_millis(100);

/// Longer than any program runs.
pub const FOREVER: Duration = Duration::MAX;

pub struct Channel<'h> {
    pub heap: &'h Heap,
    pub offset: Offset,
    pub ring: Ring,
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
        let size = Ring::bytes(cells_for(capacity)?) as usize;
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
        let room = heap.usable_size(offset)? as u64;
        let start = NonNull::new(heap.pointer(offset)).ok_or(Error::Foreign)?;
        // SAFETY: the block is aligned and has `room` bytes, at least 16. A queue holds only atomics.
        let region = unsafe { Region::new(start, room) };
        // Relaxed: written before the queue got its name.
        let [found, capacity] = [KIND, CAPACITY].map(|at| region.u64(at).load(Relaxed));
        if found != kind {
            return Err(Error::WrongType);
        }
        let cells = cells_for(capacity).ok().filter(|&cells| Ring::bytes(cells) <= room);
        Ok(Self { heap, offset, ring: Ring { region, capacity, cells: cells.ok_or(Error::Damaged)? } })
    }

    #[inline]
    fn notify(&self, side: u64) {
        let word = self.ring.region.u32(side);
        if Wakeup(word).notify() {
            futex::wake_all(word);
        }
    }

    /// Repeats `attempt` while the ring is full or empty. With no time at all, that is the error.
    #[inline]
    fn persist<T>(
        &self,
        side: u64,
        timeout: Duration,
        mut attempt: impl FnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        match attempt() {
            Err(Error::Full | Error::Empty) if !timeout.is_zero() => self.wait(side, timeout, attempt),
            outcome => outcome,
        }
    }

    #[cold]
    fn wait<T>(
        &self,
        side: u64,
        timeout: Duration,
        mut attempt: impl FnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut outcome =
            || Some(attempt()).filter(|result| !matches!(result, Err(Error::Full | Error::Empty)));
        let (word, start) = (self.ring.region.u32(side), Instant::now());
        // Relaxed: a hint.
        let in_vain = self.ring.region.u32(side + IN_VAIN);
        let failures = in_vain.load(Relaxed);
        if failures < GIVE_UP || failures.is_multiple_of(SPIN_AGAIN) {
            for _ in 0..TRIES {
                (0..PAUSES).for_each(|_| std::hint::spin_loop());
                if let Some(result) = outcome() {
                    if failures != 0 {
                        in_vain.store(0, Relaxed);
                    }
                    return result;
                }
            }
        }
        in_vain.store(failures.wrapping_add(1), Relaxed);
        loop {
            let left = timeout.checked_sub(start.elapsed()).ok_or(Error::TimedOut)?;
            let expected = Wakeup(word).prepare_wait();
            // The second try spares the other side the wake that preparing again would cost.
            let result = outcome().or_else(|| {
                futex::wait(word, expected, left.min(NAP));
                outcome()
            });
            if let Some(result) = result {
                return result;
            }
        }
    }

    /// # Safety
    /// The caller may free the live block at `offset`, which has `len` bytes or more, and does not
    /// use it after a success.
    pub unsafe fn send(&self, offset: Offset, len: usize, timeout: Duration) -> Result<(), Error> {
        let extent = offset.get() + (len as u64).checked_sub(1).unwrap_or(NO_BYTES);
        self.persist(SENDERS, timeout, || {
            let mut disowned = false;
            let pushed = self.ring.push(|| {
                // SAFETY: the block is still the caller's.
                disowned = disowned || unsafe { self.heap.disown(offset) }?;
                Ok(extent | if disowned { WAS_OWNED } else { 0 })
            });
            if pushed.is_err() && disowned {
                // SAFETY: the block is still the caller's. It had an owner, so this needs no memory.
                unsafe { self.heap.adopt(offset) }?;
            }
            pushed
        })?;
        self.notify(RECEIVERS);
        Ok(())
    }

    /// The next block and its length. It is adopted if its sender owned it, or if `own` is set.
    pub fn receive(&self, timeout: Duration, own: bool) -> Result<(Offset, usize), Error> {
        // Joining may fail, which must not lose a message.
        self.heap.process()?;
        let message = self.persist(RECEIVERS, timeout, || self.ring.pop())?;
        let last = message % NO_BYTES;
        let block = self.heap.block_at(Offset::new(last)).map(|block| block.offset);
        if let Some(offset) = block.ok().filter(|_| own || message & WAS_OWNED != 0) {
            // SAFETY: the pop gave the block to this caller. If the file system has no room to
            // record an owner, a plain block is better than a lost one.
            let _ = unsafe { self.heap.adopt(offset) };
        }
        self.notify(SENDERS);
        let offset = block.map_err(|_| Error::Damaged)?;
        Ok((offset, if message & NO_BYTES == 0 { (last - offset.get() + 1) as usize } else { 0 }))
    }

    pub fn close(&self) {
        self.ring.close();
        self.notify(RECEIVERS);
        self.notify(SENDERS);
    }
}
