//! Shared values: blocks that are freed once no structure and no process has a link to them.
//!
//! A value has a *control block* of 64 bytes, which structures point to and hazards name. The value's
//! bytes follow it, or lie in a block of their own.
//!
//! ```text
//! word 0       the count of links: those in structures, in rows, and in holder words
//! word 1       the offset of the value's own block, or 0
//! word 2       the value's length; from bit 41 up, for a bundle, one more than its count of parts
//! word 3       a block of further holder words, or 0; its first word leads to the next such block
//! words 4-7    holder words: a process in bits 0-15, and above them how many holds it has
//! ```
//!
//! A holder word has one link for all its holds. A link is subtracted only once no hazard names the
//! value, so a hazard is as good as a hold, and whoever has one may add links.

use super::Sharing;
use super::exchange::{Change, Encoding, Stamps};
use super::flush::Step;
use super::item::{Item, Role, Thing};
use super::lease::{Lease, indices};
use crate::core::cache::Caller;
use crate::core::error::Error;
use crate::core::format::Process;
use crate::core::owners::Keeper;
use crate::core::platform::Platform;
use crate::shape::{FURTHER_HOLDERS, URGENT_BYTES};
use crate::sync::Ordering::{AcqRel, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, fence};

pub const CONTROL_BYTES: u64 = 64;
pub const HOLDERS_BYTES: u64 = 8 * (1 + FURTHER_HOLDERS);

const COUNT: u64 = 0;
const BODY: u64 = 8;
pub(super) const LENGTH: u64 = 16;
/// What a part adds to that word.
pub(super) const PART: u64 = 1 << 41;
const MORE_HOLDERS: u64 = 24;
const FIRST_HOLDERS: u64 = 4;
const ONE_HOLD: u64 = 1 << 16;

/// The count of parts, plus one, stays below the bit that marks a stamp.
pub const MAX_PARTS: u64 = (1 << 63) / PART - 2;

/// The room for `len` bytes and the words of `parts` parts.
pub fn bundle_bytes(len: u64, parts: u64) -> u64 {
    if parts == 0 { len } else { len.next_multiple_of(8) + 8 * parts }
}

/// The offset of a control block. Whoever uses one has a hazard on it, a hold or a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Control(pub u64);

fn is_of(holder: u64, process: Process) -> bool {
    holder as u16 == process.id()
}

impl<'a, P: Platform> Sharing<'a, P> {
    /// The offset and the length of the value's bytes.
    #[inline(always)]
    pub fn bytes_of(&self, control: Control) -> (u64, u64) {
        // Relaxed: both were final before the value was published.
        let (body, len) =
            (self.word(control.0 + BODY).load(Relaxed), self.word(control.0 + LENGTH).load(Relaxed));
        (if body == 0 { control.0 + CONTROL_BYTES } else { body }, len % PART)
    }

    /// Whether the value is too large to wait for a batch once it is retired.
    #[inline]
    pub fn is_large(&self, control: Control) -> bool {
        self.bytes_of(control).1 >= URGENT_BYTES || self.count_of_parts(control) > Some(0)
    }

    /// `None` for a value that is no bundle.
    #[inline]
    pub fn count_of_parts(&self, control: Control) -> Option<u64> {
        // Relaxed: it was final before the value was published, and falls only once nobody has that.
        (self.word(control.0 + LENGTH).load(Relaxed) / PART).checked_sub(1)
    }

    pub fn part_words(
        &self,
        control: Control,
    ) -> impl DoubleEndedIterator<Item = &'a AtomicU64> + use<'a, P> {
        let (this, (start, len)) = (*self, self.bytes_of(control));
        (0..self.count_of_parts(control).unwrap_or(0))
            .map(move |index| this.word(start.wrapping_add(len.next_multiple_of(8) + 8 * index)))
    }

    /// Makes a bundle of `len` bytes and `parts` empty words out of a new value that has room for those.
    pub fn make_bundle(&self, control: Control, len: u64, parts: u64) {
        let first = self.bytes_of(control).0 + len.next_multiple_of(8);
        // Relaxed: the Release below keeps them first, for a kill.
        (0..parts).for_each(|index| self.word(first + 8 * index).store(0, Relaxed));
        self.word(control.0 + LENGTH).store(len + (parts + 1) * PART, Release);
    }

    /// Where the control block is if `value` is the offset of a shared value's bytes. The caller must
    /// make sure of that with a parked hazard, or with a new one and `is_shared`.
    #[inline]
    pub fn control_for(&self, value: u64) -> Control {
        let named = self.caches.spans().locate(value).ok().and_then(|live| self.owners.control_of(live));
        Control(named.unwrap_or(value.wrapping_sub(CONTROL_BYTES)))
    }

    /// Whether a shared value is there, which then stays for as long as the caller's hazard on it.
    pub fn is_shared(&self, control: Control) -> bool {
        // Pairs with the fence in `scan`, as a `read` does.
        fence(SeqCst);
        self.caches
            .spans()
            .locate(control.0)
            .is_ok_and(|live| self.owners.keeper(live) == Some(Keeper::Control))
    }

