//! Leasing a row, and moving blocks between it and the lessee's process.
//!
//! Nobody waits for a lease: a caller that finds a row taken goes on to the next. So a stopped lessee
//! keeps only the items of its row.

use super::Sharing;
use super::item::{Item, Role, Thing};
use crate::core::cache::Caller;
use crate::core::error::Error;
use crate::core::format::{HazardRow, Process, clamped};
use crate::core::platform::Platform;
use crate::shape::{ITEMS, ITEMS_PER_LEASE};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};

// A row's lease word has the lessee in bits 0-15, one flag, and from bit 32 a bit for each item that
// may have been in use when it was last returned.
/// Someone who found the row leased wants it flushed.
pub(super) const FLUSH_WANTED: u64 = 1 << 16;
pub(super) const IN_USE_SHIFT: u32 = 32;
pub(super) const ALL_ITEMS: u32 = (1 << ITEMS) - 1;

pub(super) fn lessee(word: u64) -> Option<Process> {
    Process::new(word as u16)
}

/// The numbers of the bits that are set.
pub(super) fn indices(mut mask: u32) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let index = (mask != 0).then(|| mask.trailing_zeros())?;
        mask &= mask - 1;
        Some(index)
    })
}

/// A row that the caller has to itself. A call may add `ITEMS_PER_LEASE` items, less one for a flush.
pub struct Lease<'a, P> {
    pub(super) sharing: Sharing<'a, P>,
    pub(super) caller: Caller,
    pub(super) index: u32,
    pub(super) row: &'a HazardRow,
    pub(super) in_use: u32,
    /// Whether it has gained an urgent item.
    pub(super) is_due: bool,
}

impl<'a, P: Platform> Sharing<'a, P> {
    /// Returns the items that may be in use.
    #[inline(always)]
    fn take_row(&self, me: Process, index: u32) -> Option<u32> {
        let take = |word| lessee(word).is_none().then_some(word | u64::from(me.id()));
        // Acquire: pairs with `end` and with `resolve`, which pass on the items.
        let old = self.row(index).lease.fetch_update(Acquire, Relaxed, take).ok()?;
        Some((old >> IN_USE_SHIFT) as u32 & ALL_ITEMS)
    }

