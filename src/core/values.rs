//! Making and holding shared values, and the cells that lead to them. `sharing` has the steps on
//! shared words; this adds those that allocate.

use super::context::Context;
use super::error::Error;
use super::platform::Platform;
use super::sharing::{CONTROL_BYTES, Change, Control, Encoding, HOLDERS_BYTES, Hazard, Lease, Parked, Thing};
use crate::shape::URGENT_BYTES;
use crate::sync::AtomicU64;

/// The least room of a block that becomes a value where it lies. Its entries in the table of owners
/// must hold the offset of its control block.
pub const LEAST_BODY: u64 = 64;

/// How often a search for a hold is made before it counts as missing. Holds are interchangeable, so
/// other threads of the process may move one past a single search.
const SEARCHES: usize = 4;

/// What a word of a structure says of a shared value: the offset of its control block, and in bit 0
/// whether it is large. 0 is none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link(pub u64);

impl Link {
    pub const NONE: Self = Self(0);

    #[inline]
    pub fn control(self) -> Control {
        Control(self.0 & !1)
    }

    #[inline]
    pub fn is_large(self) -> bool {
        self.0 & 1 != 0
    }

    /// The link as what changes hands, unless it is none.
    #[inline]
    pub fn thing(self) -> Option<Thing> {
        (self != Self::NONE).then_some(Thing::Link(self.control().0))
    }
}

/// A shared value that a process keeps alive, with a hazard or else with a counted hold. It has no
/// destructor: the process must `let_go`.
#[must_use]
pub struct Held<'a> {
    pub link: Link,
    hazard: Option<Hazard<'a>>,
}

impl Held<'_> {
    /// Stands for a claim that stays someone else's, and must not be let go.
    pub fn borrowed(link: Link) -> Self {
        Self { link, hazard: None }
    }
}

impl Link {
    /// Makes `change`, through which a structure gives up `self` for `new`, which the caller holds.
    #[inline]
    pub fn replace<P: Platform>(
        self,
        lease: &mut Lease<'_, P>,
        change: Change<'_>,
        new: Self,
    ) -> Result<bool, Error> {
        if new != Self::NONE {
            lease.link(new.control())?;
        }
        let (gives, takes) = (new.thing(), self.thing());
        lease.exchange(Change {
            gives: gives.as_slice(),
            takes: takes.as_slice(),
            urgent: self.is_large(),
            ..change
        })
    }
}

