//! Verifying a heap's invariants by reading alone.
//!
//! Each invariant here holds at every instant, a kill notwithstanding; lost memory is not damage.
//! But a check reads many words at different instants. So a fault counts only if it shows again
//! and again while the tagged word that governs it stands still.
//!
//! Every load here is Acquire, which keeps it before the next look at the governing word.

use std::fmt;

use super::Inspector;
use crate::core::cache::{Access, ThreadCache};
use crate::core::format::{UNIT_PAGES, Unit, block_index, blocks_per_unit};
use crate::core::platform::Platform;
use crate::core::spans::{OWNED, UnitHeader, WORD_BLOCKS, bitmap_shape};
use crate::core::tree::{FAN, Node, Phase, Side, rank_of, run};
use crate::offset::Offset;
use crate::shape::{PAGE_ORDER, UNIT_ORDER};
use crate::sync::Ordering::Acquire;

/// A cache's fast path advances no tag, so only repetition tells its races from damage.
const SIGHTINGS: u32 = 256;

/// The first fault that a check found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damage {
    what: &'static str,
    offset: Option<u64>,
}

impl Damage {
    /// A fault at `offset`, or in the heap as a whole.
    pub(crate) fn new(what: &'static str, offset: Option<u64>) -> Self {
        Self { what, offset }
    }

    /// The offset of the block or area concerned, if there is one.
    pub fn offset(&self) -> Option<Offset> {
        self.offset.map(Offset::new)
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.what)?;
        self.offset.map_or(Ok(()), |offset| write!(f, " at offset {offset:#x}"))
    }
}

impl std::error::Error for Damage {}

type Verdict = Result<(), Damage>;

fn require(holds: bool, what: &'static str, offset: impl Into<Option<u64>>) -> Verdict {
    if holds { Ok(()) } else { Err(Damage::new(what, offset.into())) }
}

/// The fault that `look` finds, if it finds the same one every time and `witness` never changes.
fn confirmed<W: Copy + PartialEq>(witness: impl Fn() -> W, look: impl Fn(W) -> Verdict) -> Verdict {
    let word = witness();
    let verdict = look(word);
    match verdict.is_err() && (0..SIGHTINGS).all(|_| look(word) == verdict && witness() == word) {
        true => verdict,
        false => Ok(()),
    }
}

