//! Verifying a heap's invariants by reading alone.
//!
//! Each invariant here holds at every instant, a kill notwithstanding; lost memory is not damage.
//! But a check reads many words at different instants. So a fault counts only if it shows again
//! and again while the tagged word that governs it stands still.

use std::fmt;

use super::backing::Side;
use super::geometry::MIN_ORDER;
use super::layout::header;
use super::node::{FAN, Node, Phase, run};
use super::seat::{Access, Seat};
use super::span::{WORD_BLOCKS, bitmap_shape};
use super::stack::Stack;
use super::unit::{Header, OWNED, UNIT_PAGES, Unit, block_index, blocks_per_unit, rank_of};
use super::{Core, Platform};
use crate::offset::Offset;
use crate::shape::{PAGE_ORDER, SHARDS, UNIT_ORDER};
use crate::sync::AtomicU32;
// Every load here is Acquire, which keeps it before the next look at the governing word.
use crate::sync::Ordering::Acquire;

/// A seat's fast path advances no tag, so only repetition tells its races from damage.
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

impl<P: Platform> Core<P> {
    /// The part of a check that opening a heap needs: the bounds that the other paths rely on.
    pub fn check_header(&self) -> Verdict {
        let word = |at: u64| self.word(at).load(Acquire);
        let frontier = word(header::FRONTIER);
        require(
            frontier <= self.layout.usable() && frontier % (1 << UNIT_ORDER) == 0,
            "the frontier is out of range",
            None,
        )?;
        require(
            word(header::PROCESSES) <= self.layout.process_count.into(),
            "the process count is out of range",
            None,
        )?;
        require(word(header::SEATS) <= self.layout.seat_count.into(), "the seat count is out of range", None)
    }

    /// `progress` gets the units done and in all.
    pub fn check(&self, mut progress: impl FnMut(u64, u64)) -> Verdict {
        let _reading = self.platform.begin_reading();
        self.check_header()?;
        let reached = self.reached();
        require(!reached.is_empty(), "the frontier is out of range", None)?;
        for node in self.nodes_from(0) {
            self.check_node(node)?;
        }
        for unit in reached.clone().map(Unit) {
            confirmed(|| self.load_header(unit), |header| self.check_unit(unit, header))?;
            progress((unit.0 + 1 - reached.start).into(), reached.len() as u64);
        }
        self.check_stacks()?;
        self.check_holds()?;
        self.check_seats()
    }

