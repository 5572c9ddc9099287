//! One heap, with a ledger of what its callers hold that owes nothing to the core's own counts.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use super::client::Client;
use super::memory::Memory;
use super::shape::UNIT_ORDER;
use crate::core::{Error, Fit, Geometry, Layout, Placement, header};
use crate::machine;

pub const UNIT: u64 = 1 << UNIT_ORDER;

/// A block that some caller holds. Each of its `size` bytes is `stamp`.
#[derive(Clone, Copy)]
pub struct Held {
    pub size: u64,
    pub stamp: u8,
    /// The token of its owner.
    pub owner: Option<u64>,
}

pub struct World {
    pub memory: Rc<Memory>,
    pub layout: Layout,
    /// The most data that can be backed at once.
    pub room: Cell<Option<u64>>,
    /// Whether reserving counts as a system call, after which the core looks for the dead.
    pub reports_growth: Cell<bool>,
    /// Milliseconds. Only a test moves it.
    pub clock: Cell<u64>,
    /// Tokens.
    pub dead: RefCell<Vec<u64>>,
    /// Whether only its pid tells that a process is dead, as in supplied memory.
    pub judges_by_pid: Cell<bool>,
    /// Blocks that may be live although the ledger lacks them, because their caller was cut short.
    pub strays: Cell<usize>,
    ledger: RefCell<BTreeMap<u64, Held>>,
    stamps: Cell<u8>,
}

impl World {
    /// A file of zeros for `units` units. Unit 0 never holds a block.
    pub fn blank(units: u64, placement: Placement) -> Rc<Self> {
        let layout = Layout::new(Geometry::new(units * UNIT, placement).unwrap());
        Rc::new(Self {
            memory: Memory::new(layout.len, header::BYTES),
            layout,
            room: Cell::default(),
            reports_growth: Cell::default(),
            clock: Cell::default(),
            dead: RefCell::default(),
            judges_by_pid: Cell::default(),
            strays: Cell::default(),
            ledger: RefCell::default(),
            stamps: Cell::default(),
        })
    }

    /// An empty heap, and two processes without caches.
    pub fn with_two(units: u64) -> (Rc<Self>, Client, Client) {
        Self::with_two_of(units, Fit::Pow2)
    }

    pub fn with_two_of(units: u64, fit: Fit) -> (Rc<Self>, Client, Client) {
        let world = Self::blank(units, Placement::Sparse);
        let (one, other) = (Client::join_with(&world, fit), Client::join_with(&world, fit));
        one.format();
        (world, one, other)
    }

    /// Writes to data as its holder would.
    pub fn fill(&self, range: Range<u64>, byte: u8) {
        self.memory.require_backed(range.clone());
        machine::write_plain(range.clone());
        self.memory.bytes(range).iter().for_each(|cell| cell.set(byte));
    }

    fn data(&self, offset: u64, size: u64) -> Range<u64> {
        self.layout.data + offset..self.layout.data + offset + size
    }

    pub fn require_filled(&self, offset: u64, size: u64, byte: u8) {
        let bytes = self.memory.bytes(self.data(offset, size));
        assert!(
            bytes.iter().fold(0, |wrong, cell| wrong | cell.get() ^ byte) == 0,
            "the contents of block {offset} are wrong"
        );
    }

    /// Records and stamps a block that the heap has handed out.
    pub fn hold(&self, offset: u64, size: u64, owner: Option<u64>) {
        let mut ledger = self.ledger.borrow_mut();
        let end = offset + size;
        assert!(offset >= self.layout.first && offset.is_multiple_of(16), "{offset} is misplaced");
        if let Some((&other, held)) = ledger.range(..end).next_back() {
            assert!(other + held.size <= offset, "{offset} is handed out twice");
        }
        let stamp = self.stamps.get() % u8::MAX + 1;
        self.stamps.set(stamp);
        self.fill(self.data(offset, size), stamp);
        ledger.insert(offset, Held { size, stamp, owner });
    }

    /// Strikes a block off the ledger, after a last use of it.
    pub fn let_go(&self, offset: u64) -> Held {
        let held = self.ledger.borrow_mut().remove(&offset).expect("the block is held");
        self.require_filled(offset, held.size, held.stamp);
        self.fill(self.data(offset, held.size), held.stamp);
        held
    }

    /// Strikes off all but the first `size` bytes of a block.
    pub fn shorten(&self, offset: u64, size: u64) {
        self.ledger.borrow_mut().entry(offset).and_modify(|held| held.size = held.size.min(size));
    }

    /// The held blocks, by offset.
    pub fn held(&self) -> BTreeMap<u64, Held> {
        self.ledger.borrow().clone()
    }

    pub fn owner_of(&self, offset: u64) -> Option<u64> {
        self.ledger.borrow()[&offset].owner
    }

    /// Strikes off the blocks that a process owns. Its plain blocks stay valid.
    pub fn forfeit(&self, token: u64) {
        self.ledger.borrow_mut().retain(|_, held| held.owner != Some(token));
    }

    /// The verdict on a quiet heap that needs no recovery: it is sound, nothing is lost, and the
    /// live blocks are those of the ledger. Then all are freed, and every byte is handed out once.
    pub fn account(&self, client: &Client) {
        client.check();
        assert_eq!(client.core.inspect().stats().lost_bytes, 0, "bytes are lost");
        let (known, strays): (Vec<u64>, Vec<u64>) = client
            .core
            .inspect()
            .blocks()
            .map(|block| block.offset.get())
            .partition(|offset| self.ledger.borrow().contains_key(offset));
        assert!(known.iter().eq(self.ledger.borrow().keys()), "a held block is no longer live");
        assert!(strays.len() <= self.strays.take(), "nobody holds the live blocks {strays:?}");
        known.into_iter().for_each(|offset| client.free(offset));
        strays.into_iter().for_each(|offset| client.core.free(client.caller(), offset).unwrap());

        self.room.set(None);
        client.trim();
        // The largest aligned runs that make up the heap.
        let (mut start, end) = (self.layout.first, self.layout.first + self.layout.usable());
        let mut sizes = Vec::new();
        while start < end {
            sizes.push(1 << start.trailing_zeros().min((end - start).ilog2()));
            start += sizes[sizes.len() - 1];
        }
        let blocks: Vec<u64> = sizes.into_iter().map(|size| client.allocate_listed(size)).collect();
        assert_eq!(client.try_allocate(16), Err(Error::OutOfMemory), "the heap holds more than its size");
        blocks.into_iter().for_each(|offset| client.free(offset));
        client.check();
    }
}
