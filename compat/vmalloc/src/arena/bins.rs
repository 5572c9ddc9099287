//! The index of free blocks: a list per size class, eight classes per power of two, and a bitmap
//! of the lists that are not empty.

use super::block::Block;
use crate::abi::ALIGN;

const CLASSES: usize = 320;
/// The largest request, which leaves a class above it.
pub const LARGEST: usize = 1 << 44;
/// How many blocks of the request's own class are compared before a larger class is used.
pub const GLANCE: usize = 8;

fn class_of(span: usize) -> usize {
    let units = span / ALIGN;
    let shift = units.ilog2().saturating_sub(3) as usize;
    (shift * 8 + (units >> shift)).min(CLASSES - 1)
}

#[repr(C)]
pub struct Bins {
    occupied: [u64; CLASSES / 64],
    heads: [usize; CLASSES],
}

impl Bins {
    pub const EMPTY: Self = Self { occupied: [0; CLASSES / 64], heads: [0; CLASSES] };

    fn set_head(&mut self, class: usize, head: usize) {
        self.heads[class] = head;
        let word = &mut self.occupied[class / 64];
        *word = *word & !(1 << (class % 64)) | u64::from(head != 0) << (class % 64);
    }

    pub fn insert(&mut self, block: Block) {
        let class = class_of(block.span());
        block.set_next(self.heads[class]);
        block.set_previous(0);
        if block.next() != 0 {
            Block(block.next()).set_previous(block.0);
        }
        self.set_head(class, block.0);
    }

    pub fn remove(&mut self, block: Block) {
        match block.previous() {
            0 => self.set_head(class_of(block.span()), block.next()),
            previous => Block(previous).set_next(block.next()),
        }
        if block.next() != 0 {
            Block(block.next()).set_previous(block.previous());
        }
    }

    /// A list, up to the first block that an overrun has hit.
    fn list(&self, class: usize, secret: usize) -> impl Iterator<Item = Block> {
        let sound = move |at: usize| Some(Block(at)).filter(|block| at != 0 && block.is_sealed(secret));
        std::iter::successors(sound(self.heads[class]), move |block| sound(block.next()))
    }

    fn class_above(&self, class: usize) -> Option<usize> {
        let from = class + 1;
        (from / 64..self.occupied.len()).find_map(|index| {
            let word = self.occupied[index] & if index == from / 64 { !0 << (from % 64) } else { !0 };
            (word != 0).then(|| index * 64 + word.trailing_zeros() as usize)
        })
    }

    /// The best fit among the first `depth` blocks of the class of `span`, or else a block of the
    /// nearest class above.
    pub fn find(&self, span: usize, depth: usize, secret: usize) -> Option<Block> {
        let class = class_of(span);
        let mut best: Option<Block> = None;
        for block in self.list(class, secret).take(depth).filter(|block| block.span() >= span) {
            if block.span() == span {
                return Some(block);
            }
            best = best.filter(|best| best.span() <= block.span()).or(Some(block));
        }
        best.or_else(|| {
            std::iter::successors(self.class_above(class), |&class| self.class_above(class))
                .find_map(|class| self.list(class, secret).next())
        })
    }
}
