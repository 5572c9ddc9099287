//! A ring of links to shared values, which each subscriber reads at its own pace.
//!
//! Messages have consecutive positions. *Publishing* is the exchange that replaces the link and the lap
//! in the first cell that lacks its message, so the ring keeps the newest ones. A subscriber protects
//! the value in the cell at its *cursor*, and moves that on. It writes nothing else that is shared.
//!
//! A subscriber that *waits* holds the publishers back. They compute a *limit* from the cursors, which
//! stays valid: a subscriber that the computation missed starts at its end or later.
//!
//! A lap has 26 bits. A publisher that pauses for exactly a multiple of 2^26 laps, and then finds the
//! same value in its cell, puts its message out of turn. No value is leaked or freed early even then.
//!
//! Cells, cursors and the subscribers' words are SeqCst. That orders each against the others for the
//! limit, for clearing and for `Waiters::notify`.

use crate::core::sharing::{Change, Sharing};
use crate::core::{Context, Core, Error, Held, Life, Link, Platform};
use crate::services::wait::{Effort, Waiters};
use crate::shape::SUBSCRIBERS_PER_BLOCK;
use crate::sync::AtomicU64;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};

// A cell has the link in bits 0-36, without the three bits that are always zero, and the lap above.
const LAP: u64 = 1 << 37;
const LAPS: u64 = 1 << 26;

/// In a subscriber's first word, above its `Life`. The second word is its cursor.
const WAITS: u64 = 1 << Life::BITS;
/// Each subscriber has a cache line. The first of a block leads to the next block.
const SUBSCRIBER_BYTES: u64 = 64;

/// The start of a topic's block. The cells follow.
#[repr(C)]
pub struct Header {
    pub kind: AtomicU64,
    pub magic: AtomicU64,
    pub capacity: AtomicU64,
    /// The first block of subscribers, or 0.
    subscribers: AtomicU64,
    pub receivers: Waiters,
    pub publishers: Waiters,
    _after_publishers: [AtomicU64; 10],

    /// No position below this lacks a message. It only rises, whereas a publisher that was stopped may set
    /// the next two back.
    tail: AtomicU64,
    /// No subscriber that waits needs what a message below this position would replace.
    limit: AtomicU64,
    /// The cells of the positions below this have been cleared or used again.
    cleared: AtomicU64,
    _after_cleared: [AtomicU64; 13],
}

/// What a cell says of one of its positions.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Look {
    /// The message has yet to come.
    Vacant,
    /// The link is none if every subscriber has passed it.
    Message(Link),
    Lapped,
}

fn link_in(cell: u64) -> Link {
    Link((cell % LAP) >> 1 << 4 | cell & 1)
}

/// The offset of a subscriber's words.
#[derive(Clone, Copy)]
pub struct Subscriber(u64);

/// A subscriber as others see it.
pub struct Reader {
    pub life: Life,
    pub waits: bool,
    pub cursor: u64,
    at: Subscriber,
}

#[derive(Clone, Copy)]
pub struct Broadcast<'a> {
    pub header: &'a Header,
    pub cells: &'a [AtomicU64],
}

impl<'a> Broadcast<'a> {
    #[inline]
    fn capacity(self) -> u64 {
        self.cells.len() as u64
    }

    /// The cell of a position, and the lap that it has before the message arrives.
    #[inline]
    fn cell(self, position: u64) -> (&'a AtomicU64, u64) {
        (&self.cells[(position % self.capacity()) as usize], position / self.capacity() % LAPS)
    }

    #[inline]
    fn judge(cell: u64, lap: u64) -> Look {
        match (cell / LAP).wrapping_sub(lap) % LAPS {
            0 => Look::Vacant,
            1 => Look::Message(link_in(cell)),
            _ => Look::Lapped,
        }
    }

    #[inline]
    fn look<P: Platform>(self, sharing: Sharing<'_, P>, position: u64) -> Look {
        let (cell, lap) = self.cell(position);
        Self::judge(sharing.look(cell), lap)
    }

    /// The first position without a message.
    #[inline]
    pub fn end<P: Platform>(self, sharing: Sharing<'_, P>) -> u64 {
        // Acquire: pairs with `publish`, so the cells below are seen written.
        let mut position = self.header.tail.load(Acquire);
        // The bound ends a circle in a damaged heap.
        for _ in 0..self.capacity() + LAPS {
            let (cell, lap) = self.cell(position);
            match (sharing.look(cell) / LAP).wrapping_sub(lap) % LAPS {
                0 => break,
                laps => {
                    position = position.wrapping_add((laps - 1).wrapping_mul(self.capacity())).wrapping_add(1)
                }
            }
        }
        // The laps in the cells may have wrapped while the caller was stopped.
        position.max(self.header.tail.load(Acquire))
    }

