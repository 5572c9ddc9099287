//! Owned blocks: blocks that are freed when their process is gone.
//!
//! An owned block has `OWNED` in its mark, which keeps it off the fast path, and a process id in
//! the owner table. That entry means nothing under any other mark. Whoever ends an ownership first
//! writes its own id and `RELEASING` into the entry, so a free, an adoption and a sweep that race
//! have one winner, and if the winner dies the block is swept as its own.

use crate::core::cache::{Caches, Caller, ThreadCache};
use crate::core::error::Error;
use crate::core::format::{MIN_ORDER, Table, Unit, block_index, blocks_per_unit};
use crate::core::platform::Platform;
use crate::core::processes::Process;
use crate::core::spans::{Live, OWNED, Spans};
use crate::core::store::Store;
use crate::core::tree::Side;
use crate::sync::AtomicU16;
use crate::sync::Ordering::{AcqRel, Acquire, Release};

const RELEASING: u16 = 0x8000;

/// An entry for each block of the smallest size.
pub struct OwnerTable(Table<AtomicU16>);

impl OwnerTable {
    /// # Safety
    /// The result is used only while `store` lives.
    pub unsafe fn new<P: Platform>(store: &Store<P>) -> Self {
        // SAFETY: a table of the layout, whose store the caller keeps.
        Self(unsafe { store.table(store.layout().owners.bytes()) })
    }
}

/// The table of owners, with the tiers whose blocks it describes.
pub struct Owners<'a, P> {
    table: &'a OwnerTable,
    caches: &'a Caches<P>,
}

impl<P> Clone for Owners<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P> Copy for Owners<'_, P> {}

impl<'a, P: Platform> Owners<'a, P> {
    pub fn new(table: &'a OwnerTable, caches: &'a Caches<P>) -> Self {
        Self { table, caches }
    }

    #[inline(always)]
    fn spans(&self) -> &Spans<P> {
        self.caches.spans()
    }

    fn owner_entry(&self, offset: u64, order: u32) -> &AtomicU16 {
        self.table.0.row(
            u64::from(Unit::of(offset).0) * u64::from(blocks_per_unit(MIN_ORDER))
                + u64::from(block_index(offset, order)),
        )
    }

    /// The process that answers for an owned block.
    pub fn owner(&self, live: Live) -> Option<Process> {
        // Acquire: pairs with the exchanges below.
        (live.owned && self.spans().backing().has_side(Unit::of(live.offset), Side::Owners)).then(|| {
            self.caches
                .processes()
                .process((self.owner_entry(live.offset, live.order).load(Acquire) & !RELEASING).into())
        })?
    }

    /// Names the owner of a block that is about to be marked owned.
    #[inline(always)]
    fn name_owner(&self, process: Process, offset: u64, order: u32) {
        self.caches.processes().note_owner(process);
        // Release: see `note_owner`.
        self.owner_entry(offset, order).store(process.id(), Release);
    }

    /// As `name_owner`, in a unit that may have no table of owners yet.
    pub fn write_owner(&self, process: Process, offset: u64, order: u32) -> Result<(), Error> {
        self.spans().backing().back_side(Unit::of(offset), Side::Owners)?;
        self.name_owner(process, offset, order);
        Ok(())
    }

    /// A small owned block from the calling thread's cache, if its unit has a table of owners.
    #[inline]
    pub fn allocate_owned_cached(&self, me: Process, cache: ThreadCache, size: u64) -> Option<u64> {
        self.caches.pop_cached(cache, size, |offset, order| {
            self.spans().backing().has_side(Unit::of(offset), Side::Owners).then(|| {
                self.name_owner(me, offset, order);
                order as u8 | OWNED
            })
        })
    }

    /// Replaces the entry of an owned block with `new`, if `accept` agrees with the old one.
    fn replace_owner(
        &self,
        me: Process,
        live: Live,
        new: u16,
        accept: impl Fn(u16) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.caches.processes().note_owner(me);
        let entry = self.owner_entry(live.offset, live.order);
        loop {
            // AcqRel: orders each owner's use of the block before the next one's.
            let old = entry.load(Acquire);
            accept(old)?;
            if entry.compare_exchange(old, new, AcqRel, Acquire).is_ok() {
                return Ok(());
            }
        }
    }

    /// Wins the right to end the ownership of a block whose owner's id passes `accept`.
    pub fn begin_release(&self, me: Process, live: Live, accept: impl Fn(u16) -> bool) -> Result<(), Error> {
        self.replace_owner(me, live, me.id() | RELEASING, |old| {
            not_releasing(old)?;
            if accept(old) { Ok(()) } else { Err(Error::NotOwner) }
        })
    }

    /// Makes `me` the owner of a live block, plain or owned.
    /// `back` reserves the table of owners for a unit that has none.
    pub fn adopt(
        &self,
        me: Process,
        offset: u64,
        back: impl FnOnce(Unit) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let live = self.spans().locate(offset)?;
        if live.owned {
            return self.replace_owner(me, live, me.id(), not_releasing);
        }
        let unit = Unit::of(offset);
        if !self.spans().backing().has_side(unit, Side::Owners) {
            back(unit)?;
        }
        self.name_owner(me, offset, live.order);
        // Release: publishes the owner to `live`.
        self.spans().marks().mark(offset, live.order).store(live.order as u8 | OWNED, Release);
        Ok(())
    }

    /// Makes a block of `me` plain. Returns whether it was owned.
    pub fn disown(&self, me: Process, offset: u64) -> Result<bool, Error> {
        let live = self.spans().locate(offset)?;
        if live.owned {
            self.begin_release(me, live, |owner| owner == me.id())?;
            // Release: pairs with `live`.
            self.spans().marks().mark(offset, live.order).store(live.order as u8, Release);
        }
        Ok(live.owned)
    }

    /// Frees every block of `gone`, which will not run again. Returns their number and size.
    pub(super) fn sweep(&self, me: Process, gone: Process) -> (u64, u64) {
        let theirs = |entry: u16| if entry & !RELEASING == gone.id() { Ok(()) } else { Err(Error::NotOwner) };
        let _reading = self.spans().store().platform().begin_reading();
        let (mut blocks, mut bytes) = (0, 0);
        for (unit, header) in
            self.spans().occupied().filter(|&(unit, _)| self.spans().backing().has_side(unit, Side::Owners))
        {
            let order = header.order();
            for live in self.spans().live_in(unit, order) {
                // An entry that names `gone` was written before the mark was read, so it belongs
                // to the block that the mark showed.
                if self.owner(live) == Some(gone)
                    && self.replace_owner(me, live, me.id() | RELEASING, theirs).is_ok()
                {
                    self.caches.discard(Caller { process: me, cache: None }, live);
                    blocks += 1;
                    bytes += 1 << order;
                }
            }
        }
        (blocks, bytes)
    }
}

fn not_releasing(entry: u16) -> Result<(), Error> {
    if entry & RELEASING == 0 { Ok(()) } else { Err(Error::NotAllocated) }
}