impl<'a, P: Platform> Context<'a, P> {
    /// A new value of `len` bytes with unspecified contents. `align` is a power of two.
    #[inline]
    pub fn new_value(self, len: u64, align: u64) -> Result<Held<'a>, Error> {
        self.new_value_as(len, align, len >= URGENT_BYTES)
    }

    #[inline]
    pub(super) fn new_value_as(self, len: u64, align: u64, is_large: bool) -> Result<Held<'a>, Error> {
        if len < URGENT_BYTES && align <= CONTROL_BYTES {
            // With no bytes at all, its offset would be that of the next block.
            return self.share(self.allocate(CONTROL_BYTES + len.max(1), align)?, len, None, is_large);
        }
        let body = self.allocate(len.max(LEAST_BODY), align)?;
        self.value_in(body, len).inspect_err(|_| self.free(body))
    }

    pub fn copy_value(self, bytes: &[u8], align: u64) -> Result<Held<'a>, Error> {
        self.filled(self.new_value(bytes.len() as u64, align)?, bytes)
    }

    /// `new` is a value that nobody else has, with room for `bytes`.
    pub(super) fn filled(self, new: Held<'a>, bytes: &[u8]) -> Result<Held<'a>, Error> {
        let start = self.address(self.sharing().bytes_of(new.link.control()).0, bytes.len() as u64)?;
        // SAFETY: the value is new, and has room.
        unsafe { start.as_ptr().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        Ok(new)
    }

    /// Makes a value of the first `len` bytes of `body`, which has `LEAST_BODY` or more. The caller owns
    /// it, and still does after an error.
    pub fn value_in(self, body: u64, len: u64) -> Result<Held<'a>, Error> {
        self.share(self.allocate(CONTROL_BYTES, 1)?, len, Some(body), len >= URGENT_BYTES)
    }

    #[inline]
    fn share(self, block: u64, len: u64, body: Option<u64>, is_large: bool) -> Result<Held<'a>, Error> {
        let link = Link(block | u64::from(is_large));
        // A small value's link waits in the row, from where the first structure to get it takes it.
        let mut hazard = if link.is_large() { None } else { self.protect(block).ok() };
        if let Some(crowding) = hazard.take_if(|hazard| !self.sharing().may_keep(self.caller, hazard)) {
            self.unprotect(crowding);
        }
        let mut is_shared = false;
        let made = self.with_lease(|lease| {
            is_shared = true;
            let control = lease.share(block, len, body)?;
            if hazard.is_none() { lease.hold(control).map(drop) } else { Ok(()) }
        });
        match made {
            Ok(()) => Ok(Held { link, hazard }),
            Err(error) => {
                hazard.into_iter().for_each(|hazard| self.unprotect(hazard));
                if !is_shared {
                    self.free(block);
                }
                Err(error)
            }
        }
    }

    /// The caller keeps the value alive.
    pub(super) fn link_to(self, control: Control) -> Link {
        Link(control.0 | u64::from(self.sharing().is_large(control)))
    }

    /// Adds a counted hold on a value that the caller keeps alive meanwhile.
    fn count(self, control: Control) -> Result<(), Error> {
        while !self.sharing().hold(self.caller, control)? {
            self.extend(self.sharing().end_of_holders(control), HOLDERS_BYTES, 1)?;
        }
        Ok(())
    }

    /// Keeps a value that `hazard` has protected since the caller saw it in a structure.
    #[inline(always)]
    pub fn keep(self, link: Link, hazard: Hazard<'a>) -> Held<'a> {
        match self.sharing().may_keep(self.caller, &hazard) {
            true => Held { link, hazard: Some(hazard) },
            false => self.keep_counted(link, hazard),
        }
    }

    /// Gives up the hazard for a counted hold, if there is room for that.
    #[inline(never)]
    fn keep_counted(self, link: Link, hazard: Hazard<'a>) -> Held<'a> {
        if self.count(link.control()).is_err() {
            return Held { link, hazard: Some(hazard) };
        }
        self.unprotect(hazard);
        Held { link, hazard: None }
    }

    /// One more claim on a value that somebody keeps alive meanwhile.
    pub fn hold_again(self, link: Link) -> Result<Held<'a>, Error> {
        if self.count(link.control()).is_ok() {
            return Ok(Held { link, hazard: None });
        }
        // A scan could miss both the old hazard and the new. One for a link in this row follows the new.
        let hazard = self.protect(link.control().0)?;
        match self.with_lease(|lease| lease.link(link.control())) {
            Ok(()) => Ok(Held { link, hazard: Some(hazard) }),
            Err(error) => (self.unprotect(hazard), Err(error)).1,
        }
    }

    #[inline(always)]
    pub fn let_go(self, held: Held<'_>) {
        match held.hazard {
            Some(hazard) => self.unprotect(hazard),
            // If every row is taken, the hold ends with the process.
            None => _ = self.sharing().release(self.caller, held.link.control()),
        }
    }

    /// Leaves a claim to the process, which names it by the offset of the value's bytes from then on.
    #[inline]
    pub fn park(self, held: Held<'_>) -> u64 {
        let (value, _) = self.sharing().bytes_of(held.link.control());
        held.hazard.into_iter().for_each(|hazard| self.sharing().park(hazard, Parked::Hold));
        value
    }

    /// Runs `work` on the value whose bytes start at `value`, and on which the process has a claim.
    pub fn with_parked<T>(self, value: u64, work: impl FnOnce(Link) -> Result<T, Error>) -> Result<T, Error> {
        let (sharing, control) = (self.sharing(), self.sharing().control_for(value));
        let hazard = self.protect(control.0)?;
        let has_claim = |_| {
            sharing.has_parked(self.caller, control.0) || sharing.is_held_by(self.caller.process, control)
        };
        let is_held = sharing.is_shared(control)
            && sharing.bytes_of(control).0 == value
            && (0..SEARCHES).any(has_claim);
        let result = if is_held { work(self.link_to(control)) } else { Err(Error::NotHeld) };
        self.unprotect(hazard);
        result
    }

    /// Ends one of the claims that the process has on the value whose bytes start at `value`.
    #[inline]
    pub fn release(self, value: u64) -> Result<(), Error> {
        let (sharing, control) = (self.sharing(), self.sharing().control_for(value));
        match sharing.unpark(self.caller, control.0, Parked::Hold, false) {
            Some(hazard) if sharing.bytes_of(control).0 == value => {
                self.unprotect(hazard);
                Ok(())
            }
            Some(hazard) => (sharing.park(hazard, Parked::Hold), Err(Error::NotHeld)).1,
            None => self.release_slowly(control, value),
        }
    }

    #[inline(never)]
    fn release_slowly(self, control: Control, value: u64) -> Result<(), Error> {
        let (sharing, hazard) = (self.sharing(), self.protect(control.0)?);
        let end_one = |_| match sharing.release(self.caller, control) {
            Ok(false) => sharing
                .unpark(self.caller, control.0, Parked::Hold, true)
                .map(|parked| self.unprotect(parked))
                .map(Ok),
            ended => Some(ended.map(drop)),
        };
        let is_value = sharing.is_shared(control) && sharing.bytes_of(control).0 == value;
        let result = is_value.then(|| (0..SEARCHES).find_map(end_one)).flatten();
        self.unprotect(hazard);
        result.unwrap_or(Err(Error::NotHeld))
    }

    /// Ends a hazard on `block` that the process has parked.
    pub fn unprotect_parked(self, block: u64) -> Result<(), Error> {
        let parked = (0..=SEARCHES)
            .find_map(|search| self.sharing().unpark(self.caller, block, Parked::Guard, search > 0));
        parked.map(|hazard| self.unprotect(hazard)).ok_or(Error::NotHeld)
    }

    /// Makes `change`, through which a structure gets a link to a value that the caller holds.
    pub fn give(self, link: Link, change: Change<'_>, encoding: Encoding) -> Result<bool, Error> {
        self.with_lease(|lease| {
            lease.link(link.control())?;
            lease.exchange_as(Change { gives: link.thing().as_slice(), ..change }, encoding)
        })
    }

    /// Makes `change`, through which a structure gives up `link`, and keeps the value. First `look` may
    /// read it, and fail. `None` if the word has changed, which it does before the link can go.
    pub fn take<T>(
        self,
        link: Link,
        change: Change<'_>,
        look: impl FnOnce() -> Result<T, Error>,
    ) -> Result<Option<(Held<'a>, T)>, Error> {
        let hazard = self.protect(link.control().0)?;
        let attempt = || {
            let seen = look()?;
            Ok(self.with_lease(|lease| link.replace(lease, change, Link::NONE))?.then_some(seen))
        };
        match (self.sharing().read(change.word) == change.from).then(attempt).unwrap_or(Ok(None)) {
            Ok(Some(seen)) => Ok(Some((self.keep(link, hazard), seen))),
            outcome => (self.unprotect(hazard), outcome.map(|_| None)).1,
        }
    }

    /// The value in a cell, which is a word that holds a `Link`.
    #[inline(always)]
    pub fn load(self, cell: &AtomicU64) -> Result<Option<Held<'a>>, Error> {
        let (word, hazard) = self.sharing().read_protected(
            self.caller,
            || self.sharing().look(cell),
            |word| Link(word).control().0,
        )?;
        Ok(hazard.map(|hazard| self.keep(Link(word), hazard)))
    }

    /// Puts `new`, which the caller holds, into a cell that has `old`. False if it has another.
    pub fn replace(self, cell: &AtomicU64, old: Link, new: Link) -> Result<bool, Error> {
        while self.sharing().read(cell) == old.0 {
            if self.with_lease(|lease| old.replace(lease, Change::new(cell, old.0, new.0), new))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn store(self, cell: &AtomicU64, new: Link) -> Result<(), Error> {
        while !self.replace(cell, Link(self.sharing().read(cell)), new)? {}
        Ok(())
    }

    pub fn swap(self, cell: &AtomicU64, new: Link) -> Result<Option<Held<'a>>, Error> {
        loop {
            let old = self.load(cell)?;
            match self.replace(cell, old.as_ref().map_or(Link::NONE, |old| old.link), new) {
                Ok(true) => return Ok(old),
                outcome => {
                    old.into_iter().for_each(|old| self.let_go(old));
                    outcome?;
                }
            }
        }
    }
}