    fn check_node(&self, node: Node) -> Verdict {
        let at = Unit(node.units_of(0).start).offset();
        let is_root = node.level == self.layout.root_level;
        confirmed(
            || self.load_node(node),
            |word| {
                let (outside, across) = node.fence(&self.layout.units);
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
                    children.all(|slot| self.has_node(node.child(slot))),
                    "a tree node is split past the frontier",
                    at,
                )?;
                let attached = is_root || self.load_node(node.parent()).split() & node.bit() != 0;
                require(attached, "a tree node is in use but its parent is not split", at)
            },
        )
    }

    fn check_unit(&self, unit: Unit, header: Header) -> Verdict {
        let (at, order) = (unit.offset(), header.order());
        let backed = |unit: Unit| u32::from(self.backed(unit).load(Acquire));
        let dirty = u32::from(self.dirty(unit).load(Acquire));
        let known = backed(unit).max(dirty) <= UNIT_PAGES && self.tables(unit).load(Acquire) < 8;
        require(known, "a unit's record of its backing is malformed", at)?;
        require(
            order == 0 || self.can_start(unit, order),
            "a block has an impossible size or alignment",
            at,
        )?;
        self.check_marks(unit, order)?;
        if order == 0 {
            return require(header.count() == 0, "a free unit counts blocks", at);
        }

        let rank = rank_of(order);
        let node = Node::over(unit.0, rank.level());
        let (word, slots) = (self.load_node(node), run(node.slot_of(unit.0), rank.width()));
        require(
            word.phase() == Phase::Open && word.taken() & slots == slots,
            "a block is in use but free in the tree",
            at,
        )?;
        // Blocks in other nodes are kept apart by the tree itself.
        let mut inner =
            (1..1 << rank.width()).map(|slot| Unit(node.units_of(node.slot_of(unit.0) + slot).start));
        let reached = self.reached();
        require(
            inner.all(|unit| !reached.contains(&unit.0) || self.load_header(unit).order() == 0),
            "two blocks overlap",
            at,
        )?;

        let pages = if header.is_span() { UNIT_PAGES } else { self.extent(unit).load(Acquire) };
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
        for live in unit.blocks(order).filter_map(|offset| self.live(offset, order)) {
            let answered =
                !live.owned || self.owner(live).is_some_and(|owner| self.identity(owner).is_some());
            require(answered, "an owned block has no owner", live.offset)?;
            require(!self.is_in_bitmap(live.offset, order), "a block is both live and free", live.offset)?;
        }
        Ok(())
    }

    /// In all of a unit's mark tables, only the starts of its own blocks are marked.
    fn check_marks(&self, unit: Unit, order: u32) -> Verdict {
        let grains = [self.layout.coarse.order, self.layout.fine.order];
        for table in
            grains.into_iter().filter(|&grain| self.has_side(unit, Side::of(grain))).chain([UNIT_ORDER])
        {
            let serves = order != 0
                && table == if order < UNIT_ORDER { self.layout.grain(order).order } else { UNIT_ORDER };
            for offset in unit.blocks(table) {
                let mark = self.mark(offset, table).load(Acquire);
                let fits = serves && offset.trailing_zeros() >= order && u32::from(mark & !OWNED) == order;
                require(mark == 0 || fits, "a mark does not match any block", offset)?;
            }
        }
        Ok(())
    }

    fn check_bitmap(&self, unit: Unit, header: Header) -> Verdict {
        let (at, order) = (unit.offset(), header.order());
        require(self.has_side(unit, Side::of(order)), "a span's tables are not backed", at)?;
        let (words, all) = bitmap_shape(order);
        let mut free = 0;
        for word in (0..words).map(|word| self.bitmap(unit, order, word).load(Acquire)) {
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
            && self.bitmap(Unit::of(offset), order, index / WORD_BLOCKS).load(Acquire)
                & 1 << (index % WORD_BLOCKS)
                != 0
    }

    fn check_stacks(&self) -> Verdict {
        fn check<'a>(stack: Stack<'a, impl Fn(u32) -> Option<&'a AtomicU32>>, most: u32) -> Verdict {
            let head = stack.peek();
            require(
                stack.is_sound(head, most) || stack.peek() != head,
                "a free stack is broken or circular",
                None,
            )
        }
        let most = || self.reached().len() as u32 + 1;
        self.ranks().try_for_each(|rank| check(self.node_stack(rank), most() * 2))?;
        (0..SHARDS).try_for_each(|shard| {
            (MIN_ORDER..UNIT_ORDER).try_for_each(|order| check(self.span_stack(shard, order), most() * 2))
        })
    }

    /// Whatever is held is held by a process with a record, so that its death releases it.
    fn check_holds(&self) -> Verdict {
        let known =
            |id: u64| id == 0 || self.process(id).is_some_and(|process| self.identity(process).is_some());
        confirmed(
            || self.word(header::AUDITOR).load(Acquire),
            |id| require(known(id), "the auditor is unknown", None),
        )?;
        self.seats().try_for_each(|seat| {
            confirmed(
                || (self.load_claim(seat), self.tenant(seat).load(Acquire)),
                |(claim, tenant)| {
                    let empty = claim.access() == Access::Empty;
                    require(
                        known(tenant.into()) && (tenant != 0 || empty),
                        "a seat's process is unknown",
                        None,
                    )?;
                    require(
                        claim.is_well_formed() && known(claim.holder().into()),
                        "a seat's claim is malformed",
                        None,
                    )?;
                    require(
                        !empty || self.bins(seat).all(|(_, bin)| bin.len() == 0),
                        "an empty seat holds blocks",
                        None,
                    )
                },
            )
        })
    }

    fn check_seats(&self) -> Verdict {
        /// Where a block is cached.
        #[derive(Clone, Copy)]
        struct Place {
            seat: Seat,
            order: u32,
            index: u32,
        }
        let cached = |place: Place| {
            let bin = self.bin(place.seat, place.order);
            (place.index < bin.len()).then(|| bin.slot(place.index).load(Acquire))
        };
        let mut seen = Vec::new();
        for seat in self.seats() {
            for (order, bin) in self.bins(seat) {
                require(bin.is_sound(), "the top of a seat's bin is out of range", None)?;
                for place in (0..bin.len()).map(|index| Place { seat, order, index }) {
                    confirmed(
                        || cached(place),
                        |offset| offset.map_or(Ok(()), |offset| self.check_cached(offset, order)),
                    )?;
                    seen.extend(cached(place).map(|offset| (offset, place)));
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
            && self.reached().contains(&unit.0)
            && offset.trailing_zeros() >= order
            && self.load_header(unit).order() == order;
        require(exists, "a seat holds a block that does not exist", offset)?;
        require(self.live(offset, order).is_none(), "a block is both live and cached", offset)?;
        require(!self.is_in_bitmap(offset, order), "a block is both cached and free", offset)
    }
}
