//! Turning the metadata of format 1 into that of format 2, where it lies.
//!
//! Both formats have their tables in the same places, and agree on the nodes, the records of backing
//! and the roots. What differs is rewritten from what format 1 holds to be true: each unit's order,
//! and the marks. The stacks, counts and caches are only emptied, and an audit fills them again.
//!
//! Every step gives the same result on a word that it has converted already, so after a kill the
//! whole upgrade runs again. Nobody else uses the heap meanwhile. The stores are Release, which keeps
//! them in order for a kill, and the loads are Relaxed, as whatever keeps others out orders them.

use std::mem::offset_of;
use std::ops::Range;

use super::Core;
use super::error::Error;
use super::format::{
    Class, Header, MIN_ORDER, NodeRow, Placement, ProcessRow, Row, Table, UNIT_PAGES, Unit, UnitRow, header,
};
use super::inspect::Damage;
use super::platform::Platform;
use super::processes::Stage;
use super::spans::{FREE, Span, UnitHeader, live_mark};
use super::tree::{Age, Side};
use crate::shape::{LINK_GROUP, TABLE_ALIGN, UNIT_ORDER};
use crate::sync::Ordering::{Relaxed, Release};
use crate::sync::{AtomicU16, AtomicU64};

/// In format 1 a live block's mark is its order, plus this bit if it is owned. No such mark is that
/// of a live block in format 2.
const OLD_OWNED: u8 = 0x80;

/// The size of a thread cache in format 1.
const OLD_CACHE_BYTES: u64 = 12 << 10;

/// The upgrade of one heap, whose header has passed `check_header`.
pub struct Upgrade<'a, P>(&'a Core<P>);

impl<P: Platform> Core<P> {
    pub fn upgrade(&self) -> Upgrade<'_, P> {
        Upgrade(self)
    }
}