    #[inline(always)]
    fn lease(&self, caller: Caller, index: u32, in_use: u32) -> Lease<'a, P> {
        Lease { sharing: *self, caller, index, row: self.row(index), in_use, is_due: false }
    }

    pub(super) fn try_lease(&self, caller: Caller, index: u32) -> Option<Lease<'a, P>> {
        self.take_row(caller.process, index).map(|in_use| self.lease(caller, index, in_use))
    }

    /// Runs `work` with a row that has room. `work` must not allocate, wait, or clear a hazard.
    #[inline(always)]
    pub fn with_lease<T>(
        &self,
        caller: Caller,
        work: impl FnOnce(&mut Lease<'a, P>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.run(caller, self.first_row(caller, |index| self.take_roomy_row(caller, index))?, work)
    }

    /// The same with one of the first `rows` rows.
    #[cold]
    pub fn with_early_lease<T>(
        &self,
        caller: Caller,
        rows: u32,
        work: impl FnOnce(&mut Lease<'a, P>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let taken = (0..rows.min(self.used())).find_map(|index| self.take_roomy_row(caller, index));
        self.run(caller, taken.ok_or(Error::TooManyGuards)?, work)
    }

    /// It returns two numbers and no lease, which would be copied on the way.
    #[inline(always)]
    fn take_roomy_row(&self, caller: Caller, index: u32) -> Option<(u32, u32)> {
        let in_use = self.take_row(caller.process, index)?;
        Some((index, if has_room(in_use) { in_use } else { self.make_room(caller, index, in_use)? }))
    }

    /// Flushes a row that the caller has taken, and gives it back if that leaves no room.
    #[cold]
    fn make_room(&self, caller: Caller, index: u32, in_use: u32) -> Option<u32> {
        let mut lease = self.lease(caller, index, in_use);
        // One pass is enough as a rule, and spares the hazards' lines.
        let is_roomy =
            [false, true].into_iter().any(|thorough| (lease.flush(thorough), has_room(lease.in_use)).1);
        if is_roomy { Some(lease.in_use) } else { (lease.end(), None).1 }
    }

    #[inline(always)]
    fn run<T>(
        &self,
        caller: Caller,
        (index, in_use): (u32, u32),
        work: impl FnOnce(&mut Lease<'a, P>) -> T,
    ) -> T {
        let mut lease = self.lease(caller, index, in_use);
        let result = work(&mut lease);
        lease.end();
        result
    }
}

#[inline(always)]
fn has_room(in_use: u32) -> bool {
    in_use.count_ones() + ITEMS_PER_LEASE <= ITEMS as u32
}

impl<P: Platform> Lease<'_, P> {
    /// The number of the row.
    #[inline]
    pub fn index(&self) -> u32 {
        self.index
    }

    #[inline]
    pub(super) fn me(&self) -> Process {
        self.caller.process
    }

    /// Returns the row, after a flush if one is due or wanted. It is the lease's last use.
    #[inline(always)]
    pub(super) fn end(&mut self) {
        if self.is_due {
            self.flush(false);
        }
        let returned = |in_use: u32| u64::from(in_use) << IN_USE_SHIFT;
        // Release: see `try_lease`. Acquire on failure: follows the hazard that the asker cleared.
        while self
            .row
            .lease
            .fetch_update(Release, Acquire, |word| {
                (word & FLUSH_WANTED == 0).then_some(returned(self.in_use))
            })
            .is_err()
        {
            self.row.lease.fetch_and(!FLUSH_WANTED, AcqRel);
            self.flush(true);
        }
    }

    /// Relaxed: the lease orders the items between lessees.
    #[inline]
    pub(super) fn item(&self, index: u32) -> Item {
        Item(clamped(&self.row.items, index).load(Relaxed))
    }

    #[inline]
    pub(super) fn set_item(&mut self, index: u32, item: Item) {
        // Release: keeps the lessee's steps in order for a kill.
        clamped(&self.row.items, index).store(item.0, Release);
        self.in_use = self.in_use & !(1 << index) | u32::from(item != Item::VACANT) << index;
    }

    /// The places that have no item, in the order in which they are used.
    #[inline]
    pub(super) fn vacancies(&self) -> impl Iterator<Item = u32> + use<P> {
        indices(!self.in_use & ALL_ITEMS)
    }

    /// Puts an item in a vacant place, and returns its index.
    #[inline]
    pub(super) fn add_item(&mut self, item: Item) -> Result<u32, Error> {
        let index = self.vacancies().next().ok_or(Error::TooManyGuards)?;
        self.set_item(index, item);
        Ok(index)
    }

    /// The index of a retired item that is `thing`.
    #[inline]
    pub(super) fn find(&self, thing: Thing) -> Result<u32, Error> {
        let is_it = |item: Item| item.thing() == thing && item.process().is_none();
        indices(self.in_use).find(|&index| is_it(self.item(index))).ok_or(Error::NotOwner)
    }

    /// Makes an item of a block that is plain or the caller's, and makes the block plain. Also returns
    /// whether it was owned.
    #[inline(always)]
    pub(super) fn put_block(&mut self, offset: u64, role: Role, urgent: bool) -> Result<(u32, bool), Error> {
        let (me, owners) = (self.me(), self.sharing.owners);
        let live = self.sharing.caches.spans().locate(offset)?;
        // Before there is an item, which after a kill would take the block from its owner.
        if live.owned && owners.owner(live) != Some(me) {
            return Err(Error::NotOwner);
        }
        let index = self.add_item(Item::retired(Thing::Block(offset), urgent).in_role(role, me))?;
        owners.make_plain(me, live).inspect_err(|_| self.set_item(index, Item::VACANT))?;
        Ok((index, live.owned))
    }

    /// Retires a block that is plain or the caller's, and that no structure leads to any more.
    pub fn retire(&mut self, offset: u64, urgent: bool) -> Result<(), Error> {
        let (index, _) = self.put_block(offset, Role::Moving, urgent)?;
        self.set_item(index, Item::retired(Thing::Block(offset), urgent));
        self.is_due |= urgent;
        Ok(())
    }

    /// Makes the caller the owner of a block that it has just taken in an exchange, and that nobody
    /// else can be reading. If there is no room to record an owner, it gets the block plain.
    #[inline(always)]
    pub fn adopt(&mut self, offset: u64) -> Result<(), Error> {
        self.find(Thing::Block(offset)).map(|index| self.adopt_item(index))
    }

    #[inline(always)]
    pub(super) fn adopt_item(&mut self, index: u32) {
        let (me, item) = (self.me(), self.item(index));
        self.set_item(index, item.in_role(Role::Moving, me));
        if let Ok(live) = self.sharing.caches.spans().locate(item.thing().offset()) {
            let _ = self.sharing.owners.take(me, live);
        }
        self.set_item(index, Item::VACANT);
    }
}
