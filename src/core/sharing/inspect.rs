//! What `check` and `stats` ask of the rows. It only reads.

use super::Sharing;
use super::hazard::{OFFSET, process_of};
use super::item::{Item, Role};
use super::lease::lessee;
use crate::core::format::Process;
use crate::core::platform::Platform;
use crate::sync::AtomicU64;
// Every load here is Acquire, which keeps it before the checker's next look at the same word.
use crate::sync::Ordering::Acquire;

/// What a word of a row names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Named {
    Nothing,
    Process(Process),
    /// A retired block, or the control block of a retired link.
    Block(u64),
}

impl<'a, P: Platform> Sharing<'a, P> {
    pub fn lessees(&self) -> impl Iterator<Item = Process> + use<'a, P> {
        let processes = self.caches.processes();
        self.rows().filter_map(|(_, row)| processes.process(lessee(row.lease.load(Acquire))?.id().into()))
    }

    /// Each block that a hazard names, and whose that is.
    pub fn guarded(&self) -> impl Iterator<Item = (u64, Process)> + use<'a, P> {
        self.hazards().filter_map(|(_, word)| Some((word & OFFSET, process_of(word)?)))
    }

    /// For each lease, hazard and item, a function that reads what it names now.
    pub fn names(&self) -> impl Iterator<Item = impl Fn() -> Named + use<'a, P>> + use<'a, P> {
        type Reader = fn(u64) -> Option<Named>;
        let item: Reader = |word| match Item(word) {
            Item::VACANT => None,
            item if item.role() == Role::Retired => Some(Named::Block(item.thing().offset())),
            item => item.process().map(Named::Process),
        };
        let (lease, hazard): (Reader, Reader) =
            (|word| lessee(word).map(Named::Process), |word| process_of(word).map(Named::Process));
        let words = self.rows().flat_map(move |(_, row)| {
            let hazards = row.hazards.iter().map(move |word| (word, hazard));
            hazards.chain([(&row.lease, lease)]).chain(row.items.iter().map(move |word| (word, item)))
        });
        words.map(|(word, read): (&AtomicU64, Reader)| {
            move || read(word.load(Acquire)).unwrap_or(Named::Nothing)
        })
    }
}
