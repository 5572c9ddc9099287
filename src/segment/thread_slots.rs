//! Slots: small numbers for the threads of a process, and arrays that hold a value for each.
//!
//! [`SlotTable`] maps a thread's *key*, its thread pointer, to a slot. The key's hash names its *home*
//! slot, and the thread takes the first vacant one of the [`WINDOW`] slots from there. A finished
//! thread vacates its slot and leaves its values in place, so it need not know which arrays exist.
//! A value that was left goes to the next thread that takes the slot, or to a thread that *adopts* it
//! by moving it to its own slot.
//!
//! A slot's values are used only by whoever changed its word from `VACANT`: a thread together with
//! its signal handlers, or an adopter for the length of the move. Nobody waits for either.

use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU64, opaque};

/// With 1,000 threads, 97% are in their home slot. The table is touched only where it is used.
const HOMES_ORDER: u32 = 14;

/// How far a thread looks for a slot before it does without. That is rare until the table is half full.
pub const WINDOW: usize = 32;

/// The last home has a whole window too, so a search never wraps.
pub const SLOTS: usize = (1 << HOMES_ORDER) + WINDOW;

const VACANT: u64 = 0;
/// An adopter is moving a value out. No key is odd.
const LOCKED: u64 = 1;

/// A number below [`SLOTS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(usize);

impl Slot {
    #[inline(always)]
    fn home(key: u64) -> Self {
        Self(((key as u32).wrapping_mul(0x9e37_79b1) >> (u32::BITS - HOMES_ORDER)) as usize)
    }

    fn window(key: u64) -> impl Iterator<Item = Self> {
        (Self::home(key).0..).take(WINDOW).map(Self)
    }

    /// This slot's element of `array`.
    #[inline(always)]
    pub fn of<T>(self, array: &[T; SLOTS]) -> &T {
        // SAFETY: this file makes slots only within a window or from the bit of such a slot.
        unsafe { array.get_unchecked(self.0) }
    }
}

/// For each slot the key of its thread, `VACANT` or `LOCKED`. A key is even and not 0, no two running
/// threads share one, and a thread passes only its own.
pub struct SlotTable([AtomicU64; SLOTS]);

impl SlotTable {
    pub const fn new() -> Self {
        Self([const { AtomicU64::new(VACANT) }; SLOTS])
    }

    /// The thread's slot, if it has one. Each step away from home costs a few instructions.
    #[inline(always)]
    pub fn find(&self, key: u64) -> Option<Slot> {
        let mut slot = Slot::home(key);
        if !self.holds(slot, key) {
            unlikely();
            let last = slot.0 + WINDOW - 1;
            loop {
                // Opaque, or the compiler unrolls the whole window into every caller.
                slot = Slot(opaque(slot.0 + 1));
                if self.holds(slot, key) {
                    break;
                }
                if slot.0 == last {
                    return None;
                }
            }
        }
        Some(slot)
    }

    #[inline(always)]
    fn holds(&self, slot: Slot, key: u64) -> bool {
        // Acquire: pairs with the Release in `vacate` and `while_vacant` through the exchange that put
        // the key there, which a signal handler may have made just now.
        slot.of(&self.0).load(Acquire) == key
    }

    /// The thread's slot, which it takes now if need be. `None` if its whole window is taken.
    pub fn claim(&self, key: u64) -> Option<Slot> {
        if let Some(slot) = self.find(key) {
            return Some(slot);
        }
        // A signal handler may take a slot for this thread at any point. The thread then keeps that one.
        let Some(taken) = Slot::window(key).find(|&slot| self.take(slot, key)) else {
            return self.find(key);
        };
        let other = Slot::window(key).find(|&slot| slot != taken && self.holds(slot, key));
        other.inspect(|_| self.vacate(taken)).or(Some(taken))
    }

    fn take(&self, slot: Slot, holder: u64) -> bool {
        let word = slot.of(&self.0);
        // Acquire: pairs with `vacate`, to get the slot's values and all that they stand for.
        word.load(Relaxed) == VACANT && word.compare_exchange(VACANT, holder, Acquire, Relaxed).is_ok()
    }

    /// Gives up a slot that the caller holds, with its values.
    pub fn vacate(&self, slot: Slot) {
        // Release: pairs with `take`.
        slot.of(&self.0).store(VACANT, Release);
    }

    /// Runs `work` if `slot` is vacant, and meanwhile keeps new threads from taking it.
    fn while_vacant<T>(&self, slot: Slot, work: impl FnOnce() -> Option<T>) -> Option<T> {
        if !self.take(slot, LOCKED) {
            return None;
        }
        let result = work();
        self.vacate(slot);
        result
    }
}

/// Marks the branch that calls it as the rare one.
#[cold]
#[inline(always)]
fn unlikely() {}

/// For each slot a value that is not 0, or none. A value is never copied or dropped, only passed on.
/// All zeros is the empty array.
#[repr(C)]
pub struct SlotValues {
    /// A bit for each slot that has a value or whose thread is getting one. It spares adopters a scan
    /// of `values`, and keeps a signal handler from getting a second value for its thread.
    filled: [AtomicU64; SLOTS.div_ceil(64)],
    values: [AtomicU64; SLOTS],
}

impl SlotValues {
    pub const fn new() -> Self {
        Self {
            filled: [const { AtomicU64::new(0) }; SLOTS.div_ceil(64)],
            values: [const { AtomicU64::new(0) }; SLOTS],
        }
    }

    /// The value of the calling thread's slot.
    #[inline(always)]
    pub fn get(&self, own: Slot) -> Option<u64> {
        // Acquire: pairs with the store in `get_or_fill`, between a thread and its signal handlers.
        Some(own.of(&self.values).load(Acquire)).filter(|&value| value != 0)
    }

    /// As `get`, but a slot with no value adopts one that a finished thread left, or else gets one from
    /// `create`. So there are no more values than slots were held at one time, by threads and by adopters.
    pub fn get_or_fill(
        &self,
        table: &SlotTable,
        own: Slot,
        create: impl FnOnce() -> Option<u64>,
    ) -> Option<u64> {
        if !self.mark(own) {
            return self.get(own);
        }
        let value = self.adopt(table).or_else(create);
        match value {
            // Release: pairs with `get`.
            Some(value) => own.of(&self.values).store(value, Release),
            None => self.unmark(own),
        }
        value
    }

    fn adopt(&self, table: &SlotTable) -> Option<u64> {
        self.marked().find_map(|slot| {
            table.while_vacant(slot, || {
                self.unmark(slot);
                // Relaxed: holding the slot orders it.
                Some(slot.of(&self.values).swap(0, Relaxed)).filter(|&value| value != 0)
            })
        })
    }

    /// Sets the slot's bit, and returns whether it was clear.
    fn mark(&self, slot: Slot) -> bool {
        let bit = 1 << (slot.0 % 64);
        // Relaxed: only the slot's holder changes this bit, and to others it is a hint.
        self.filled[slot.0 / 64].fetch_or(bit, Relaxed) & bit == 0
    }

    fn unmark(&self, slot: Slot) {
        // Relaxed: as in `mark`.
        self.filled[slot.0 / 64].fetch_and(!(1 << (slot.0 % 64)), Relaxed);
    }

    fn marked(&self) -> impl Iterator<Item = Slot> {
        self.filled.iter().enumerate().flat_map(|(index, word)| {
            // Relaxed: a hint.
            let mut bits = word.load(Relaxed);
            std::iter::from_fn(move || {
                let bit = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
                bits &= bits - 1;
                Some(Slot(index * 64 + bit))
            })
        })
    }
}