    /// Each word that leads to a block of subscribers, and the last one, which is 0.
    fn links<'s, P: Platform>(self, sharing: Sharing<'s, P>) -> impl Iterator<Item = (&'a AtomicU64, u64)>
    where
        's: 'a,
    {
        let read = move |word: &'a AtomicU64| (word, sharing.look(word));
        let next = move |&(_, block): &(_, u64)| (block != 0).then(|| read(sharing.word(block)));
        // The bound ends a circle in a damaged heap.
        std::iter::successors(Some(read(&self.header.subscribers)), next).take(1 << 16)
    }

    /// The blocks of subscribers.
    pub fn blocks<'s: 'a, P: Platform>(self, sharing: Sharing<'s, P>) -> impl Iterator<Item = u64> {
        self.links(sharing).map(|(_, block)| block).filter(|&block| block != 0)
    }

    fn places<'s: 'a, P: Platform>(self, sharing: Sharing<'s, P>) -> impl Iterator<Item = Subscriber> {
        self.blocks(sharing).flat_map(|block| {
            (1..=SUBSCRIBERS_PER_BLOCK)
                .map(move |index| Subscriber(block.wrapping_add(index * SUBSCRIBER_BYTES)))
        })
    }

    /// The subscribers, among whom may be dead ones. It only reads.
    pub fn readers<'s: 'a, P: Platform>(self, sharing: Sharing<'s, P>) -> impl Iterator<Item = Reader> {
        self.places(sharing).filter_map(move |at| {
            let word = Some(sharing.word(at.0).load(SeqCst)).filter(|&word| word != 0)?;
            Some(Reader {
                life: Life(word & !WAITS),
                waits: word & WAITS != 0,
                cursor: at.cursor(sharing).load(SeqCst),
                at,
            })
        })
    }

    /// The least cursor of the living subscribers that are `wanted`, and at most `end`. Those that have
    /// fallen a whole ring behind are probed if `effort` says so.
    fn slowest<P: Platform>(
        self,
        core: &'a Core<P>,
        end: u64,
        effort: Effort,
        wanted: fn(&Reader) -> bool,
    ) -> u64 {
        let is_alive = |reader: &Reader| {
            let is_gone = match effort == Effort::Thorough && end - reader.cursor >= self.capacity() {
                true => core.processes().has_ended(core.platform(), reader.life),
                false => core.processes().attached(reader.life).is_none(),
            };
            if is_gone {
                reader.vacate(core.sharing());
            }
            !is_gone
        };
        let behind = self.readers(core.sharing()).filter(|reader| wanted(reader) && reader.cursor < end);
        behind.filter(is_alive).fold(end, |least, reader| least.min(reader.cursor))
    }

    /// The position for the next message, unless a subscriber holds it back.
    #[inline]
    pub fn vacancy<P: Platform>(self, core: &'a Core<P>, effort: Effort) -> Result<u64, Error> {
        let end = self.end(core.sharing());
        // Acquire and Release: a cursor that has passed a message precedes its replacement.
        if end >= self.header.limit.load(Acquire) {
            let limit = self.slowest(core, end, effort, |reader| reader.waits) + self.capacity();
            if end >= limit {
                return Err(Error::Full);
            }
            self.header.limit.store(limit, Release);
        }
        Ok(end)
    }

    /// Makes the cell of `position` have `new`, if it has its message already or not, as `is_there` says.
    #[inline]
    fn replace<P: Platform>(
        self,
        context: Context<'_, P>,
        position: u64,
        is_there: bool,
        new: Link,
    ) -> Result<bool, Error> {
        let (cell, lap) = self.cell(position);
        let old = context.sharing().read(cell);
        let word = ((lap + 1) % LAPS * LAP) | (new.0 >> 4 << 1) | (new.0 & 1);
        if old / LAP != (lap + u64::from(is_there)) % LAPS || old == word {
            return Ok(false);
        }
        context.with_lease(|lease| link_in(old).replace(lease, Change::new(cell, old, word), new))
    }

    /// The caller holds `message`.
    #[inline]
    pub fn publish<P: Platform>(
        self,
        context: Context<'a, P>,
        message: Link,
        effort: Effort,
    ) -> Result<(), Error> {
        let mut position = self.vacancy(context.core, effort)?;
        while !self.replace(context, position, false, message)? {
            position = self.vacancy(context.core, effort)?;
        }
        self.header.tail.fetch_max(position + 1, Release);
        self.header.receivers.notify();
        let previous = position.checked_sub(1).map(|previous| self.look(context.sharing(), previous));
        if matches!(previous, Some(Look::Message(link)) if link.is_large()) {
            self.clear(context, position);
        }
        Ok(())
    }

    /// Lets go of the messages that every subscriber has passed, but not of the one at `newest`.
    #[inline(never)]
    fn clear<P: Platform>(self, context: Context<'a, P>, newest: u64) {
        let passed = self.slowest(context.core, newest, Effort::Quick, |_| true);
        // Relaxed: a hint.
        let first = self.header.cleared.load(Relaxed).max(passed.saturating_sub(self.capacity()));
        if first < passed
            && (first..passed).all(|position| self.replace(context, position, true, Link::NONE).is_ok())
        {
            self.header.cleared.store(passed, Relaxed);
        }
    }

    /// Returns the new subscriber, and the position of the first message that is published after it.
    pub fn subscribe<P: Platform>(
        self,
        context: Context<'a, P>,
        waits: bool,
        last: bool,
    ) -> Result<(Subscriber, u64), Error> {
        let (core, sharing) = (context.core, context.sharing());
        let me = core.processes().life(context.caller.process).0;
        let claim = |at: &Subscriber| sharing.word(at.0).compare_exchange(0, me, SeqCst, Relaxed).is_ok();
        let at = loop {
            let dead = |reader: &Reader| core.processes().has_ended(core.platform(), reader.life);
            let vacant = self.places(sharing).find(claim).or_else(|| {
                self.readers(sharing).filter(dead).for_each(|reader| reader.vacate(sharing));
                self.places(sharing).find(claim)
            });
            match (vacant, self.links(sharing).last()) {
                (Some(at), _) => break at,
                (None, Some((word, 0))) => {
                    context.extend(word, (1 + SUBSCRIBERS_PER_BLOCK) * SUBSCRIBER_BYTES, SUBSCRIBER_BYTES)?
                }
                (None, _) => return Err(Error::Damaged),
            }
        };
        let start = || {
            let end = self.end(sharing);
            at.cursor(sharing).store(end.saturating_sub(last.into()), SeqCst);
            end
        };
        if waits {
            // First, so that the cursor which the last subscriber left holds up nobody.
            start();
            sharing.word(at.0).store(me | WAITS, SeqCst);
        }
        let end = start();
        self.header.publishers.notify();
        Ok((at, end))
    }

    pub fn unsubscribe<P: Platform>(self, context: Context<'a, P>, at: Subscriber) {
        context.sharing().word(at.0).store(0, SeqCst);
        self.header.publishers.notify();
        self.clear(context, self.end(context.sharing()).saturating_sub(1));
    }

    pub fn has_message<P: Platform>(self, sharing: Sharing<'_, P>, at: Subscriber) -> bool {
        self.look(sharing, at.cursor(sharing).load(SeqCst)) != Look::Vacant
    }

    /// The subscriber's next message. `skipped` gets the positions that were replaced before it read them.
    #[inline]
    pub fn receive<P: Platform>(
        self,
        context: Context<'a, P>,
        at: Subscriber,
        skipped: impl Fn(std::ops::Range<u64>),
    ) -> Result<Held<'a>, Error> {
        let (sharing, cursor) = (context.sharing(), at.cursor(context.sharing()));
        loop {
            let position = cursor.load(SeqCst);
            let (cell, lap) = self.cell(position);
            let control =
                |cell| if let Look::Message(link) = Self::judge(cell, lap) { link.control().0 } else { 0 };
            let (seen, hazard) = sharing.read_protected(context.caller, || sharing.look(cell), control)?;
            let next = match Self::judge(seen, lap) {
                Look::Vacant => return Err(Error::Empty),
                Look::Message(_) => position + 1,
                Look::Lapped => self.end(sharing).saturating_sub(self.capacity()).max(position + 1),
            };
            // Threads may share a subscription.
            let is_ours = cursor.compare_exchange(position, next, SeqCst, Relaxed).is_ok();
            self.header.publishers.notify();
            match hazard {
                Some(hazard) if is_ours => {
                    if link_in(seen).is_large() && self.look(sharing, next) != Look::Vacant {
                        self.clear(context, next);
                    }
                    return Ok(context.keep(link_in(seen), hazard));
                }
                Some(hazard) => context.unprotect(hazard),
                None if is_ours => skipped(position..next),
                None => {}
            }
        }
    }

    /// The links that the ring has. It only reads.
    pub fn messages<P: Platform>(self, sharing: Sharing<'a, P>) -> impl Iterator<Item = impl Fn() -> Link> {
        self.cells.iter().map(move |cell| move || link_in(sharing.look(cell)))
    }

    /// Lets go of all messages and frees the blocks of subscribers. Nobody else uses the topic.
    pub fn dismantle<P: Platform>(self, context: Context<'a, P>) -> Result<(), Error> {
        let end = self.end(context.sharing());
        for position in end.saturating_sub(self.capacity())..end {
            self.replace(context, position, true, Link::NONE)?;
        }
        context.free_list(&self.header.subscribers)
    }
}

impl Subscriber {
    #[inline]
    fn cursor<'a, P: Platform>(self, sharing: Sharing<'a, P>) -> &'a AtomicU64 {
        sharing.word(self.0.wrapping_add(8))
    }
}

impl Reader {
    /// Makes room for another, unless that has happened. The subscriber is dead.
    fn vacate<P: Platform>(&self, sharing: Sharing<'_, P>) {
        let word = self.life.0 | if self.waits { WAITS } else { 0 };
        // Relaxed: the dead has nothing to pass on.
        let _ = sharing.word(self.at.0).compare_exchange(word, 0, Relaxed, Relaxed);
    }
}
