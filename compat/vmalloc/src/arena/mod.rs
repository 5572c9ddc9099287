//! Blocks of any size in segments of any size: what every method is built on.
//!
//! Blocks lie end to end, each behind a sealed header, and a free one merges with its free
//! neighbours at once. `bins` finds a free block, and `segments` the segment of an address. All the
//! state is in the arena and its segments, so it can be persistent or shared at a fixed address.

mod bins;
mod block;
mod growth;
mod segments;
mod supply;

pub use block::{BUSY, Block, PARKED};
pub use segments::OVERHEAD;
pub use supply::Supply;

use crate::abi::{ALIGN, Failure};
use bins::{Bins, GLANCE, LARGEST};
use block::{HEADER, SMALLEST, span_for};
use segments::{Link, Segment};

/// Empty system segments are kept up to this number, so that a loop over a large buffer does not
/// fault it in every time.
const SPARES: usize = 4;

#[repr(C)]
pub struct Arena {
    secret: usize,
    root: Link,
    /// The segment that was found last.
    recent: Link,
    /// The start of the segment that holds the arena itself, or 0.
    home: usize,
    /// The start of the segment that was obtained last.
    newest: usize,
    /// The starts of empty segments that are kept for reuse, newest first.
    spares: [usize; SPARES],
    extent: usize,
    bins: Bins,
}

impl Arena {
    /// `secret` differs from that of any arena whose headers may be left in this one's memory.
    pub const fn new(secret: usize) -> Self {
        let spares = [0; SPARES];
        Self {
            secret,
            root: Link::new(None),
            recent: Link::new(None),
            home: 0,
            newest: 0,
            spares,
            extent: 0,
            bins: Bins::EMPTY,
        }
    }

    pub fn extent(&self) -> usize {
        self.extent
    }

    fn segment(&self, address: usize) -> Option<Segment> {
        let recent = self.recent.get().filter(|it| address.wrapping_sub(it.start) < it.len.get());
        recent.or_else(|| segments::find(&self.root, address, 1).inspect(|&it| self.recent.set(Some(it))))
    }

    fn all_segments(&self) -> impl Iterator<Item = Segment> {
        std::iter::successors(segments::above(&self.root, 0), |last| segments::above(&self.root, last.start))
    }

    /// The start and length of each segment.
    pub fn segments(&self) -> impl Iterator<Item = (usize, usize)> {
        self.all_segments().map(|segment| (segment.start, segment.len.get()))
    }

    pub fn segment_of(&self, address: usize) -> Option<(usize, usize)> {
        self.segment(address).map(|segment| (segment.start, segment.len.get()))
    }

    /// Whether `len` bytes at an aligned `address` lie among the blocks of one segment.
    pub fn covers(&self, address: usize, len: usize) -> bool {
        address.is_multiple_of(ALIGN)
            && self.segment(address).is_some_and(|it| it.first().0 <= address && address + len <= it.end().0)
    }

    /// The block in this `state` whose data starts at `data`, which may be any address.
    pub fn block(&self, data: usize, state: usize) -> Option<Block> {
        let block = Block(data.wrapping_sub(HEADER));
        let is_header = self.covers(block.0, SMALLEST) && block.is_sealed(self.secret);
        // A segment that has shrunk or moved may still contain a former end, whose span is 0.
        (is_header && block.state() == state && block.span() != 0).then_some(block)
    }

    /// The blocks of a segment, up to the first damaged header.
    fn walk(&self, segment: Segment) -> impl Iterator<Item = Block> + use<> {
        let (secret, end) = (self.secret, segment.end());
        let sound = move |block: Block| (block.0 < end.0 && block.is_sealed(secret)).then_some(block);
        std::iter::successors(sound(segment.first()), move |block| sound(block.after()))
            .take_while(|block| block.span() != 0)
    }

    pub fn blocks(&self) -> impl Iterator<Item = Block> {
        self.all_segments().flat_map(|segment| self.walk(segment))
    }

    /// The busy block that `address` lies in.
    pub fn block_around(&self, address: usize) -> Option<Block> {
        self.walk(self.segment(address)?).find(|it| address < it.after().0).filter(|it| it.state() == BUSY)
    }

    /// For each segment with a damaged header: the last sound block, and the damaged one's data.
    pub fn damage(&self) -> impl Iterator<Item = (Option<Block>, usize)> {
        self.all_segments().filter_map(|segment| {
            let last = self.walk(segment).last();
            let stop = last.map_or(segment.first(), Block::after);
            (stop != segment.end() || !stop.is_sealed(self.secret)).then_some((last, stop.data()))
        })
    }

    fn is_free(&self, block: Block) -> bool {
        block.state() == 0 && block.is_sealed(self.secret)
    }

    fn put_free(&mut self, block: Block, span: usize) {
        block.make_free(span, self.secret);
        block.after().follow(span);
        self.bins.insert(block);
    }

    /// Makes a busy block of `size` at the start of `room` bytes, and frees the rest.
    fn occupy(&mut self, block: Block, room: usize, size: usize) {
        let span = span_for(size);
        if room - span >= SMALLEST {
            self.put_free(Block(block.0 + span), room - span);
            block.make_busy(span, size, self.secret);
        } else {
            block.make_busy(room, size, self.secret);
            block.after().follow(0);
        }
    }