    /// Each word that leads to further holder words, with the count of holder words after it.
    fn holder_lists(
        &self,
        control: Control,
        read: fn(&Self, &AtomicU64) -> u64,
    ) -> impl Iterator<Item = (u64, u64)> + use<'a, P> {
        let this = *self;
        let next = move |&(at, _): &(u64, u64)| {
            Some((read(&this, this.word(at)), FURTHER_HOLDERS)).filter(|list| list.0 != 0)
        };
        // The bound ends a circle in a damaged heap.
        std::iter::successors(Some((control.0 + MORE_HOLDERS, FIRST_HOLDERS)), next).take(1 << 15)
    }

    /// Each holder word and its value.
    #[inline]
    fn holders(&self, control: Control) -> impl Iterator<Item = (&'a AtomicU64, u64)> + use<'a, P> {
        let this = *self;
        let words = self.holder_lists(control, Self::read).flat_map(holder_words);
        words.map(move |at| (this.word(at), this.read(this.word(at))))
    }

    /// Whether the value's words agree with its blocks. The caller has seen it to be a control block.
    pub fn is_sound(&self, control: Control, room: u64) -> bool {
        let peek = |field: u64| self.peek(self.word(control.0 + field), Encoding::USUAL);
        let needed = || bundle_bytes(peek(LENGTH) % PART, (peek(LENGTH) / PART).saturating_sub(1));
        // A request may get the heap's smallest block, or twice its size.
        let is_bare = room <= 2 * CONTROL_BYTES.max(self.store().layout().min_mask + 1);
        let has_room = |body: u64| match body {
            // A body is attached just after the value is made.
            0 => needed() <= room - CONTROL_BYTES || is_bare && peek(LENGTH) < PART,
            _ => self.caches.spans().locate(body).is_ok_and(|live| needed() <= live.usable),
        };
        let is_block = |offset: u64| offset == 0 || self.caches.spans().locate(offset).is_ok();
        room >= CONTROL_BYTES
            && peek(COUNT) >= 1
            && has_room(peek(BODY))
            && is_block(peek(MORE_HOLDERS))
            && self.part_words(control).all(|word| is_block(self.look(word)))
    }

    /// The blocks of a value without those of its parts, and some process that has a counted hold on it.
    /// It only reads, and is right if the value is left alone meanwhile.
    pub fn describe(&self, control: Control) -> (Vec<u64>, Option<Process>) {
        let is_live = |&(at, _): &(u64, u64)| self.caches.spans().block_around(at).is_some();
        let lists = Vec::from_iter(self.holder_lists(control, Self::look).take_while(is_live));
        let mut words = lists.iter().copied().flat_map(holder_words);
        let holder = words.find_map(|at| Process::new(self.look(self.word(at)) as u16));
        let further = lists.iter().skip(1).map(|&(at, _)| at);
        ([control.0, self.look(self.word(control.0 + BODY))].into_iter().chain(further).collect(), holder)
    }

    pub fn is_held_by(&self, process: Process, control: Control) -> bool {
        self.holders(control).any(|(_, holder)| is_of(holder, process))
    }

    /// Gives the caller's process one more hold. False if it needs a holder word and none is vacant.
    pub fn hold(&self, caller: Caller, control: Control) -> Result<bool, Error> {
        while let Some((word, holder)) =
            self.holders(control).find(|&(_, holder)| is_of(holder, caller.process))
        {
            // Relaxed: a hold orders nothing until it ends.
            if word.compare_exchange(holder, holder + ONE_HOLD, Relaxed, Relaxed).is_ok() {
                return Ok(true);
            }
        }
        self.with_lease(caller, |lease| lease.link(control).and_then(|()| lease.hold(control)))
    }

    /// The word to which a further block of `HOLDERS_BYTES` zeros can be attached.
    pub fn end_of_holders(&self, control: Control) -> &'a AtomicU64 {
        self.word(
            self.holder_lists(control, Self::read).last().map_or(control.0 + MORE_HOLDERS, |(at, _)| at),
        )
    }

    /// Ends one hold of the caller's process. False if it has none.
    pub fn release(&self, caller: Caller, control: Control) -> Result<bool, Error> {
        self.end_holds(caller, caller.process, control, false)
    }

    /// Ends one hold of `process`, or `all` those in one holder word. False if it has none.
    pub(super) fn end_holds(
        &self,
        caller: Caller,
        process: Process,
        control: Control,
        all: bool,
    ) -> Result<bool, Error> {
        while let Some((word, holder)) = self.holders(control).find(|&(_, holder)| is_of(holder, process)) {
            let has_ended = if holder >= 2 * ONE_HOLD && !all {
                // AcqRel: this holder's reads precede the end of the last hold.
                word.compare_exchange(holder, holder - ONE_HOLD, AcqRel, Relaxed).is_ok()
            } else {
                let change =
                    Change { takes: &[Thing::Link(control.0)], urgent: true, ..Change::new(word, holder, 0) };
                self.with_lease(caller, |lease| lease.exchange(change))?
            };
            if has_ended {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// The offsets of the words in one of `holder_lists`. In a damaged heap `at` can be anything.
#[inline]
fn holder_words((at, count): (u64, u64)) -> impl Iterator<Item = u64> {
    (1..=count).map(move |index| at.wrapping_add(8 * index))
}

impl<P: Platform> Lease<'_, P> {
    /// Makes a shared value of `len` bytes, whose one link is then the row's. The caller owns `block`,
    /// which starts with `CONTROL_BYTES` that this overwrites. The bytes follow those, or else they are
    /// `body`: a block of at least as many that it owns too, and still does after an error.
    #[inline]
    pub fn share(&mut self, block: u64, len: u64, body: Option<u64>) -> Result<Control, Error> {
        let (sharing, me) = (self.sharing, self.me());
        for at in (0..CONTROL_BYTES).step_by(8) {
            // Relaxed: the exchange that publishes the value orders these.
            sharing.word(block + at).store(if at == LENGTH { len } else { (at == COUNT).into() }, Relaxed);
        }
        let link = Item::retired(Thing::Link(block), len >= URGENT_BYTES);
        let index = self.add_item(link.in_role(Role::Moving, me))?;
        sharing.owners.make_control(block);
        self.set_item(index, link);
        self.is_due |= link.is_urgent();
        if let Some(body) = body {
            self.exchange(Change {
                gives: &[Thing::Block(body)],
                ..Change::new(sharing.word(block + BODY), 0, body)
            })?;
            sharing.owners.make_body(sharing.caches.spans().locate(body)?, block);
        }
        Ok(Control(block))
    }

    /// Sees to it that the row has a link to the value.
    #[inline]
    pub fn link(&mut self, control: Control) -> Result<(), Error> {
        if self.find(Thing::Link(control.0)).is_ok() { Ok(()) } else { self.add_link(control) }
    }

    pub(super) fn add_link(&mut self, control: Control) -> Result<(), Error> {
        let (count, urgent) = (self.sharing.word(control.0 + COUNT), self.sharing.is_large(control));
        loop {
            let old = self.sharing.read(count);
            let takes = &[Thing::Link(control.0)];
            if self.exchange(Change { takes, urgent, ..Change::new(count, old, old + 1) })? {
                return Ok(());
            }
        }
    }

    /// Turns a link of the row into a hold of the caller's process. False if no holder word is vacant.
    pub fn hold(&mut self, control: Control) -> Result<bool, Error> {
        let holder = ONE_HOLD | u64::from(self.me().id());
        for (word, _) in self.sharing.holders(control).filter(|&(_, holder)| holder == 0) {
            if self.exchange(Change { gives: &[Thing::Link(control.0)], ..Change::new(word, 0, holder) })? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Subtracts a link of the row, unless it is the last. That is then certain to stay so, if no
    /// hazard names the value.
    pub(super) fn subtract_link(&mut self, index: u32) -> bool {
        let count = self.sharing.word(self.item(index).thing().offset() + COUNT);
        loop {
            let old = self.sharing.read(count);
            if old <= 1 {
                return false;
            }
            if self.exchange_item(index, Change::new(count, old, old - 1)) {
                return true;
            }
        }
    }

    /// Subtracts a link if the row has an earlier one to the same value, which inherits its urgency.
    pub(super) fn merge_link(&mut self, index: u32) {
        let (item, mut earlier) = (self.item(index), indices(self.in_use & ((1 << index) - 1)));
        if let Some(other) = earlier.find(|&other| self.item(other).thing() == item.thing()) {
            self.set_item(
                other,
                Item::retired(item.thing(), item.is_urgent() || self.item(other).is_urgent()),
            );
            self.subtract_link(index);
        }
    }

    /// Disposes of a link that no hazard named in the last scan.
    pub(super) fn drop_link(&mut self, index: u32) -> Step {
        if self.subtract_link(index) {
            return Step::Dropped;
        }
        let (sharing, control) = (self.sharing, Control(self.item(index).thing().offset()));
        // Whoever finds a value without a link, as a clean-up does, trusts this sign after its hazard.
        if sharing.is_shared(control) {
            sharing.owners.unmake_control(control.0);
            return Step::ScanAgain;
        }
        if let Some(step) = self.drop_parts(control) {
            return step;
        }
        for field in [BODY, MORE_HOLDERS] {
            let word = sharing.word(control.0 + field);
            while let part @ 1.. = sharing.read(word) {
                let next = if field == BODY { 0 } else { sharing.read(sharing.word(part)) };
                let taken =
                    self.exchange(Change { takes: &[Thing::Block(part)], ..Change::new(word, part, next) });
                if !taken.and_then(|_| self.find(Thing::Block(part))).is_ok_and(|part| self.free_item(part)) {
                    return Step::Stuck;
                }
            }
        }
        self.set_item(index, Item::retired(Thing::Block(control.0), false));
        self.free_item(index);
        Step::Freed
    }
}
