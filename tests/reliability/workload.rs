//! A worker that uses every call on blocks of every size, and notices if a block of its is touched.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use shm_alloc::{Error, Heap, Offset};
use test_support::Rng;

use crate::books::free;
use crate::ledger::Account;

/// A stamped block in a heap of at most 64 MiB: offset / 16 in bits 0-21, the size in bits 22-47,
/// and a random number above. The stamp is this word.
#[derive(Clone, Copy)]
pub struct Ticket(pub u64);

impl Ticket {
    pub fn stamp(heap: &Heap, block: Offset, size: usize, rng: &mut Rng) -> Self {
        let ticket = Self(block.get() >> 4 | (size as u64) << 22 | rng.u64(..) << 48);
        assert_eq!((ticket.block(), ticket.size()), (block, size));
        // SAFETY: the words are inside the caller's block.
        ticket.words(heap, block, size).for_each(|word| unsafe { word.write(ticket.0) });
        ticket
    }

    pub fn block(self) -> Offset {
        Offset::new((self.0 % (1 << 22)) << 4)
    }

    fn size(self) -> usize {
        (self.0 >> 22) as usize % (1 << 26)
    }

    /// Up to 16 evenly spaced words and the last one, as far as they lie in the first `len` bytes.
    fn words(self, heap: &Heap, block: Offset, len: usize) -> impl Iterator<Item = *mut u64> {
        let (size, start) = (self.size(), heap.pointer(block));
        let places = (0..size).step_by((size.next_power_of_two() / 16).max(8)).chain([size - 8]);
        places.filter(move |&at| at < len).map(move |at| start.wrapping_add(at).cast())
    }

    pub fn verify_in(self, heap: &Heap, block: Offset, len: usize) {
        for word in self.words(heap, block, len) {
            // SAFETY: the word is inside the caller's block.
            let found = unsafe { word.read() };
            assert_eq!(found, self.0, "block {block} of {} bytes was overwritten", self.size());
        }
    }

    pub fn verify(self, heap: &Heap) {
        assert!(heap.usable_size(self.block()).unwrap() >= self.size());
        self.verify_in(heap, self.block(), self.size());
    }

    pub fn retire(self, heap: &Heap) {
        self.verify(heap);
        free(heap, self.block());
    }
}

type Allocate = fn(&Heap, usize) -> Result<Offset, Error>;

pub struct Worker<'a> {
    heap: &'a Heap,
    rng: Rng,
    /// Tickets of plain blocks, or 0, for any worker to take. Without any, all blocks are owned.
    exchange: &'a [AtomicU64],
    /// How many plain blocks would be nobody's if this worker died now, at most.
    in_hand: &'a AtomicU64,
    owned: Vec<Ticket>,
    /// Without one, any refusal passes.
    account: Option<Account<'a>>,
    /// Whether it keeps all blocks until a request is refused, as a cache does.
    hoards: bool,
}

impl<'a> Worker<'a> {
    pub fn new(heap: &'a Heap, seed: u64, exchange: &'a [AtomicU64], in_hand: &'a AtomicU64) -> Self {
        let (rng, owned) = (Rng::with_seed(seed), Vec::with_capacity(1024));
        Self { heap, rng, exchange, in_hand, owned, account: None, hoards: false }
    }

    pub fn with(self, account: Option<Account<'a>>, hoards: bool) -> Self {
        Self { account, hoards, ..self }
    }

    /// Makes a call for a block of `size` bytes, in place of `old` if there is one.
    fn request(
        &self,
        size: usize,
        old: Option<Offset>,
        owned: bool,
        call: impl FnOnce() -> Result<Offset, Error>,
    ) -> Option<Offset> {
        unless_full(match &self.account {
            Some(account) => account.request(self.heap, size as u64, old, owned, call),
            None => call(),
        })
    }

    /// Makes a call that frees a block, or changes whether the worker owns it.
    fn change<T>(&self, ticket: Ticket, owned: [bool; 2], call: impl FnOnce() -> T) -> T {
        match &self.account {
            Some(account) => account.change(self.heap, ticket.block(), owned, call),
            None => call(),
        }
    }

    fn retire(&self, ticket: Ticket, owned: bool) {
        ticket.verify(self.heap);
        self.change(ticket, [owned, false], || free(self.heap, ticket.block()));
    }

    /// A multiple of 8, of any order up to the heap's largest; the larger orders are rarer.
    fn size(&mut self) -> usize {
        let top = match self.rng.u32(..256) {
            0 if !self.hoards => self.heap.max_alloc().ilog2(),
            0..32 => 18,
            _ => 12,
        };
        let order = self.rng.u32(4..=top);
        self.rng.usize((1 << order >> 1) + 1..=1 << order).next_multiple_of(8)
    }

    fn obtain(&mut self, size: usize, owned: bool, allocate: Allocate) -> Option<Ticket> {
        let block = self.request(size, None, owned, || allocate(self.heap, size))?;
        Some(Ticket::stamp(self.heap, block, size, &mut self.rng))
    }

