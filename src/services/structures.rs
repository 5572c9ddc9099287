//! Looking at the queues, topics and maps that have names. The methods only read, and so work on a read-only heap.

use crate::core::Link;
use crate::services::map::MapSite;
use crate::services::queue::{QueueSite, place_of};
use crate::services::topic::Broadcast;
use crate::{Damage, Error, Heap, Map, Root};

/// A link that looks wrong this often in a row is no race with a writer.
const SIGHTINGS: u32 = 256;

/// What a root holds, as told by [`Heap::structure`]. The figures are exact if it is quiet.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Structure {
    /// A [`Queue`](crate::Queue).
    #[non_exhaustive]
    Queue {
        /// The messages that wait.
        messages: u64,
        /// The most that can.
        capacity: u64,
        /// Whether it is closed.
        closed: bool,
    },
    /// A [`Topic`](crate::Topic).
    #[non_exhaustive]
    Topic {
        /// The messages that were ever published.
        published: u64,
        /// How many a subscriber can be behind.
        capacity: u64,
        /// The subscriptions of living processes.
        subscribers: u64,
        /// The pid of the one that is furthest behind, and by how many messages.
        slowest: Option<(u32, u64)>,
    },
    /// A [`Map`].
    #[non_exhaustive]
    Map {
        /// Its entries, among them expired ones that have yet to be removed.
        entries: u64,
        /// What they count against the budget.
        bytes: u64,
        /// The budget, if it is a cache.
        max_bytes: Option<u64>,
        /// The entries that were ever evicted before they expired.
        evictions: u64,
    },
}

/// The map that `root` stands for, with its values as bytes whatever their type.
///
/// # Safety
/// Nothing is put into the map through the result, unless the map is one of bytes.
pub unsafe fn untyped_map<'h>(heap: &'h Heap, root: &Root) -> Result<Map<'h>, Error> {
    heap.require_writable()?;
    heap.map_at(root).map(Map::at).ok_or(Error::WrongType)
}

impl Heap {
    /// The queue, topic or map that `root` stands for, whatever the type of its contents.
    pub fn structure(&self, root: &Root) -> Option<Structure> {
        let map = |site: MapSite<'_>| {
            let totals = site.totals();
            Structure::Map {
                entries: totals.entries,
                bytes: totals.bytes,
                max_bytes: site.budget(),
                evictions: totals.evictions,
            }
        };
        let topic = || self.topic_at(root).map(|ring| self.describe_topic(ring));
        self.queue_at(root).or_else(topic).or_else(|| self.map_at(root).map(map))
    }

    /// The block that `root` points into and, if that is a structure or a cell, those that it leads to. A shared
    /// value comes as its control block.
    pub(super) fn blocks_under(&self, root: &Root) -> Vec<u64> {
        let (sharing, Ok(own)) = (self.sharing(), self.block_at(root.offset)) else { return Vec::new() };
        let mut blocks = vec![own.offset.get()];
        if let Some(site) = self.queue_site(root) {
            // SAFETY: as in `queue_at`.
            let messages = unsafe { site.ring(sharing) }.messages();
            blocks.extend(messages.filter_map(|message| Some(self.block_around(place_of(message))?.get())));
        } else if let Some(ring) = self.topic_at(root) {
            blocks.extend(ring.messages(sharing).map(|link| link().control().0).chain(ring.blocks(sharing)));
        } else if let Some(site) = self.map_at(root) {
            site.walk(SIGHTINGS, |block| blocks.push(block));
        } else if root.fingerprint.is_some() && own.size <= self.min_alloc() as u64 {
            let control = Link(sharing.look(sharing.word(own.offset.get()))).control();
            blocks.extend(sharing.is_shared(control).then_some(control.0));
        }
        blocks
    }

    fn queue_site(&self, root: &Root) -> Option<QueueSite> {
        QueueSite::of(self, root.offset, self.kind_at(root)?).ok()
    }

    fn map_at(&self, root: &Root) -> Option<MapSite<'_>> {
        // SAFETY: as in `queue_at`.
        unsafe { MapSite::at(self, root.offset, self.kind_at(root)?) }.ok()
    }

    /// Any root can be passed in, but only a structure has its fingerprint as its first word.
    fn kind_at(&self, root: &Root) -> Option<u64> {
        self.find_root(&root.name, root.fingerprint?)
            .is_ok_and(|offset| offset == root.offset)
            .then_some(root.fingerprint?)
    }

    fn queue_at(&self, root: &Root) -> Option<Structure> {
        let site = self.queue_site(root)?;
        // SAFETY: these calls only read, and bound what they find. Only unsafe code frees a root.
        let ring = unsafe { site.ring(self.sharing()) };
        Some(Structure::Queue { messages: ring.len(), capacity: ring.capacity, closed: ring.is_closed() })
    }

    fn topic_at(&self, root: &Root) -> Option<Broadcast<'_>> {
        // SAFETY: as in `queue_at`.
        unsafe { Broadcast::at(self, root.offset, self.kind_at(root)?) }.ok()
    }

    fn describe_topic(&self, ring: Broadcast<'_>) -> Structure {
        let (processes, published) = (self.core().processes(), ring.end(self.sharing()));
        let living =
            ring.readers(self.sharing()).filter(|reader| !processes.has_ended(self.segment(), reader.life));
        let lags: Vec<(u32, u64)> = living
            .filter_map(|reader| {
                let pid = processes.identity(processes.attached(reader.life)?)?.pid;
                Some((pid, published.saturating_sub(reader.cursor)))
            })
            .collect();
        let (subscribers, slowest) = (lags.len() as u64, lags.into_iter().max_by_key(|&(_, lag)| lag));
        Structure::Topic { published, capacity: ring.cells.len() as u64, subscribers, slowest }
    }

    /// Verifies that each message of a topic is a shared value, and that the index of a map leads to blocks.
    pub(crate) fn check_structures(&self) -> Result<(), Damage> {
        for root in self.roots() {
            if self.map_at(&root).is_some_and(|site| !site.walk(SIGHTINGS, drop)) {
                return Err(Damage::new(
                    "the index of a map leads to no block, or in a circle",
                    Some(root.offset.get()),
                ));
            }
            let is_wrong = |link: Link| link != Link::NONE && !self.sharing().is_shared(link.control());
            let mut messages =
                self.topic_at(&root).into_iter().flat_map(|ring| ring.messages(self.sharing()));
            if messages.any(|link| (0..SIGHTINGS).all(|_| is_wrong(link()))) {
                return Err(Damage::new(
                    "a topic has a message that is no shared value",
                    Some(root.offset.get()),
                ));
            }
        }
        Ok(())
    }
}