impl<P: Platform> Inspector<'_, P> {
    /// The part of a check that opening a heap needs: the bounds that the other paths rely on.
    pub fn check_header(&self) -> Verdict {
        let header = self.store.header();
        let frontier = header.frontier.load(Acquire);
        require(
            frontier <= self.store.layout().usable() && frontier.is_multiple_of(1 << UNIT_ORDER),
            "the frontier is out of range",
            None,
        )?;
        require(
            header.processes.load(Acquire) <= self.store.layout().process_count.into(),
            "the process count is out of range",
            None,
        )?;
        require(
            header.caches.load(Acquire) <= self.store.layout().cache_count.into(),
            "the thread cache count is out of range",
            None,
        )
    }

    /// `progress` gets the units done and in all.
    pub fn check(&self, mut progress: impl FnMut(u64, u64)) -> Verdict {
        let _reading = self.store.platform().begin_reading();
        self.check_header()?;
        let reached = self.backing.below_frontier();
        require(!reached.is_empty(), "the frontier is out of range", None)?;
        for node in self.tree.nodes_from(0) {
            self.check_node(node)?;
        }
        for unit in reached.clone().map(Unit) {
            confirmed(|| self.spans.load_header(unit), |header| self.check_unit(unit, header))?;
            progress((unit.0 + 1 - reached.start).into(), reached.len() as u64);
        }
        require(
            self.tree.stacks_are_intact() && self.spans.stacks_are_intact(),
            "a free stack is broken or circular",
            None,
        )?;
        self.check_holds()?;
        self.check_caches()
    }

    fn check_node(&self, node: Node) -> Verdict {
        let at = Unit(node.units_of(0).start).offset();
        let is_root = node.level == self.store.layout().root_level;
        confirmed(
            || self.tree.load_node(node),
            |word| {
                let (outside, across) = node.edges(&self.store.layout().units);
                let (taken, split) = (word.taken(), word.split());
                if word.phase() != Phase::Open {
                    let unused = word.phase() != Phase::Invalid && taken | split | outside | across == 0;
                    return require(unused && !is_root, "a tree node is closed but in use", at);
                }
                require(
                    taken & split == 0 && (node.level > 0 || split == 0),
                    "a tree node is malformed",
                    at,
                )?;
                require(
                    taken & outside == outside && split & across == across,
                    "a tree node reaches outside the heap",
                    at,
                )?;
                let mut children = (0..FAN).filter(|slot| split & 1 << slot != 0);
                require(
                    children.all(|slot| self.tree.has_node(node.child(slot))),
                    "a tree node is split past the frontier",
                    at,
                )?;
                let attached = is_root || self.tree.load_node(node.parent()).split() & node.bit() != 0;
                require(attached, "a tree node is in use but its parent is not split", at)
            },
        )
    }

    fn check_unit(&self, unit: Unit, header: UnitHeader) -> Verdict {
        let (at, order) = (unit.offset(), header.order());
        let backed = |unit: Unit| self.backing.record(unit).backed;
        let record = self.backing.record(unit);
        let known = record.backed.max(record.dirty) <= UNIT_PAGES && record.sides < 8;
        require(known, "a unit's record of its backing is malformed", at)?;
        require(
            order == 0 || self.spans.can_start(unit, order),
            "a block has an impossible size or alignment",
            at,
        )?;
        self.check_marks(unit, order)?;
        if order == 0 {
            return require(header.count() == 0, "a free unit counts blocks", at);
        }

        let rank = rank_of(order);
        let node = Node::over(unit.0, rank.level());
        let (word, slots) = (self.tree.load_node(node), run(node.slot_of(unit.0), rank.width()));
        require(
            word.phase() == Phase::Open && word.taken() & slots == slots,
            "a block is in use but free in the tree",
            at,
        )?;
        // Blocks in other nodes are kept apart by the tree itself.
        let mut inner =
            (1..1 << rank.width()).map(|slot| Unit(node.units_of(node.slot_of(unit.0) + slot).start));
        let reached = self.backing.below_frontier();
        require(
            inner.all(|unit| !reached.contains(&unit.0) || self.spans.load_header(unit).order() == 0),
            "two blocks overlap",
            at,
        )?;

        let pages = if header.is_span() { UNIT_PAGES } else { self.backing.usable_pages(unit) };
        require(
            pages > 0 && u64::from(pages) << PAGE_ORDER <= 1 << order.max(UNIT_ORDER),
            "a block's length is out of range",
            at,
        )?;
        let has_pages = |step: u32| {
            let unit = Unit(unit.0 + step);
            reached.contains(&unit.0) && backed(unit) >= (pages - step * UNIT_PAGES).min(UNIT_PAGES)
        };
        require((0..pages.div_ceil(UNIT_PAGES)).all(has_pages), "a block is in use but not backed", at)?;

        match header.is_span() {
            true => self.check_bitmap(unit, header)?,
            false => require(header.count() == 0, "a large block counts blocks", at)?,
        }
        for live in self.spans.live_in(unit, order) {
            let answered = !live.owned
                || self.owners.owner(live).is_some_and(|owner| self.processes.identity(owner).is_some());
            require(answered, "an owned block has no owner", live.offset)?;
            require(!self.is_in_bitmap(live.offset, order), "a block is both live and free", live.offset)?;
        }
        Ok(())
    }

    /// In all of a unit's mark tables, only the starts of its own blocks are marked.
    fn check_marks(&self, unit: Unit, order: u32) -> Verdict {
        let tables = [self.store.layout().coarse.order, self.store.layout().fine.order];
        for table in tables
            .into_iter()
            .filter(|&finest| self.backing.has_side(unit, Side::of(finest)))
            .chain([UNIT_ORDER])
        {
            let serves = order != 0
                && table
                    == if order < UNIT_ORDER {
                        self.store.layout().span_tables(order).order
                    } else {
                        UNIT_ORDER
                    };
            for offset in unit.blocks(table) {
                let mark = self.spans.marks().mark(offset, table).load(Acquire);
                let fits = serves && offset.trailing_zeros() >= order && u32::from(mark & !OWNED) == order;
                require(mark == 0 || fits, "a mark does not match any block", offset)?;
            }
        }
        Ok(())
    }

    fn check_bitmap(&self, unit: Unit, header: UnitHeader) -> Verdict {
        let (at, order) = (unit.offset(), header.order());
        require(self.backing.has_side(unit, Side::of(order)), "a span's tables are not backed", at)?;
        let (words, all) = bitmap_shape(order);
        let mut free = 0;
        for word in (0..words).map(|word| self.spans.free_bits(unit, order, word)) {
            require(word & !all == 0, "a span's bitmap reaches past its last block", at)?;
            free += word.count_ones();
        }
        require(
            header.count() <= free.min(blocks_per_unit(order)),
            "a span counts more free blocks than it has",
            at,
        )
    }

    fn is_in_bitmap(&self, offset: u64, order: u32) -> bool {
        let index = block_index(offset, order);
        order < UNIT_ORDER
            && self.spans.free_bits(Unit::of(offset), order, index / WORD_BLOCKS) & 1 << (index % WORD_BLOCKS)
                != 0
    }

    /// Whatever is held is held by a process with a record, so that its death releases it.
    fn check_holds(&self) -> Verdict {
        let known = |id: u64| {
            id == 0
                || self
                    .processes
                    .process(id)
                    .is_some_and(|process| self.processes.identity(process).is_some())
        };
        confirmed(
            || self.store.header().auditor.load(Acquire),
            |id| require(known(id), "the auditor is unknown", None),
        )?;
        self.caches.all().try_for_each(|cache| {
            confirmed(
                || (cache.load_state(), cache.user_id()),
                |(state, user)| {
                    let empty = state.access() == Access::Empty;
                    require(
                        known(user.into()) && (user != 0 || empty),
                        "a thread cache's process is unknown",
                        None,
                    )?;
                    require(
                        state.is_well_formed() && known(state.holder().into()),
                        "a thread cache's state is malformed",
                        None,
                    )?;
                    require(
                        !empty || self.caches.bin_lengths(cache).all(|(_, len, _)| len == 0),
                        "an empty thread cache holds blocks",
                        None,
                    )
                },
            )
        })
    }

    fn check_caches(&self) -> Verdict {
        /// Where a block is cached.
        #[derive(Clone, Copy)]
        struct Slot {
            cache: ThreadCache,
            order: u32,
            index: u32,
        }
        let cached = |slot: Slot| self.caches.peek(slot.cache, slot.order, slot.index);
        let mut seen = Vec::new();
        for cache in self.caches.all() {
            for (order, len, is_sound) in self.caches.bin_lengths(cache) {
                require(is_sound, "the top of a thread cache's bin is out of range", None)?;
                for slot in (0..len).map(|index| Slot { cache, order, index }) {
                    confirmed(
                        || cached(slot),
                        |offset| offset.map_or(Ok(()), |offset| self.check_cached(offset, order)),
                    )?;
                    seen.extend(cached(slot).map(|offset| (offset, slot)));
                }
            }
        }
        seen.sort_unstable_by_key(|&(offset, _)| offset);
        seen.windows(2).filter(|pair| pair[0].0 == pair[1].0).try_for_each(|pair| {
            let both = || (cached(pair[0].1), cached(pair[1].1));
            confirmed(both, |(one, other)| {
                require(one.is_none() || one != other, "a block is cached twice", one)
            })
        })
    }

    fn check_cached(&self, offset: u64, order: u32) -> Verdict {
        let unit = Unit::of(offset);
        let exists = offset >> UNIT_ORDER == unit.0.into()
            && self.backing.below_frontier().contains(&unit.0)
            && offset.trailing_zeros() >= order
            && self.spans.load_header(unit).order() == order;
        require(exists, "a thread cache holds a block that does not exist", offset)?;
        require(self.spans.marks().live(offset, order).is_none(), "a block is both live and cached", offset)?;
        require(!self.is_in_bitmap(offset, order), "a block is both cached and free", offset)
    }
}