    /// The span of `block` and of the free block after it, if there is one.
    fn room(&self, block: Block) -> usize {
        block.span() + if self.is_free(block.after()) { block.after().span() } else { 0 }
    }

    /// Runs `rewrite` on the `room` of a block, with its free neighbour out of the way.
    fn absorb(&mut self, block: Block, rewrite: impl FnOnce(&mut Self, usize)) {
        let (room, after) = (self.room(block), block.after());
        if room > block.span() {
            self.bins.remove(after);
            after.unseal();
        }
        rewrite(self, room);
    }

    /// A block of `size` bytes, of which byte `lead` is at a multiple of `align`. Both of those are
    /// multiples of 16.
    pub fn allocate(
        &mut self,
        size: usize,
        align: usize,
        lead: usize,
        supply: &dyn Supply,
    ) -> Result<Block, Failure> {
        if size.saturating_add(align) > LARGEST {
            return Err(Failure::NoMemory(size));
        }
        let span = span_for(size) + if align > ALIGN { align + SMALLEST } else { 0 };
        let found = match self.bins.find(span, GLANCE, self.secret) {
            Some(found) => found,
            None => {
                let amount = self.grow(span, supply);
                // Only a request that would otherwise fail reads the whole of its class.
                let depth = if amount.is_ok() { GLANCE } else { usize::MAX };
                self.bins
                    .find(span, depth, self.secret)
                    .ok_or(Failure::NoMemory(amount.err().unwrap_or(span)))?
            }
        };
        self.bins.remove(found);
        let mut gap = 0;
        if align > ALIGN {
            gap = (found.data() + lead).next_multiple_of(align) - (found.data() + lead);
            gap += if (1..SMALLEST).contains(&gap) { align } else { 0 };
        }
        let block = if gap == 0 { found } else { Block::fresh(found.0 + gap) };
        self.occupy(block, found.span() - gap, size);
        if gap > 0 {
            self.put_free(found, gap);
        }
        Ok(block)
    }

    /// Frees a block and returns the free block that it has become part of.
    fn merge(&mut self, block: Block) -> Block {
        let first = block.free_before().filter(|&before| self.is_free(before)).unwrap_or(block);
        self.absorb(block, |arena, room| {
            if first != block {
                arena.bins.remove(first);
            }
            arena.put_free(first, block.0 - first.0 + room);
        });
        if first != block {
            block.unseal();
        }
        first
    }

    pub fn free(&mut self, block: Block, supply: &dyn Supply) {
        let data = block.data()..block.after().0;
        let merged = self.merge(block);
        self.give_back(merged, data, supply);
    }

    /// Resizes a block where it is, if its neighbour or the discipline has the room.
    pub fn resize(&mut self, block: Block, size: usize, supply: &dyn Supply) -> bool {
        if size > LARGEST {
            return false;
        }
        if span_for(size) > self.room(block) {
            self.extend_after(block, span_for(size), supply);
        }
        let (fits, old_end) = (span_for(size) <= self.room(block), block.after().0);
        if fits {
            self.absorb(block, |arena, room| arena.occupy(block, room, size));
            self.discard(block.after().0..old_end, supply);
        }
        fits
    }

    /// Grows a block over the free block after it.
    pub fn widen(&mut self, block: Block) {
        self.absorb(block, |arena, room| arena.occupy(block, room, room - HEADER));
    }

    pub fn park(&mut self, block: Block) {
        block.make_parked(self.secret);
    }

    pub fn unpark(&mut self, block: Block) {
        block.make_busy(block.span(), block.size(), self.secret);
    }

    /// Frees every block.
    pub fn clear(&mut self) {
        self.secret = self.secret.wrapping_mul(0xd6e8_feb8_6659_fd93).wrapping_add(1);
        self.bins = Bins::EMPTY;
        self.each_segment(Self::format);
    }

    /// Rebuilds the index from the headers, after a holder of the lock was killed. Whatever is not
    /// a sealed busy block becomes free.
    pub fn repair(&mut self) {
        self.bins = Bins::EMPTY;
        self.each_segment(|arena, segment| {
            let (secret, end) = (arena.secret, segment.end());
            end.make_end(secret);
            let (mut block, mut free_from) = (segment.first(), segment.first());
            loop {
                let sound = block.is_sealed(secret)
                    && (block == end || (1..=end.0 - block.0).contains(&block.span()));
                if !sound || block.state() != BUSY {
                    // A free block that was being split has headers inside, so none is skipped.
                    if block.is_sealed(secret) {
                        block.unseal();
                    }
                    block = Block(block.0 + ALIGN);
                    continue;
                }
                block.follow(0);
                if block.0 - free_from.0 >= SMALLEST {
                    arena.put_free(free_from, block.0 - free_from.0);
                }
                if block == end {
                    break;
                }
                (block, free_from) = (block.after(), block.after());
            }
        });
    }

    /// Visits the segments in a way that lets `visit` remove them.
    fn each_segment(&mut self, mut visit: impl FnMut(&mut Self, Segment)) {
        let mut start = 0;
        while let Some(segment) = segments::above(&self.root, start) {
            start = segment.start;
            visit(self, segment);
        }
    }
}
