//! Owned blocks: blocks that are freed when their process is gone.
//!
//! An owned block has `OWNED` in its mark, which keeps it off the fast path, and a process id in
//! the owner table. That entry means nothing under any other mark. Whoever ends an ownership first
//! *condemns* the entry with its own id, so a free, an adoption and a sweep that race have one
//! winner, and a block whose condemner dies is swept as the condemner's.

use super::backing::Side;
use super::process::Process;
use super::seat::Seat;
use super::unit::{Live, OWNED, Unit, block_index};
use super::{Caller, Core, Error, Platform};
use crate::sync::AtomicU16;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};

const CONDEMNED: u16 = 0x8000;

impl<P: Platform> Core<P> {
    fn owner_entry(&self, offset: u64, order: u32) -> &AtomicU16 {
        self.region
            .u16(self.layout.owners.row(Unit::of(offset).0) + 2 * u64::from(block_index(offset, order)))
    }

    /// The process that answers for an owned block.
    pub(super) fn owner(&self, live: Live) -> Option<Process> {
        // Acquire: pairs with the exchanges below.
        (live.owned && self.has_side(Unit::of(live.offset), Side::Owners)).then(|| {
            self.process((self.owner_entry(live.offset, live.order).load(Acquire) & !CONDEMNED).into())
        })?
    }

    fn note_owner(&self, process: Process) {
        // Relaxed: the Release of the entry that follows keeps it first.
        if self.owns(process).load(Relaxed) == 0 {
            self.owns(process).store(1, Relaxed);
        }
    }

    /// Names the owner of a block that is about to be marked owned.
    #[inline(always)]
    fn name_owner(&self, process: Process, offset: u64, order: u32) {
        self.note_owner(process);
        // Release: see `note_owner`.
        self.owner_entry(offset, order).store(process.id(), Release);
    }

    /// As `name_owner`, in a unit that may have no table of owners yet.
    pub(super) fn write_owner(&self, process: Process, offset: u64, order: u32) -> Result<(), Error> {
        self.back_side(Unit::of(offset), Side::Owners)?;
        self.name_owner(process, offset, order);
        Ok(())
    }

    /// A small owned block from the calling thread's seat, if its unit has a table of owners.
    #[inline]
    pub fn allocate_owned_cached(&self, me: Process, seat: Seat, size: u64) -> Option<u64> {
        self.pop_cached(seat, size, |offset, order| {
            self.has_side(Unit::of(offset), Side::Owners).then(|| {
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
        self.note_owner(me);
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
    pub(super) fn condemn(&self, me: Process, live: Live, accept: impl Fn(u16) -> bool) -> Result<(), Error> {
        self.replace_owner(me, live, me.id() | CONDEMNED, |old| {
            not_condemned(old)?;
            if accept(old) { Ok(()) } else { Err(Error::NotOwner) }
        })
    }

    /// Makes `me` the owner of a live block, plain or owned.
    pub fn adopt(&self, me: Process, offset: u64) -> Result<(), Error> {
        let live = self.locate(offset)?;
        if live.owned {
            return self.replace_owner(me, live, me.id(), not_condemned);
        }
        let unit = Unit::of(offset);
        if !self.has_side(unit, Side::Owners) {
            self.with_space(Caller { process: me, seat: None }, || self.back_side(unit, Side::Owners))?;
        }
        self.name_owner(me, offset, live.order);
        // Release: publishes the owner to `live`.
        self.mark(offset, live.order).store(live.order as u8 | OWNED, Release);
        Ok(())
    }

    /// Makes a block of `me` plain. Returns whether it was owned.
    pub fn disown(&self, me: Process, offset: u64) -> Result<bool, Error> {
        let live = self.locate(offset)?;
        if live.owned {
            self.condemn(me, live, |owner| owner == me.id())?;
            // Release: pairs with `live`.
            self.mark(offset, live.order).store(live.order as u8, Release);
        }
        Ok(live.owned)
    }

    /// Frees every block of `gone`, which will not run again. Returns their number and size.
    pub(super) fn sweep(&self, me: Process, gone: Process) -> (u64, u64) {
        let theirs = |entry: u16| if entry & !CONDEMNED == gone.id() { Ok(()) } else { Err(Error::NotOwner) };
        let _reading = self.platform.begin_reading();
        let (mut blocks, mut bytes) = (0, 0);
        for (unit, header) in self.occupied().filter(|&(unit, _)| self.has_side(unit, Side::Owners)) {
            let order = header.order();
            for live in unit.blocks(order).filter_map(|offset| self.live(offset, order)) {
                // An entry that names `gone` was written before the mark was read, so it belongs
                // to the block that the mark showed.
                if self.owner(live) == Some(gone)
                    && self.replace_owner(me, live, me.id() | CONDEMNED, theirs).is_ok()
                {
                    self.discard(Caller { process: me, seat: None }, live);
                    blocks += 1;
                    bytes += 1 << order;
                }
            }
        }
        (blocks, bytes)
    }
}

fn not_condemned(entry: u16) -> Result<(), Error> {
    if entry & CONDEMNED == 0 { Ok(()) } else { Err(Error::NotAllocated) }
}
