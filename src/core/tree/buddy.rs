//! The buddy tree: which units are free.
//!
//! Taking or freeing an aligned block is one compare-and-swap on one node. Any other range is a few
//! such blocks, taken from the lowest up. A split or merge spans a slot and the node below it, and
//! goes in steps that anyone can finish:
//!
//! ```text
//! parent's slot   free     split    split   split     free      free
//! child           Closed   Closed   Open    Closing   Closing   Closed
//! ```
//!
//! A splitter therefore never holds the large block. To free part of a taken slot, its holder marks
//! it split as well; the child then opens with all slots taken, and the parent's stops being taken.

use std::ops::Range;

use super::backing::Backing;
use super::node::{ALL, FAN, Node, NodeWord, Phase, mask, nodes_over};
use crate::core::error::Error;
use crate::core::format::{Layout, MAX_LEVELS, NodeRow, Table};
use crate::core::platform::Platform;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

/// Owns the nodes.
pub struct Buddies<P> {
    backing: Backing<P>,
    levels: [Table<NodeRow>; MAX_LEVELS],
}

impl<P: Platform> Buddies<P> {
    pub fn new(backing: Backing<P>) -> Self {
        let store = backing.store();
        // SAFETY: tables of the layout, kept beside their store. The descriptors follow the empty ones.
        let levels = store.layout().nodes.map(|level| unsafe { store.table(level.bytes()) });
        Self { backing, levels }
    }

    #[inline(always)]
    pub fn backing(&self) -> &Backing<P> {
        &self.backing
    }

    #[inline(always)]
    fn layout(&self) -> &Layout {
        self.backing.store().layout()
    }

    #[inline]
    fn row(&self, node: Node) -> &NodeRow {
        self.levels[node.level as usize % MAX_LEVELS].row(node.index)
    }

    #[inline]
    pub fn root(&self) -> Node {
        Node { level: self.layout().root_level, index: 0 }
    }

    #[inline]
    pub fn load(&self, node: Node) -> NodeWord {
        // Acquire: pairs with `swap`, so a parent and its child are seen in the order above.
        NodeWord(self.row(node).word.load(Acquire))
    }

    fn swap(&self, node: Node, old: NodeWord, new: NodeWord) -> bool {
        // Release: passes the memory of freed units, and their descriptors, to the next taker's `load`.
        self.row(node).word.compare_exchange(old.0, new.0, Release, Relaxed).is_ok()
    }

    #[inline]
    pub fn has_node(&self, node: Node) -> bool {
        let reached = self.backing.below_frontier();
        !reached.is_empty()
            && (nodes_over(node.level, reached).contains(&node.index)
                || nodes_over(node.level, self.backing.far_edge()).contains(&node.index))
    }

    /// Every node that was ever used, lowest level first.
    pub fn nodes(&self) -> impl Iterator<Item = Node> {
        (0..=self.layout().root_level).flat_map(|level| {
            nodes_over(level, self.backing.below_frontier()).map(move |index| Node { level, index })
        })
    }

    /// The node below a split slot. Only damage splits a slot that has none.
    #[inline]
    pub fn below(&self, node: Node, slot: u32) -> Option<Node> {
        (node.level > 0).then(|| node.child(slot)).filter(|&child| self.has_node(child))
    }

    /// Opens the nodes along both edges of the data, with what lies outside taken for good.
    pub(super) fn initialize(&self) {
        let units = &self.layout().units;
        for level in 0..=self.layout().root_level {
            for node in [units.end - 1, units.start].map(|unit| Node::over(unit, level)) {
                let (outside, across) = node.edges(units);
                if outside | across != 0 {
                    self.swap(node, NodeWord(0), NodeWord(0).with_slots(outside, across));
                }
            }
        }
    }

    /// Takes `units`, from the lowest up to the first that is not free. `units` keeps the rest.
    pub(super) fn take(&self, units: &mut Range<u32>) -> Result<(), Error> {
        let mut node = self.root();
        while units.start < units.end {
            let word = self.resolve(node);
            let slots = node.slots_within(units);
            let (slot, bit) = (slots.start, 1 << slots.start);
            if word.phase() != Phase::Open {
                if node == self.root() || word.phase() == Phase::Invalid {
                    return Err(Error::Damaged);
                }
                // It has merged since the look at its parent.
                node = self.root();
            } else if word.taken() & bit != 0 {
                break;
            } else if word.split() & bit != 0 {
                node = self.below(node, slot).ok_or(Error::Damaged)?;
            } else if slots.is_empty() {
                self.split(node, word, slot)?;
            } else {
                let end = slots.end.min(slot + (word.free() >> slot).trailing_ones());
                if self.swap(node, word, word.with_slots(word.taken() | mask(slot..end), word.split())) {
                    units.start = node.units_of(end - 1).end;
                    node = self.root();
                }
            }
        }
        Ok(())
    }

