//! Owned blocks: blocks that are freed when their process is gone.
//!
//! An owned block says so in its mark, which keeps it off the fast path, and a process id in
//! the owner table. That entry means nothing under any other mark. Whoever ends an ownership first
//! writes its own id and `RELEASING` into the entry, so a free, an adoption and a sweep that race
//! have one winner, and if the winner dies the block is swept as its own.
//!
//! The blocks of a shared value are marked as owned too, so that nobody frees them directly. Their
//! entries have values that no process has.

use crate::core::cache::{Caches, Caller};
use crate::core::error::Error;
use crate::core::format::{MIN_ORDER, Process, Table, Unit};
use crate::core::intents::{Intents, Purpose};
use crate::core::platform::Platform;
use crate::core::processes::Stage;
use crate::core::spans::{Live, Spans, live_mark, tracked_mark};
use crate::core::store::Store;
use crate::core::tree::Side;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU16, fence};

const RELEASING: u16 = 0x8000;
const CONTROL: u16 = 0xffff;
/// The block's next three entries hold the offset of its control block.
const BODY: u16 = 0xfffe;
/// Each of those has 12 bits of it beside these, so that a slow sweep cannot take it for the id of a process.
const PIECE: u16 = 0x7000;

/// Who answers for a block that is marked as owned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keeper {
    Process(Process),
    /// It is the control block of a shared value, or the block that has such a value's bytes.
    Control,
    Body,
}

/// What a sweep freed, and whether it left nothing.
pub struct Swept {
    pub blocks: u64,
    pub bytes: u64,
    pub complete: bool,
}

