//! A compare-and-swap of which others can tell, after a kill, whether it happened.
//!
//! The lessee notes the word, its new value and what changes hands, and then puts a *stamp* into the
//! word: the number of its row and of the exchange, which never recurs. That is the moment at which
//! the exchange happens. Whoever meets a stamp records that in the row, and then replaces the stamp
//! with the new value. So the word or the row always tells, and nobody waits for the lessee.

use super::Sharing;
use super::item::{Item, Role, Thing};
use super::lease::{Lease, indices};
use crate::core::error::Error;
use crate::core::format::HazardRow;
use crate::core::platform::Platform;
use crate::shape::HAZARD_ROW_ORDER;
use crate::sync::AtomicU64;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

/// In the usual kind of word, this bit makes the rest a stamp. Values never have it.
const STAMP: u64 = 1 << 63;

/// The bits of a stamp. The 46 that count a row's exchanges last for weeks at the highest rate.
const STAMP_BITS: u32 = 58;

/// In a row's `exchange`, below the stamp: the exchange has happened.
const DONE: u64 = 1;

/// In a witness, below the stamp: bit 0 has yet to flip.
const PENDING: u64 = 2;

/// How a kind of word holds a stamp.
#[derive(Clone, Copy)]
pub struct Encoding {
    /// Turns a stamp of `STAMP_BITS` bits into a word that is not 0 and no value.
    pub embed: fn(u64) -> u64,
    /// The inverse, or `None` for a value.
    pub stamp_in: fn(u64) -> Option<u64>,
}

impl Encoding {
    pub const USUAL: Self = Self { embed: |stamp| STAMP | stamp, stamp_in: |word| word.checked_sub(STAMP) };
}

/// What a structure needs in order to live with stamps in its words.
pub trait Stamps {
    /// The value that `word` has or stands for. It only reads.
    fn peek(&self, word: &AtomicU64, encoding: Encoding) -> u64;

    /// Replaces a stamp in `word` with its value. It follows a compare-and-swap that failed.
    fn finish(&self, word: &AtomicU64, encoding: Encoding);
}

/// What an exchange does.
#[derive(Clone, Copy)]
pub struct Change<'c> {
    /// It lies in the heap, in memory that stays allocated for the length of the call.
    pub word: &'c AtomicU64,
    pub from: u64,
    pub to: u64,
    /// What passes to the structure: blocks that are plain or the caller's, which become plain, and
    /// links that the row has.
    pub gives: &'c [Thing],
    /// What passes from the structure to the row, and is then retired there.
    pub takes: &'c [Thing],
    /// Whether that should go as soon as may be, instead of with a batch.
    pub urgent: bool,
    /// A word of the heap that only lessees of this row write. Its bit 0 flips exactly if the exchange
    /// happens, and after a kill by the time that the row is leased again.
    pub witness: Option<&'c AtomicU64>,
}

impl<'c> Change<'c> {
    /// One in which nothing changes hands.
    #[inline]
    pub fn new(word: &'c AtomicU64, from: u64, to: u64) -> Self {
        Self { word, from, to, gives: &[], takes: &[], urgent: false, witness: None }
    }
}

impl<P: Platform> Sharing<'_, P> {
    /// The value of a word of the usual kind.
    #[inline(always)]
    pub fn read(&self, word: &AtomicU64) -> u64 {
        // SeqCst: follows the caller's hazard, and acquires the block that the value leads to.
        let value = word.load(SeqCst);
        if value & STAMP == 0 { value } else { self.read_stamped(word) }
    }

    /// As `read`, but it never writes.
    #[inline(always)]
    pub fn look(&self, word: &AtomicU64) -> u64 {
        // SeqCst: as in `read`.
        let value = word.load(SeqCst);
        if value & STAMP == 0 { value } else { self.peek(word, Encoding::USUAL) }
    }

    #[cold]
    fn read_stamped(&self, word: &AtomicU64) -> u64 {
        self.finish(word, Encoding::USUAL);
        self.peek(word, Encoding::USUAL)
    }

    /// The row of a stamp and the value that it stands for, unless the stamp has been replaced.
    fn meaning(&self, stamp: u64) -> Option<(&HazardRow, u64)> {
        let index = Some(stamp as u32 % (1 << HAZARD_ROW_ORDER)).filter(|&index| index < self.used())?;
        let row = self.row(index);
        // Acquire: a value of a later exchange follows that one's number.
        let value = row.value.load(Acquire);
        (row.exchange.load(Acquire) >> 1 == stamp).then_some((row, value))
    }

    /// Completes the exchange whose `stamp` the caller has read in `word`, as the value `stamped`.
    /// Afterwards the word has another value, unless the heap is damaged.
    fn complete(&self, word: &AtomicU64, stamped: u64, stamp: u64) {
        if let Some((row, value)) = self.meaning(stamp) {
            // AcqRel: the record precedes the end of the stamp. If it fails, another has made it.
            let _ = row.exchange.compare_exchange(stamp << 1, stamp << 1 | DONE, AcqRel, Acquire);
            // SeqCst: as in `exchange_with`.
            let _ = word.compare_exchange(stamped, value, SeqCst, Relaxed);
        }
    }

    /// Whether the last exchange of a row whose lessee is dead has happened. It completes it if so.
    pub(super) fn has_happened(&self, row: &HazardRow) -> bool {
        // Acquire, all: the lessee wrote them in the opposite order, and `complete` the word last.
        let stamped = row.stamped.load(Acquire);
        if stamped != 0 {
            let word = self.store().platform().word(row.word.load(Acquire));
            let stamp = row.exchange.load(Acquire) >> 1;
            if word.load(Acquire) == stamped {
                self.complete(word, stamped, stamp);
            }
        }
        let (exchange, witness) = (row.exchange.load(Acquire), row.witness.load(Acquire));
        if exchange & DONE != 0 && witness != 0 {
            let flip = |word: u64| (word & !1 == exchange >> 1 << 2 | PENDING).then_some(!word & 1);
            // Relaxed: the lease passes it on.
            let _ = self.store().platform().word(witness).fetch_update(Relaxed, Relaxed, flip);
        }
        exchange & DONE != 0
    }
}