    /// Marks a slot as split, unless `node` has changed since `word`.
    fn split(&self, node: Node, word: NodeWord, slot: u32) -> Result<(), Error> {
        let start = node.units_of(slot).start;
        if !self.layout().units.contains(&start) {
            return Err(Error::Damaged);
        }
        self.backing.advance_frontier(start + 1)?;
        // While `word` stands, a closed child stays closed, and no other phase can last.
        if self.resolve(node.child(slot)).phase() != Phase::Closed {
            return if self.load(node) == word { Err(Error::Damaged) } else { Ok(()) };
        }
        self.swap(node, word, word.with_slots(word.taken(), word.split() | 1 << slot));
        Ok(())
    }

    /// Finishes a split into `node` or a merge out of it, and returns the word that resulted.
    #[inline]
    fn resolve(&self, node: Node) -> NodeWord {
        let word = self.load(node);
        if word.phase() == Phase::Open { word } else { self.finish_step(node) }
    }

    fn finish_step(&self, node: Node) -> NodeWord {
        loop {
            let word = self.load(node);
            if node == self.root() || matches!(word.phase(), Phase::Open | Phase::Invalid) {
                return word;
            }
            let parent = node.parent();
            let above = self.load(parent);
            match (word.phase(), above.split() & node.bit() != 0) {
                (Phase::Closed, false) => return word,
                (Phase::Closed, true) => {
                    let taken = if above.taken() & node.bit() != 0 { ALL } else { 0 };
                    self.swap(node, word, word.with_slots(taken, 0));
                }
                (_, false) => _ = self.swap(node, word, word.with_phase(Phase::Closed)),
                // The second look proves that this split is the one being undone, not a later one.
                (_, true) if self.load(node) == word => _ = self.free_slots(parent, above, node.bit()),
                (_, true) => {}
            }
        }
    }

    /// Frees `slots` and merges upwards. False if `node` has changed since `word`.
    fn free_slots(&self, node: Node, word: NodeWord, slots: u8) -> bool {
        let new = word.with_slots(word.taken() & !slots, word.split() & !slots);
        let freed = self.swap(node, word, new);
        if freed {
            self.merge(node, new);
        }
        freed
    }

    /// Hands an empty node back to its parent. The recursion ends at the root.
    fn merge(&self, node: Node, word: NodeWord) {
        if word.is_empty() && node != self.root() && self.swap(node, word, word.with_phase(Phase::Closing)) {
            self.finish_step(node);
        }
    }

    /// Frees units that the caller holds. If they begin or end inside a block that was taken whole,
    /// the frontier is past that point. In a damaged heap it may free fewer.
    pub(super) fn free(&self, mut units: Range<u32>) {
        let mut node = self.root();
        while units.start < units.end {
            let word = self.load(node);
            let slots = node.slots_within(&units);
            let (slot, bit) = (slots.start, 1 << slots.start);
            if word.split() & bit != 0 {
                let Some(child) = self.below(node, slot) else { return };
                if word.taken() & bit == 0 {
                    node = child;
                } else if !self.finish_cut(node, word, slot) {
                    return;
                }
            } else if word.taken() & bit == 0 {
                return;
            } else if slots.is_empty() {
                if self.split(node, word, slot).is_err() {
                    return;
                }
            } else {
                let end = slots.end.min(slot + ((word.taken() & !word.split()) >> slot).trailing_ones());
                if self.free_slots(node, word, mask(slot..end)) {
                    units.start = node.units_of(end - 1).end;
                    node = self.root();
                }
            }
        }
    }

    /// Moves the taking of a slot that is both taken and split to the node below. False for damage.
    fn finish_cut(&self, node: Node, word: NodeWord, slot: u32) -> bool {
        if self.resolve(node.child(slot)).phase() == Phase::Open {
            self.swap(node, word, word.with_slots(word.taken() & !(1 << slot), word.split()));
        }
        self.load(node) != word
    }

    /// Advances a node's tag, unless it has changed since `word`.
    pub(super) fn touch(&self, node: Node, word: NodeWord) -> bool {
        self.swap(node, word, word.with_slots(word.taken(), word.split()))
    }

    /// Finishes every split and merge that was left half done.
    pub(super) fn coalesce(&self) {
        for node in self.nodes() {
            let word = self.resolve(node);
            let cut = |slot: &u32| word.taken() & word.split() & 1 << slot != 0;
            for slot in (0..FAN).filter(cut).filter(|&slot| self.below(node, slot).is_some()) {
                self.finish_cut(node, word, slot);
            }
            self.merge(node, word);
        }
    }
}
