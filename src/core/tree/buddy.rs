//! The buddy tree: claiming and releasing aligned runs of units.
//!
//! A claim or release is one compare-and-swap on one node, so nothing is ever rolled back. A split
//! or merge spans a slot and the node below it, and goes in steps that anyone can finish:
//!
//! ```text
//! parent's slot   free     split    split   split     free      free
//! child           Closed   Closed   Open    Closing   Closing   Closed
//! ```
//!
//! A splitter therefore never holds the large block. If it stops, the next caller opens the child.

use super::backing::Backing;
use super::node::{Node, NodeWord, Phase, Rank, nodes_over, run};
use crate::core::error::Error;
use crate::core::format::{Layout, MAX_LEVELS, NodeRow, Placement, Stack, Table, Unit, clamped};
use crate::core::platform::Platform;
use crate::core::store::Store;
use crate::shape::FAN_ORDER;
use crate::sync::AtomicU32;
use crate::sync::Ordering::{AcqRel, Acquire};

/// Where a request looks for free memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Search {
    /// The stacks: constant time, but a stopped caller can hide entries.
    Index,
    /// Every node and span.
    State,
}

/// Aligned runs of units. It owns the nodes and their stacks.
pub struct Tree<P> {
    backing: Backing<P>,
    levels: [Table<NodeRow>; MAX_LEVELS],
}

impl<P: Platform> Tree<P> {
    pub fn new(store: Store<P>) -> Self {
        // SAFETY: tables of the layout, kept beside their store. The descriptors follow the empty ones.
        let levels = store.layout().nodes.map(|level| unsafe { store.table(level.bytes()) });
        Self { backing: Backing::new(store), levels }
    }

    #[inline(always)]
    pub fn backing(&self) -> &Backing<P> {
        &self.backing
    }

    #[inline(always)]
    fn store(&self) -> &Store<P> {
        self.backing.store()
    }

    #[inline(always)]
    fn layout(&self) -> &Layout {
        self.store().layout()
    }

    fn row(&self, node: Node) -> &NodeRow {
        self.levels[node.level as usize % MAX_LEVELS].row(node.index)
    }

    pub fn load_node(&self, node: Node) -> NodeWord {
        // Acquire: pairs with `swap_node`, so a parent and its child are seen in the order above.
        NodeWord(self.row(node).word.load(Acquire))
    }

    /// Updates a node, and lists it for each width of free run that it gained.
    fn swap_node(&self, node: Node, old: NodeWord, new: NodeWord) -> bool {
        // AcqRel: passes the memory of a released run, and its descriptors, to the next claimer.
        let word = &self.row(node).word;
        let swapped = word.compare_exchange(old.0, new.0, AcqRel, Acquire).is_ok();
        if swapped {
            self.offer_node(node, |width| old.runs(width) == 0 && new.runs(width) != 0);
        }
        swapped
    }

    fn offer_node(&self, node: Node, wanted: impl Fn(u32) -> bool) {
        for width in (0..FAN_ORDER).filter(|&width| wanted(width)) {
            self.node_stack(Rank::of(node.level, width)).offer(node.index + 1);
        }
    }

    fn node_link(&self, node: Node, width: u32) -> &AtomicU32 {
        clamped(&self.row(node).links, width)
    }