impl<P: Platform> Upgrade<'_, P> {
    fn table<T: Row>(&self, bytes: Range<u64>) -> Table<T> {
        // SAFETY: each caller passes aligned bytes of the metadata, and is done before the core is.
        unsafe { self.0.store().table(bytes) }
    }

    fn reached(&self) -> Range<u32> {
        self.0.backing().below_frontier()
    }

    /// Visits the metadata that the upgrade reads, each range before anything in it is read.
    pub fn for_each_input(&self, visit: impl Fn(Range<u64>) -> Result<(), Error>) -> Result<(), Error> {
        let layout = self.0.layout();
        visit(layout.processes.rows(0..self.0.processes().used()))?;
        self.0
            .backing()
            .for_each_backed(|range| if range.start < layout.data { visit(range) } else { Ok(()) })
    }

    /// The span or large block that starts at `unit`, with its header of format 2. The low byte of a
    /// header is the order in one format and the class in the other, which are the same number.
    fn span_at(&self, unit: Unit) -> Result<Option<Span>, Damage> {
        let (spans, backing, geometry) = (self.0.spans(), self.0.backing(), self.0.layout().geometry);
        let fault = |what| Damage::new(what, Some(unit.offset()));
        let class = spans.header(unit).class();
        if class == Class::NONE {
            return Ok(None);
        }
        let header = match class.is_span() {
            true => UnitHeader::span(class, 0),
            false => UnitHeader::large(class, backing.reserved(unit)),
        };
        let is_allowed = (geometry.min_order..=geometry.max_order).contains(&class.0.into());
        match spans.span_of(unit, header).filter(|_| is_allowed) {
            None => Err(fault("a block has an impossible size or alignment")),
            Some(_) if class.is_span() && !backing.has_side(unit, Side::of(class)) => {
                Err(fault("a span's marks are not backed"))
            }
            span => Ok(span),
        }
    }

    fn spans(&self) -> impl Iterator<Item = Span> {
        self.reached().filter_map(|unit| self.span_at(Unit(unit)).ok()?)
    }

    /// Refuses a heap whose blocks the upgrade would have to guess at. It only reads.
    pub fn check(&self) -> Result<(), Damage> {
        for unit in self.reached().map(Unit) {
            let Some(span) = self.span_at(unit)? else { continue };
            for offset in span.blocks() {
                let mark = self.0.spans().marks().of(offset, span.class()).load(Relaxed);
                let converted = [FREE, live_mark(offset, false), live_mark(offset, true)];
                if mark & !OLD_OWNED != span.class().0 && !converted.contains(&mark) {
                    return Err(Damage::new("a mark does not match any block", Some(offset)));
                }
            }
        }
        Ok(())
    }

    /// Reserves all that `convert` writes to, so that a full file system shows before any change.
    pub fn reserve(&self) -> Result<(), Error> {
        let store = self.0.store();
        self.for_each_input(|range| store.reserve(range))?;
        store.reserve(store.layout().span_stacks.bytes())?;
        let mut small = self.spans().filter(|span| span.class().is_span());
        small.try_for_each(|span| store.reserve(self.0.spans().link_bytes(span)))
    }

    /// Rewrites everything but the version. All the processes that have a record are dead.
    pub fn convert(&self) -> Result<(), Error> {
        self.clear_old_tables();
        let groups = self.reached().start / LINK_GROUP..self.reached().end.div_ceil(LINK_GROUP);
        self.0.store().reserve(self.0.layout().link_records.rows(groups))?;
        self.convert_processes();
        for node in self.0.spans().tree().buddies().nodes() {
            let row = self.0.layout().nodes[node.level as usize].rows(node.index..node.index + 1);
            self.zero(row.start + size_of::<NodeRow>() as u64..row.end);
        }
        self.reached().try_for_each(|unit| self.convert_unit(Unit(unit)))?;
        self.convert_header();
        Ok(())
    }

    /// It writes only to words that are not zero, so it needs no space.
    fn zero(&self, bytes: Range<u64>) {
        let (count, words) = ((bytes.end - bytes.start) / 8, self.table::<AtomicU64>(bytes));
        let used = (0..count).map(|index| words.row(index)).filter(|word| word.load(Relaxed) != 0);
        used.for_each(|word| word.store(0, Release));
    }

    /// Empties the thread caches, whose blocks have no mark and so count as free, and the two tables
    /// of bitmaps, where format 2 keeps its links.
    fn clear_old_tables(&self) {
        let layout = self.0.layout();
        let release = |bytes: Range<u64>| {
            self.0.platform().release(bytes.start..bytes.end.next_multiple_of(TABLE_ALIGN))
        };
        let caches = layout.cache_row(0)..layout.nodes[0].row(0);
        if !release(caches.clone()) {
            let used = self.0.header().caches.load(Relaxed) * OLD_CACHE_BYTES;
            self.zero(caches.start..caches.end.min(caches.start + used));
        }
        // Supplied memory has all its units below the frontier, and is never trimmed.
        let was_used = |&unit: &u32| {
            layout.geometry.placement != Placement::Packed || self.0.backing().record(Unit(unit)).sides != 0
        };
        for table in [layout.link_records, layout.span_links] {
            if !release(table.bytes()) {
                self.reached().filter(was_used).for_each(|unit| self.zero(table.rows(unit..unit + 1)));
            }
        }
    }

    /// A record keeps its token and pid, so that its blocks are its own until they are recovered.
    fn convert_processes(&self) {
        let processes = self.0.processes();
        let rows = self.table::<ProcessRow>(self.0.layout().processes.bytes());
        for process in processes.all() {
            let record = processes.record(process);
            rows.row(process.id() - 1).unannounced.store(0, Release);
            processes.clear_calls(process);
            if record.stage().is_some() {
                processes.advance(process, record, record.at(Stage::Dead));
            }
        }
    }

    fn convert_unit(&self, unit: Unit) -> Result<(), Error> {
        let descriptors = self.table::<UnitRow>(self.0.layout().descriptors.bytes());
        let (row, span) = (descriptors.row(unit.0), self.span_at(unit).map_err(|_| Error::Damaged)?);
        let at = self.0.layout().descriptors.row(unit.0);
        self.zero(at + offset_of!(UnitRow, links) as u64..at + UnitRow::BYTES);
        let record = self.0.backing().record(unit);
        if record.backed != 0 || record.dirty != 0 || record.sides != 0 {
            row.age.store(Age::Used as u8, Release);
        }
        let Some(span) = span else {
            self.zero(at + offset_of!(UnitRow, header) as u64..at + offset_of!(UnitRow, links) as u64);
            return Ok(());
        };
        if span.class().is_span() {
            self.0.spans().back_link(span)?;
            self.0.backing().set_reserved(unit, record.backed.min(UNIT_PAGES));
        }
        row.header.store(span.header.0, Release);
        self.convert_marks(span);
        Ok(())
    }

    /// An owner's entry moves up, from the block's index to its offset. Going down from the last
    /// block, it lands only on entries whose blocks are done, which their marks tell.
    fn convert_marks(&self, span: Span) {
        let (class, start) = (span.class(), span.start.offset());
        let owners = self.table::<AtomicU16>(self.0.layout().owners.bytes());
        let has_owners = self.0.backing().has_side(span.start, Side::Owners);
        for index in (0..u64::from(class.blocks())).rev() {
            let offset = start + (index << u32::from(class.0).min(UNIT_ORDER));
            let mark = self.0.spans().marks().of(offset, class);
            let old = mark.load(Relaxed);
            if old & !OLD_OWNED == class.0 {
                let owned = old & OLD_OWNED != 0;
                if owned && has_owners {
                    let owner = owners.row((start >> MIN_ORDER) + index).load(Relaxed);
                    owners.row(offset >> MIN_ORDER).store(owner, Release);
                }
                mark.store(live_mark(offset, owned), Release);
            }
        }
    }

    /// The words up to the frontier keep their meaning, as do `roots_backed`, `tokens` and `processes`.
    fn convert_header(&self) {
        let between = |from: usize, to: usize| self.zero(from as u64..to as u64);
        between(offset_of!(Header, audit_requests), offset_of!(Header, roots_backed));
        between(offset_of!(Header, generation), offset_of!(Header, tokens));
        between(offset_of!(Header, caches), header::BYTES as usize);
        self.0.header().audit_requests.store(1, Release);
    }
}