    fn resize(&mut self, old: Ticket, owned: bool) -> Ticket {
        let size = self.size();
        // SAFETY: the block is this worker's.
        let resize = || unsafe { self.heap.reallocate(old.block(), size) };
        let Some(block) = self.request(size, Some(old.block()), owned, resize) else {
            old.verify(self.heap);
            return old;
        };
        old.verify_in(self.heap, block, size);
        Ticket::stamp(self.heap, block, size, &mut self.rng)
    }

    /// Gives the block back if there is no space to record its owner.
    fn adopt(&mut self, ticket: Ticket) -> Option<Ticket> {
        // SAFETY: the block is this worker's.
        let result = self.change(ticket, [false, true], || unsafe { self.heap.adopt(ticket.block()) });
        assert!(result.is_ok() || self.account.is_none(), "{result:?}");
        let adopted = unless_full(result).map(|()| ticket);
        self.owned.extend(adopted);
        adopted.is_none().then_some(ticket)
    }

    fn disown(&self, ticket: Ticket) {
        // SAFETY: only this worker has the block.
        let disown = || unsafe { self.heap.disown(ticket.block()) };
        assert_eq!(self.change(ticket, [true, false], disown), Ok(true));
    }

    fn take_owned(&mut self) -> Option<Ticket> {
        let count = self.owned.len();
        (count > 0).then(|| self.owned.swap_remove(self.rng.usize(..count)))
    }

    /// Puts a plain block or none into the exchange, and returns what was there.
    fn swap(&mut self, ticket: Option<Ticket>) -> Option<Ticket> {
        let slot = &self.exchange[self.rng.usize(..self.exchange.len())];
        // AcqRel: passes the block from one worker to the next.
        Some(slot.swap(ticket.map_or(0, |ticket| ticket.0), AcqRel)).filter(|&old| old != 0).map(Ticket)
    }

    /// Takes owned blocks until a request is refused.
    pub fn fill(&mut self) {
        while let size = self.size()
            && let Some(ticket) = self.obtain(size, true, Heap::allocate_owned)
        {
            self.owned.push(ticket);
        }
    }

    pub fn step(&mut self) {
        if self.exchange.is_empty() || self.rng.u32(..4) == 0 { self.step_owned() } else { self.step_plain() }
    }

    fn step_owned(&mut self) {
        let size = self.size();
        let new = match self.rng.u32(..64) {
            // A run of one size fills and drains the cache, and makes and merges spans.
            0 => {
                let kept = self.owned.len();
                for _ in 0..self.rng.usize(..=((1 << 18) / size).min(300)) {
                    let ticket = self.obtain(size, true, Heap::allocate_owned);
                    self.owned.extend(ticket);
                }
                return self.owned.split_off(kept).into_iter().for_each(|ticket| self.retire(ticket, true));
            }
            1..8 => self.take_owned().map(|old| self.resize(old, true)),
            _ => self.obtain(size, true, Heap::allocate_owned),
        };
        self.owned.extend(new);
        if let Some(old) = (if self.hoards { new.is_none() } else { self.owned.len() > 32 })
            .then(|| self.take_owned())
            .flatten()
        {
            self.retire(old, true);
        }
    }

    fn step_plain(&mut self) {
        let (size, choice) = (self.size(), self.rng.u32(..16));
        // Relaxed: read once the worker is dead. A block that moves is two for a moment.
        self.in_hand.store(if choice == 0 { 2 } else { 1 }, Relaxed);
        let new = match choice {
            0 => self.swap(None).map(|old| self.resize(old, false)),
            1 => self.swap(None).and_then(|received| self.adopt(received)),
            2 => self.take_owned().inspect(|&ticket| self.disown(ticket)),
            3 if size <= 1 << 17 => self.obtain(size, false, allocate_checked_zeros),
            _ => self.obtain(size, false, Heap::allocate),
        };
        if let Some(old) = self.swap(new) {
            self.retire(old, false);
        }
        self.in_hand.store(0, Relaxed);
    }

    /// Verifies and frees the blocks that it owns.
    pub fn finish(self) {
        self.owned.iter().for_each(|&ticket| self.retire(ticket, true));
    }
}

fn allocate_checked_zeros(heap: &Heap, size: usize) -> Result<Offset, Error> {
    let block = heap.allocate_zeroed(size)?;
    // SAFETY: the block is new, and `size` is a multiple of 8.
    let words = unsafe { std::slice::from_raw_parts(heap.pointer(block).cast::<u64>(), size / 8) };
    assert_eq!(words.iter().fold(0, |all, word| all | word), 0, "block {block} is not zero");
    Ok(block)
}

fn unless_full<T: std::fmt::Debug>(result: Result<T, Error>) -> Option<T> {
    assert!(matches!(result, Ok(_) | Err(Error::OutOfMemory | Error::NoSpace)), "{result:?}");
    result.ok()
}

/// Takes every ticket out of an exchange that nobody uses any more.
pub fn drain(exchange: &[AtomicU64]) -> impl Iterator<Item = Ticket> {
    exchange.iter().map(|slot| slot.swap(0, AcqRel)).filter(|&word| word != 0).map(Ticket)
}
