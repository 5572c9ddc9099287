//! Verifying a heap's invariants by reading alone.
//!
//! Each invariant here holds at every instant, a kill notwithstanding; lost memory is not damage.
//! But a check reads many words at different instants. So a fault counts only if it shows again
//! and again while the word that governs it stands still.
//!
//! Every load here is Acquire, which keeps it before the next look at the governing word.

use std::fmt;

use super::Inspector;
use crate::core::cache::{Access, Cache};
use crate::core::format::{Class, MIN_ORDER, Process, UNIT_PAGES, Unit};
use crate::core::platform::Platform;
use crate::core::sharing::{Control, Named};
use crate::core::spans::{COLOURS, FREE, Span, UnitHeader, is_owned, live_mark, tracked_mark};
use crate::core::tree::{FAN, Node, Phase, Side};
use crate::offset::Offset;
use crate::shape::{COARSE_ORDER, INTENTS, PAGE_ORDER};
// Every load here is Acquire, which keeps it before the next look at the governing word.
use crate::sync::Ordering::Acquire;

/// A unit's header and a cache's bins have no tag, so only repetition tells their races from damage.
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
        let (header, layout) = (self.store.header(), self.store.layout());
        let frontier = header.frontier.load(Acquire);
        let is_whole = Unit::of(frontier).offset() == frontier;
        require(frontier <= layout.usable() && is_whole, "the frontier is out of range", None)?;
        [
            (&header.processes, layout.processes.count(), "the process count is out of range"),
            (&header.caches, layout.cache_count(), "the thread cache count is out of range"),
            (&header.intents, INTENTS, "the intent count is out of range"),
            (
                &header.hazard_rows,
                1 << crate::shape::HAZARD_ROW_ORDER,
                "the count of hazard rows is out of range",
            ),
        ]
        .into_iter()
        .try_for_each(|(count, most, fault)| require(count.load(Acquire) <= most.into(), fault, None))
    }

    /// `progress` gets the units done and in all.
    pub fn check(&self, mut progress: impl FnMut(u64, u64)) -> Verdict {
        let _reading = self.store.platform().begin_reading();
        self.check_header()?;
        let reached = self.backing.below_frontier();
        require(!reached.is_empty(), "the frontier is out of range", None)?;
        self.tree.buddies().nodes().try_for_each(|node| self.check_node(node))?;
        for unit in reached.clone().map(Unit) {
            // Each change of the units that a header covers also changes the version of the tree.
            let witness = || (self.spans.header(unit), self.tree.intents().version());
            confirmed(witness, |(header, _)| self.check_unit(unit, header))?;
            progress((unit.0 + 1 - reached.start).into(), reached.len() as u64);
        }
        let stacks = self.tree.index().is_sound() && self.spans.are_lists_sound();
        require(stacks, "a free stack is broken or circular", None)?;
        confirmed(
            || self.tree.intents().version(),
            |_| {
                require(
                    self.tree.intents().processes().all(|id| self.is_known(id)),
                    "an intent's process is unknown",
                    None,
                )
            },
        )?;
        self.caches.all().try_for_each(|cache| self.check_cache(cache))?;
        self.check_bins()?;
        self.check_sharing()
    }

    fn check_sharing(&self) -> Verdict {
        self.sharing.names().try_for_each(|named| {
            confirmed(&named, |name| match name {
                Named::Nothing => Ok(()),
                Named::Process(id) => require(self.is_known(id), "a guard's process is unknown", None),
                Named::Block(at) => require(self.spans.locate(at).is_ok(), "a retired block is not live", at),
            })
        })?;
        self.controls().try_for_each(|live| {
            let control = Control(live.offset);
            confirmed(
                || self.sharing.is_shared(control),
                |is_shared| {
                    let is_sound = !is_shared || self.sharing.is_sound(control, live.usable);
                    require(is_sound, "a shared value has an impossible count, length or block", live.offset)
                },
            )
        })
    }

    /// Whatever is held is held by a process with a record, so that its death releases it.
    fn is_known(&self, process: Process) -> bool {
        self.processes
            .process(process.id().into())
            .is_some_and(|process| self.processes.identity(process).is_some())
    }

    fn check_node(&self, node: Node) -> Verdict {
        let (at, buddies) = (Unit(node.units_of(0).start).offset(), self.tree.buddies());
        let is_root = node == buddies.root();
        confirmed(
            || buddies.load(node),
            |word| {
                let (outside, across) = node.edges(&self.store.layout().units);
                let (taken, split) = (word.taken(), word.split());
                if word.phase() != Phase::Open {
                    let unused = word.phase() != Phase::Invalid && taken | split | outside | across == 0;
                    return require(unused && !is_root, "a tree node is closed but in use", at);
                }
                require(node.level > 0 || split == 0, "a tree node is malformed", at)?;
                require(
                    taken & !split & outside == outside && split & !taken & across == across,
                    "a tree node reaches outside the heap",
                    at,
                )?;
                let mut children = (0..FAN).filter(|slot| split & 1 << slot != 0);
                require(
                    children.all(|slot| buddies.below(node, slot).is_some()),
                    "a tree node is split past the frontier",
                    at,
                )?;
                let attached = is_root || buddies.load(node.parent()).split() & node.bit() != 0;
                require(attached, "a tree node is in use but its parent is not split", at)
            },
        )
    }

    fn check_unit(&self, unit: Unit, header: UnitHeader) -> Verdict {
        let (at, record) = (unit.offset(), self.backing.record(unit));
        let known = record.backed.max(record.dirty) <= UNIT_PAGES && record.sides < 8;
        require(known, "a unit's record of its backing is malformed", at)?;
        if header != UnitHeader::VACANT && header.distance() == 0 {
            let span = self.spans.span_of(unit, header);
            self.check_span(
                span.ok_or(Damage::new("a block has an impossible size or alignment", Some(at)))?,
            )?;
        }
        self.check_marks(unit)
    }

    fn check_span(&self, span: Span) -> Verdict {
        let (at, class, units) = (span.start.offset(), span.class(), span.units());
        let is_taken = self.tree.buddies().runs(units.clone()).next().is_none();
        require(is_taken, "a block is in use but free in the tree", at)?;
        require(
            span.header.holder().is_none_or(|holder| self.is_known(holder)),
            "a span's holder is unknown",
            at,
        )?;
        let reached = self.backing.below_frontier();
        for unit in units.start + 1..units.end.min(reached.end) {
            let header = self.spans.header(Unit(unit));
            require(self.spans.span_of(Unit(unit), header).is_none(), "two blocks overlap", at)?;
            let follower =
                UnitHeader::follower(if class.is_span() { class } else { Class::NONE }, unit - units.start);
            require(
                class.is_buddy() || header == follower,
                "a unit does not name the block that it is in",
                at,
            )?;
        }

        let most = units.len() as u32 * UNIT_PAGES;
        require(
            class.is_span() || (1..=most).contains(&span.header.pages()),
            "a block's length is out of range",
            at,
        )?;
        let has_pages = |pages: u32| {
            (0..pages.div_ceil(UNIT_PAGES)).all(|step| {
                let unit = Unit(units.start + step);
                reached.contains(&unit.0)
                    && self.backing.record(unit).backed >= (pages - step * UNIT_PAGES).min(UNIT_PAGES)
            })
        };
        require(
            has_pages(self.backing.reserved(span.start).min(most)),
            "a block is in use but not backed",
            at,
        )?;
        let has_marks =
            |unit: u32| reached.contains(&unit) && self.backing.has_side(Unit(unit), Side::of(class));
        require(!class.is_span() || units.clone().all(has_marks), "a span's marks are not backed", at)?;

        let backed_end = at + (u64::from(self.backing.reserved(span.start)) << PAGE_ORDER);
        for live in self.spans.live_in(span) {
            require(
                live.offset + live.usable <= backed_end,
                "a block is in use but not backed",
                live.offset,
            )?;
            let answered = !live.owned
                || self.owners.is_shared(live)
                || self.owners.owner(live).is_some_and(|owner| self.is_known(owner));
            require(answered, "an owned block has no owner", live.offset)?;
        }
        Ok(())
    }

    /// In all of a unit's tables of marks, only the starts of its own blocks are marked.
    fn check_marks(&self, unit: Unit) -> Verdict {
        let check = |table: Class, grain: u64, at: u64| {
            let mark = self.spans.marks().of(at, table).load(Acquire);
            let fits = || {
                let span = self.spans.span_around(unit.0)?;
                let (class, offset) = (span.class(), span.block_around(at + grain - 1)?);
                let serves = class.is_span() == table.is_span()
                    && (!class.is_span() || class.grain() == table.grain());
                let is_valid = is_owned(mark).map_or(u32::from(mark) <= COLOURS, |owned| {
                    [live_mark(offset, owned), tracked_mark(offset, owned)].contains(&mark)
                });
                (serves && offset >= at && is_valid).then_some(())
            };
            require(mark == FREE || fits().is_some(), "a mark does not match any block", at)
        };
        check(Class::LONG_RUN, 1, unit.offset())?;
        let tables = [MIN_ORDER, COARSE_ORDER].map(Class::pow2).into_iter();
        tables.filter(|&table| self.backing.has_side(unit, Side::of(table))).try_for_each(|table| {
            let mut offsets = (unit.offset()..Unit(unit.0 + 1).offset()).step_by(table.size() as usize);
            offsets.try_for_each(|at| check(table, table.size(), at))
        })
    }

    fn check_cache(&self, cache: Cache) -> Verdict {
        confirmed(
            || cache.handle.state(),
            |state| {
                let is_known = self.caches.user_of(cache).is_some_and(|user| self.is_known(user));
                let may_lack_user = matches!(state.access(), Access::Vacant | Access::Held | Access::Asked);
                require(
                    is_known || cache.handle.user() == 0 && may_lack_user,
                    "a thread cache's process is unknown",
                    None,
                )?;
                require(
                    state.is_well_formed() && state.holder().is_none_or(|holder| self.is_known(holder)),
                    "a thread cache's state is malformed",
                    None,
                )?;
                require(
                    cache.are_bins_sound() || cache.handle.is_busy(),
                    "the top of a thread cache's bin is out of range",
                    None,
                )?;
                let is_listed = !state.is_empty() && self.caches.allowance(cache.index) != 0;
                require(
                    is_listed || cache.is_moving() || cache.bins().all(|bin| bin.len() == 0),
                    "a closed thread cache holds blocks",
                    None,
                )
            },
        )
    }

    fn check_bins(&self) -> Verdict {
        /// Where a block is cached.
        #[derive(Clone, Copy)]
        struct Place {
            cache: Cache,
            class: Class,
            index: u32,
        }
        let cached = |Place { cache, class, index }: Place| {
            let bin = cache.bin(class);
            bin.blocks(index..bin.len()).next().filter(|_| !cache.is_moving())
        };
        let mut seen = Vec::new();
        for (cache, bin) in self.caches.all().flat_map(|cache| cache.bins().map(move |bin| (cache, bin))) {
            for place in (0..bin.len()).map(|index| Place { cache, class: bin.class, index }) {
                confirmed(
                    || cached(place),
                    |offset| offset.map_or(Ok(()), |offset| self.check_cached(offset, place.class, cache)),
                )?;
                seen.extend(cached(place).map(|offset| (offset, place)));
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

    fn check_cached(&self, offset: u64, class: Class, cache: Cache) -> Verdict {
        match self.spans.mark_at(offset, class) {
            None => require(false, "a thread cache holds a block that does not exist", offset),
            Some(mark) if is_owned(mark).is_some() => {
                require(false, "a block is both live and cached", offset)
            }
            Some(mark) => require(mark == cache.colour(), "a block is both cached and free", offset),
        }
    }
}