/// An entry for each 16 bytes of offsets.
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

    fn intents(&self) -> &Intents {
        self.spans().tree().intents()
    }

    #[inline]
    fn entry(&self, offset: u64) -> &AtomicU16 {
        self.table.0.row(offset >> MIN_ORDER)
    }

    #[inline]
    fn has_entry(&self, offset: u64) -> bool {
        self.spans().backing().has_side(Unit::of(offset), Side::Owners)
    }

    #[inline]
    pub fn keeper(&self, live: Live) -> Option<Keeper> {
        // Acquire: pairs with the exchanges below.
        match (live.owned && self.has_entry(live.offset)).then(|| self.entry(live.offset).load(Acquire))? {
            CONTROL => Some(Keeper::Control),
            BODY => Some(Keeper::Body),
            id => self.caches.processes().process((id & !RELEASING).into()).map(Keeper::Process),
        }
    }

    /// The process that answers for an owned block.
    #[inline]
    pub fn owner(&self, live: Live) -> Option<Process> {
        match self.keeper(live)? {
            Keeper::Process(process) => Some(process),
            _ => None,
        }
    }

    /// Whether it is a block of a shared value.
    pub fn is_shared(&self, live: Live) -> bool {
        matches!(self.keeper(live), Some(Keeper::Control | Keeper::Body))
    }

    /// Makes a control block of one that the caller owns.
    #[inline]
    pub fn make_control(&self, offset: u64) {
        // Release: publishes its words to `keeper`.
        self.entry(offset).store(CONTROL, Release);
    }

    /// Makes a control block plain, for whoever has the last link to it.
    pub fn unmake_control(&self, offset: u64) {
        if let Ok(live) = self.spans().locate(offset) {
            self.set_mark(live, false);
        }
    }

    /// Makes a plain block of 64 bytes or more the body of a shared value. It has had an owner.
    pub fn make_body(&self, live: Live, control: u64) {
        let piece = |index: u32| PIECE | (control >> MIN_ORDER >> (12 * index)) as u16 & 0xfff;
        // Relaxed: the mark publishes them.
        for (index, entry) in (0..).zip([BODY, piece(0), piece(1), piece(2)]) {
            self.entry(live.offset + (index << MIN_ORDER)).store(entry, Relaxed);
        }
        self.set_mark(live, true);
    }

    /// The offset of the control block, if `live` is a body.
    #[inline]
    pub fn control_of(&self, live: Live) -> Option<u64> {
        // Relaxed: see `make_body`.
        let part =
            |index: u64| u64::from(self.entry(live.offset + (index << MIN_ORDER)).load(Relaxed) & 0xfff);
        (self.keeper(live) == Some(Keeper::Body))
            .then(|| (part(1) | part(2) << 12 | part(3) << 24) << MIN_ORDER)
    }

    /// Gives a block that was imported plain the keeper that it has in `old`, if that is no process.
    pub fn import(&self, old: Owners<'_, P>, live: Live) -> Result<(), Error> {
        if old.is_shared(live) {
            self.spans().backing().back_side(Unit::of(live.offset), Side::Owners)?;
            self.make_control(live.offset);
            old.control_of(live)
                .map_or_else(|| self.set_mark(live, true), |control| self.make_body(live, control));
        } else if live.tracked {
            self.set_mark(live, false);
        }
        Ok(())
    }

    #[inline]
    fn set_mark(&self, live: Live, owned: bool) {
        let mark =
            if live.tracked { tracked_mark(live.offset, owned) } else { live_mark(live.offset, owned) };
        // Release: publishes the entry, or the end of the ownership, to `live`.
        self.spans().marks().of(live.offset, live.class).store(mark, Release);
    }

    /// Marks a new block of the caller's as tracked.
    pub fn track(&self, live: Live) {
        self.set_mark(Live { tracked: true, ..live }, live.owned);
    }

    /// Names the owner of a block, and returns the mark to give it next. `None` if its unit has no
    /// table of owners yet.
    #[inline(always)]
    pub fn name_owner(&self, process: Process, offset: u64) -> Option<u8> {
        self.has_entry(offset).then(|| {
            self.caches.processes().note_owner(process);
            // Release: see `note_owner`.
            self.entry(offset).store(process.id(), Release);
            live_mark(offset, true)
        })
    }

    /// As `name_owner`, after backing the table if need be.
    pub fn write_owner(&self, process: Process, offset: u64) -> Result<u8, Error> {
        self.spans().backing().back_side(Unit::of(offset), Side::Owners)?;
        self.name_owner(process, offset).ok_or(Error::Damaged)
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
        let entry = self.entry(live.offset);
        loop {
            // Acquire and Release: order each owner's use of the block before the next one's.
            let old = entry.load(Acquire);
            accept(old)?;
            if entry.compare_exchange(old, new, Release, Relaxed).is_ok() {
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

    /// Makes `me` the owner of a live block. For a plain one, its unit has a table of owners or gets one.
    pub fn adopt(&self, me: Process, live: Live) -> Result<(), Error> {
        if live.owned {
            return self.replace_owner(me, live, me.id(), not_releasing);
        }
        self.take(me, live)
    }

    /// The same for a block that nobody else can be freeing or adopting, whatever its entry.
    #[inline]
    pub fn take(&self, me: Process, live: Live) -> Result<(), Error> {
        self.write_owner(me, live.offset).map(|_| self.set_mark(live, true))
    }

    /// Makes a block of `me` plain. Returns whether it was owned.
    pub fn disown(&self, me: Process, offset: u64) -> Result<bool, Error> {
        let live = self.spans().locate(offset)?;
        self.make_plain(me, live).map(|()| live.owned)
    }

    #[inline]
    pub fn make_plain(&self, me: Process, live: Live) -> Result<(), Error> {
        if live.owned {
            self.begin_release(me, live, |owner| owner == me.id())?;
            self.set_mark(live, false);
        }
        Ok(())
    }

    /// Runs `work`, which may clean up after the dead, and keeps everyone from freeing `live` for its
    /// owner's death meanwhile. `work` returns its result and whether the block still exists. If it
    /// does and the owner is gone, it is then the caller's.
    pub fn borrowing<T>(
        &self,
        me: Process,
        live: Live,
        work: impl FnOnce() -> (T, bool),
    ) -> Result<T, Error> {
        let owner = match self.keeper(live) {
            Some(Keeper::Process(owner)) => owner,
            Some(_) => return Err(Error::Shared),
            None => return Ok(work().0),
        };
        if owner == me {
            // Relaxed: no older than what `owner` read. Another thread of this process may be sweeping it.
            return not_releasing(self.entry(live.offset).load(Relaxed)).map(|()| work().0);
        }
        let (processes, store) = (self.caches.processes(), self.spans().store());
        let is_attached = || processes.record(owner).stage() == Some(Stage::Attached);
        processes.counted(me, || {
            let intent = self.intents().publish(store, me, Purpose::BORROW, borrowed(owner, live.offset));
            // A sweep begins by changing the stage. One that has begun may have missed the intent.
            // Acquire: an entry that still names the owner shows that its record is in the same life.
            let is_kept =
                intent.is_some() && is_attached() && self.entry(live.offset).load(Acquire) == owner.id();
            let result = if is_kept { Ok(()) } else { self.adopt(me, live) }.and_then(|()| {
                let (result, exists) = work();
                // The stage comes second, since an heir of the record changes it and is alive.
                if is_kept && exists && (processes.is_dead(store.platform(), owner) || !is_attached()) {
                    self.adopt(me, live)?;
                }
                Ok(result)
            });
            if let Some(intent) = intent {
                intent.end();
            }
            result
        })
    }

    /// Frees every block of `gone`, whose stage says that it will not use them again. `release_holds`
    /// gets the offset of each control block, and returns whether it succeeded.
    pub fn sweep(&self, me: Process, gone: Process, release_holds: impl Fn(u64) -> bool) -> Swept {
        // Pairs with the fence in `Intents::publish`: either this sees a borrower, or it sees the stage.
        fence(SeqCst);
        let borrowers = || self.intents().find(Purpose::BORROW).map(|(_, subject)| subject);
        let has_borrowers = borrowers().any(|subject| subject as u16 == gone.id());
        let theirs = |entry: u16| if entry & !RELEASING == gone.id() { Ok(()) } else { Err(Error::NotOwner) };
        let _reading = self.spans().store().platform().begin_reading();
        let mut swept = Swept { blocks: 0, bytes: 0, complete: true };
        for span in self.spans().all() {
            let units = if span.class().is_span() { span.units() } else { span.start.0..span.start.0 + 1 };
            if !units.into_iter().any(|unit| self.has_entry(Unit(unit).offset())) {
                continue;
            }
            for seen in self.spans().live_in(span) {
                let keeper = self.keeper(seen);
                swept.complete &= keeper != Some(Keeper::Control) || release_holds(seen.offset);
                if keeper != Some(Keeper::Process(gone)) {
                    continue;
                }
                if has_borrowers && borrowers().any(|subject| subject == borrowed(gone, seen.offset)) {
                    swept.complete = false;
                    continue;
                }
                // Nobody writes that id any more, so an entry that still has it after this look belongs
                // to the block that the look shows, whatever became of `span` meanwhile.
                let live = self.spans().locate(seen.offset).ok().filter(|live| live.owned);
                if let Some(live) =
                    live.filter(|&live| self.replace_owner(me, live, me.id() | RELEASING, theirs).is_ok())
                {
                    self.caches.discard(Caller { process: me, cache: None }, live);
                    swept.blocks += 1;
                    swept.bytes += live.size;
                }
            }
        }
        swept
    }
}

/// The subject of a borrower's intent.
fn borrowed(owner: Process, offset: u64) -> u64 {
    offset << u16::BITS | u64::from(owner.id())
}

fn not_releasing(entry: u16) -> Result<(), Error> {
    match entry {
        CONTROL | BODY => Err(Error::Shared),
        RELEASING.. => Err(Error::NotAllocated),
        _ => Ok(()),
    }
}