impl<P: Platform> Stamps for Sharing<'_, P> {
    #[cold]
    fn peek(&self, word: &AtomicU64, encoding: Encoding) -> u64 {
        let mut last = 0;
        loop {
            // SeqCst: as in `read`.
            let value = word.load(SeqCst);
            match (encoding.stamp_in)(value).map(|stamp| self.meaning(stamp)) {
                None => return value,
                Some(Some((_, meant))) => return meant,
                // Only in a damaged heap does a stamp outlast its meaning.
                Some(None) if value == last => return value,
                Some(None) => last = value,
            }
        }
    }

    #[cold]
    fn finish(&self, word: &AtomicU64, encoding: Encoding) {
        // Acquire: pairs with the exchange that wrote the stamp, after its row.
        let value = word.load(Acquire);
        if let Some(stamp) = (encoding.stamp_in)(value) {
            self.complete(word, value, stamp);
        }
    }
}

impl<P: Platform> Lease<'_, P> {
    /// Makes a change to a word of the usual kind, and returns whether the word had the value `from`.
    /// If not, which includes a stamp that stands for it, or on an error, everything is as it was.
    #[inline(never)]
    pub fn exchange(&mut self, change: Change<'_>) -> Result<bool, Error> {
        self.exchange_as(change, Encoding::USUAL)
    }

    /// The same for a word with an encoding of its own.
    #[inline(always)]
    pub fn exchange_as(&mut self, change: Change<'_>, encoding: Encoding) -> Result<bool, Error> {
        self.exchange_with(change, encoding, 0)
    }

    /// The same for the link at `index`, where the row may have others to the same value.
    pub(super) fn exchange_item(&mut self, index: u32, change: Change<'_>) -> bool {
        self.exchange_with(change, Encoding::USUAL, 1 << index) == Ok(true)
    }

    /// `links` are items to give besides those of `change`.
    #[inline(always)]
    fn exchange_with(&mut self, change: Change<'_>, encoding: Encoding, links: u32) -> Result<bool, Error> {
        let (row, me, platform) = (self.row, self.me(), self.sharing.store().platform());
        let position = platform.position(change.word).ok_or(Error::Foreign)?;
        // Relaxed: only a lessee changes the number.
        let count = (row.exchange.load(Relaxed) >> 1 >> HAZARD_ROW_ORDER) + 1;
        let stamp = (count << HAZARD_ROW_ORDER | u64::from(self.index)) % (1 << STAMP_BITS);
        let stamped = (encoding.embed)(stamp);
        // Release, all: keeps them in this order, for a kill and for `meaning`.
        row.exchange.store(stamp << 1, Release);
        row.value.store(change.to, Release);
        row.word.store(position, Release);
        let witness =
            change.witness.and_then(|word| Some((word, platform.position(word)?, word.load(Relaxed) & 1)));
        row.witness.store(witness.map_or(0, |(_, position, _)| position), Release);
        witness.inspect(|(word, _, bit)| word.store(stamp << 2 | PENDING | bit, Release));

        indices(links).for_each(|index| self.set_item(index, self.item(index).in_role(Role::Giving, me)));
        let mut items = Items { links, ..Items::default() };
        let happened = self.announce(&change, &mut items).map(|()| {
            row.stamped.store(stamped, Release);
            // SeqCst: publishes what it gives, and precedes the scan for what it takes.
            let happened = change.word.compare_exchange(change.from, stamped, SeqCst, Relaxed).is_ok();
            if happened {
                row.exchange.store(stamp << 1 | DONE, Release);
                let _ = change.word.compare_exchange(stamped, change.to, SeqCst, Acquire);
            }
            row.stamped.store(0, Release);
            happened
        });
        witness.inspect(|(word, _, bit)| word.store(bit ^ u64::from(happened == Ok(true)), Release));
        let (kept, gone) = match happened {
            Ok(true) => (items.taken, items.links | items.owned | items.plain),
            _ => {
                indices(items.owned).for_each(|index| self.adopt_item(index));
                (items.links, items.taken | items.plain)
            }
        };
        indices(gone).for_each(|index| self.set_item(index, Item::VACANT));
        indices(kept).for_each(|index| self.set_item(index, self.item(index).in_role(Role::Retired, me)));
        self.is_due |= change.urgent && happened == Ok(true);
        happened
    }

    #[inline(always)]
    fn announce(&mut self, change: &Change<'_>, items: &mut Items) -> Result<(), Error> {
        for &thing in change.gives {
            if let Thing::Block(offset) = thing {
                let (index, was_owned) = self.put_block(offset, Role::Giving, false)?;
                *if was_owned { &mut items.owned } else { &mut items.plain } |= 1 << index;
            } else {
                let index = self.find(thing)?;
                self.set_item(index, self.item(index).in_role(Role::Giving, self.me()));
                items.links |= 1 << index;
            }
        }
        for &thing in change.takes {
            items.taken |=
                1 << self.add_item(Item::retired(thing, change.urgent).in_role(Role::Taking, self.me()))?;
        }
        Ok(())
    }
}

/// The items of one exchange, as sets of indices.
#[derive(Default)]
struct Items {
    /// What it gives: blocks that were owned, blocks that were plain, and links.
    owned: u32,
    plain: u32,
    links: u32,
    taken: u32,
}