    /// Entries are node indices plus one.
    fn node_stack<'a>(&'a self, rank: Rank) -> Stack<'a, impl Fn(u32) -> Option<&'a AtomicU32>> {
        Stack {
            head: clamped(&self.store().header().node_stacks, rank.0),
            links: move |entry: u32| {
                let node = Node { level: rank.level(), index: entry - 1 };
                self.has_node(node).then(|| self.node_link(node, rank.width()))
            },
        }
    }

    pub fn has_node(&self, node: Node) -> bool {
        nodes_over(node.level, self.backing.below_frontier()).contains(&node.index)
    }

    /// Every node from `level` up that was ever used, lowest level first.
    pub fn nodes_from(&self, level: u32) -> impl Iterator<Item = Node> {
        (level..=self.layout().root_level).flat_map(|level| {
            nodes_over(level, self.backing.below_frontier()).map(move |index| Node { level, index })
        })
    }

    fn ranks(&self) -> impl Iterator<Item = Rank> + use<P> {
        (0..Rank::of(self.layout().root_level + 1, 0).0).map(Rank)
    }

    /// Opens the nodes along both edges of the data, with what lies outside taken for good.
    pub fn initialize(&self) -> Result<(), Error> {
        let units = &self.layout().units;
        self.backing.advance_frontier(match self.layout().geometry.placement {
            Placement::Sparse => units.start + 1,
            Placement::Packed => units.end,
        })?;
        for level in 0..=self.layout().root_level {
            for node in [units.end - 1, units.start].map(|unit| Node::over(unit, level)) {
                let (outside, across) = node.edges(units);
                if outside | across != 0 {
                    self.swap_node(node, NodeWord(0), NodeWord(0).with_slots(outside, across));
                }
            }
        }
        Ok(())
    }

    /// Takes a block of `rank` out of the smallest free block that holds it.
    pub fn claim(&self, rank: Rank, search: Search) -> Result<Unit, Error> {
        loop {
            let node = match search {
                Search::Index => self.ranks().skip(rank.0 as usize).find_map(|rank| self.listed_node(rank)),
                // Twice, because a split moves memory to a node that the first pass has left behind,
                // and counts as a release only once that node is open.
                Search::State => (0..2).flat_map(|_| self.nodes_from(rank.level())).find(|&node| {
                    let width = if node.level == rank.level() { rank.width() } else { 0 };
                    self.help_finish(node).best_fit(width).is_some()
                }),
            };
            if let Some(unit) = self.claim_below(node.ok_or(Error::OutOfMemory)?, rank)? {
                return Ok(unit);
            }
        }
    }

    /// A node with a free run of `rank`. It stays on the stack, so others find it meanwhile.
    fn listed_node(&self, rank: Rank) -> Option<Node> {
        let stack = self.node_stack(rank);
        let has_run = |node: Node| self.has_node(node) && self.load_node(node).runs(rank.width()) != 0;
        loop {
            let head = stack.peek();
            let node = Node { level: rank.level(), index: head.top()? - 1 };
            if has_run(node) {
                return Some(node);
            }
            if stack.pop_at(head).is_some() && has_run(node) {
                stack.offer(node.index + 1);
            }
        }
    }

    /// Splits down from `node` and claims. `None` if others took the room first.
    fn claim_below(&self, mut node: Node, rank: Rank) -> Result<Option<Unit>, Error> {
        loop {
            let word = self.help_finish(node);
            let arrived = node.level == rank.level();
            let Some(slot) = word.best_fit(if arrived { rank.width() } else { 0 }) else {
                return Ok(None);
            };
            if !arrived {
                if self.split(node, word, slot)? {
                    node = node.child(slot);
                }
            } else if let Some(unit) = self.take_run(node, word, slot, rank.width())? {
                return Ok(Some(unit));
            }
        }
    }

    fn take_run(&self, node: Node, word: NodeWord, slot: u32, width: u32) -> Result<Option<Unit>, Error> {
        let start = node.units_of(slot).start;
        if start < self.layout().units.start
            || node.units_of(slot + (1 << width) - 1).end > self.layout().units.end
        {
            return Err(Error::Damaged);
        }
        let new = word.with_slots(word.taken() | run(slot, width), word.split());
        Ok(self.swap_node(node, word, new).then_some(Unit(start)))
    }

    /// Marks a free slot as split. False if `node` has changed since `word`.
    fn split(&self, node: Node, word: NodeWord, slot: u32) -> Result<bool, Error> {
        let child = node.child(slot);
        let start = node.units_of(slot).start;
        if !self.layout().units.contains(&start) {
            return Err(Error::Damaged);
        }
        self.backing.advance_frontier(start + 1)?;
        // While `word` stands, a closed child stays closed, and no other phase can last.
        if self.help_finish(child).phase() != Phase::Closed {
            return if self.load_node(node) == word { Err(Error::Damaged) } else { Ok(false) };
        }
        Ok(self.swap_node(node, word, word.with_slots(word.taken(), word.split() | 1 << slot)))
    }

    /// Finishes a split into `node` or a merge out of it, and returns the word that resulted.
    fn help_finish(&self, node: Node) -> NodeWord {
        loop {
            let word = self.load_node(node);
            if node.level == self.layout().root_level || matches!(word.phase(), Phase::Open | Phase::Invalid)
            {
                return word;
            }
            let parent = node.parent();
            let above = self.load_node(parent);
            match (word.phase(), above.split() & node.bit() != 0) {
                (Phase::Closed, false) => return word,
                (Phase::Closed, true) => {
                    if self.swap_node(node, word, word.with_phase(Phase::Open)) {
                        self.store().note_release();
                    }
                }
                (_, false) => _ = self.swap_node(node, word, word.with_phase(Phase::Closed)),
                // The second look proves that this split is the one being undone, not a later one.
                (_, true) if self.load_node(node) == word => {
                    self.free_slots(parent, above, node.bit());
                }
                (_, true) => {}
            }
        }
    }

    /// Frees `slots` and merges upwards. False if `node` has changed since `word`.
    pub fn free_slots(&self, node: Node, word: NodeWord, slots: u8) -> bool {
        let new = word.with_slots(word.taken() & !slots, word.split() & !slots);
        let freed = self.swap_node(node, word, new);
        if freed {
            self.merge(node, new);
            self.store().note_release();
        }
        freed
    }

    /// Hands an empty node back to its parent. The recursion ends at the root.
    fn merge(&self, node: Node, word: NodeWord) {
        if word.is_empty()
            && node.level < self.layout().root_level
            && self.swap_node(node, word, word.with_phase(Phase::Closing))
        {
            self.help_finish(node);
        }
    }

    /// Gives back a block that `claim` or `claim_at` returned.
    pub fn release(&self, unit: Unit, rank: Rank) {
        let node = Node::over(unit.0, rank.level());
        let slots = run(node.slot_of(unit.0), rank.width());
        loop {
            let word = self.load_node(node);
            // The slots are not taken only in a damaged heap.
            if word.taken() & slots != slots || self.free_slots(node, word, slots) {
                return;
            }
        }
    }

    /// Claims the largest free block of at most `most` that starts at `unit`. If `unit` is not
    /// free, the error is the next unit that may be.
    pub fn claim_at(&self, unit: Unit, most: Rank) -> Result<Rank, Unit> {
        let most = most.0.min(unit.0.trailing_zeros());
        let mut node = Node::over(unit.0, self.layout().root_level);
        loop {
            let word = self.help_finish(node);
            let slot = node.slot_of(unit.0);
            let next = Unit(node.units_of(slot).end);
            if word.split() & 1 << slot != 0 && node.level > 0 {
                node = node.child(slot);
            } else if word.free() & 1 << slot == 0 {
                // A node that merged on the way down is simply passed over.
                return Err(next);
            } else if Rank::of(node.level, 0).0 > most {
                self.split(node, word, slot).map_err(|_| next)?;
            } else {
                let fits = |&width: &u32| {
                    Rank::of(node.level, width).0 <= most && !word.free() & run(slot, width) == 0
                };
                let width = (0..FAN_ORDER).rev().find(fits).unwrap_or(0);
                if self.take_run(node, word, slot, width).map_err(|_| next)?.is_some() {
                    return Ok(Rank::of(node.level, width));
                }
            }
        }
    }

    /// Finishes every split and merge that was left half done, and lists every node with room.
    pub fn coalesce(&self) {
        for node in self.nodes_from(0) {
            self.merge(node, self.help_finish(node));
            let word = self.load_node(node);
            self.offer_node(node, |width| word.runs(width) != 0);
        }
    }

    /// Visits the stack links of every node.
    pub fn for_each_link(&self, visit: impl Fn(&AtomicU32)) {
        for node in self.nodes_from(0) {
            (0..FAN_ORDER).for_each(|width| visit(self.node_link(node, width)));
        }
    }

    /// Unlists every node.
    pub fn clear_stacks(&self) {
        self.ranks().for_each(|rank| self.node_stack(rank).clear());
    }

    /// Whether the stacks pass `Stack::is_intact`.
    pub fn stacks_are_intact(&self) -> bool {
        self.ranks()
            .all(|rank| self.node_stack(rank).is_intact(2 * (self.backing.below_frontier().len() as u32 + 1)))
    }
}
