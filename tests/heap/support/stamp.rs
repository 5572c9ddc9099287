//! Blocks filled with a pattern of their own, so that a block given out twice does not go unseen.

use shm_alloc::{Error, Heap, Offset};
use test_support::Rng;

/// A live block of which this value is the only user.
#[derive(Debug)]
pub struct Stamped {
    pub offset: Offset,
    pub size: usize,
    pub tag: u64,
}

impl Stamped {
    pub fn allocate(heap: &Heap, size: usize, tag: u64) -> Result<Self, Error> {
        Ok(Self::stamp(heap, heap.allocate(size)?, size, tag))
    }

    /// Takes over a block that must hold `size` zeros.
    #[track_caller]
    pub fn stamp_zeroed(heap: &Heap, offset: Offset, size: usize, tag: u64) -> Self {
        Self { offset, size, tag: 0 }.verify(heap);
        Self::stamp(heap, offset, size, tag)
    }

    /// Takes over a block and repeats `tag` all through its first `size` bytes.
    pub fn stamp(heap: &Heap, offset: Offset, size: usize, tag: u64) -> Self {
        // SAFETY: the caller hands over a live block of this size.
        let bytes = unsafe { std::slice::from_raw_parts_mut(heap.pointer(offset), size) };
        let mut done = size.min(8);
        bytes[..done].copy_from_slice(&tag.to_le_bytes()[..done]);
        while done < size {
            bytes.copy_within(..done.min(size - done), done);
            done *= 2;
        }
        Self { offset, size, tag }
    }

    #[track_caller]
    pub fn verify(&self, heap: &Heap) {
        // SAFETY: the block is live and has this size.
        let bytes = unsafe { std::slice::from_raw_parts(heap.pointer(self.offset), self.size) };
        let head = self.size.min(8);
        let intact =
            bytes[..head] == self.tag.to_le_bytes()[..head] && bytes[head..] == bytes[..self.size - head];
        assert!(intact, "{self:?} does not hold its pattern");
    }

    #[track_caller]
    pub fn free(self, heap: &Heap) {
        self.verify(heap);
        // SAFETY: its only user ends here.
        unsafe { heap.free(self.offset) }.unwrap();
    }
}

/// A worker that keeps replacing stamped blocks of mixed sizes. A step uses no private memory.
pub struct Churn<'heap> {
    heap: &'heap Heap,
    rng: Rng,
    largest: usize,
    slots: [Option<Stamped>; 32],
}

impl<'heap> Churn<'heap> {
    pub fn new(heap: &'heap Heap, seed: u64, largest: usize) -> Self {
        Self { heap, rng: Rng::with_seed(seed), largest, slots: Default::default() }
    }

    pub fn run(&mut self, steps: usize) -> &mut Self {
        for _ in 0..steps {
            let (heap, tag) = (self.heap, self.rng.u64(1..));
            let order = self.rng.u32(3..=self.largest.ilog2());
            let size = self.rng.usize(1..=1 << order);
            let slot = &mut self.slots[self.rng.usize(..32)];
            if let Some(old) = slot.take() {
                old.free(heap);
            }
            *slot = Some(match self.rng.u8(..4) {
                0 => Stamped::stamp_zeroed(heap, heap.allocate_zeroed(size).unwrap(), size, tag),
                _ => Stamped::allocate(heap, size, tag).unwrap(),
            });
        }
        self
    }

    pub fn run_until(&mut self, mut stop: impl FnMut() -> bool) -> &mut Self {
        while !stop() {
            self.run(50);
        }
        self
    }

    pub fn finish(&mut self) {
        self.slots.iter_mut().filter_map(Option::take).for_each(|block| block.free(self.heap));
    }
}
