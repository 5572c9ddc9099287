//! A hash map and cache that no stopped or killed process can freeze, found by name.

pub mod binding;
mod entry;
mod eviction;
mod reference;
mod site;
mod table;
mod tally;
mod trie;

use std::borrow::Borrow;
use std::fmt;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::NonNull;
use std::time::Duration;

use zerocopy::{Immutable, IntoBytes};

use crate::core::Link;
use crate::generation::generation;
use crate::segment::Segment;
use crate::services::typed::{describe, kind_of, room_for};
use crate::{Contents, Error, Fingerprint, Guard, Heap, Offset, ShmArc};
use entry::{Entry, NEVER, Source};
use reference::Keeper;
pub use reference::MapRef;
pub(crate) use site::Site as MapSite;
use table::{Expected, Header, Surroundings, Table};
use trie::{Leaf, Miss};

/// A hash map from bytes to values, for any number of threads and processes. With a budget it is a cache.
///
/// Each change takes effect at one moment, and no call waits for another. A kill leaves each key with
/// its old value or its new one, and leaks nothing. C programs share a `Map<[u8]>`.
///
/// A `ttl` is the time after which an entry counts as absent, or `None` for never. It follows the
/// system's wall clock.
///
/// ```
/// use std::time::Duration;
/// let heap = shm_alloc::Options::new().anonymous()?;
/// let pages = shm_alloc::Map::<str>::find_or_create(&heap, "pages", Some(64 << 20))?;
/// pages.put("/index", "<h1>Hello</h1>", Some(Duration::from_secs(60)))?;
/// assert_eq!(pages.get("/index")?.as_deref(), Some("<h1>Hello</h1>"));
/// assert_eq!(pages.get_or_insert_with("/about", None, || "Us".to_owned())?, "Us");
/// assert_eq!(pages.count()?, 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Map<'h, V: ?Sized = [u8]> {
    site: MapSite<'h>,
    values: PhantomData<fn(&V) -> &V>,
}

impl<'h, V: ?Sized> Map<'h, V> {
    pub(crate) fn at(site: MapSite<'h>) -> Self {
        Self { site, values: PhantomData }
    }

    #[inline(always)]
    fn table(&self) -> Result<Table<'h, Segment, &'h Header>, Error> {
        Ok(Table::new(self.site.heap.context()?, self.site.header, self.offset().get(), self.site.header))
    }

    fn expiry(&self, ttl: Option<Duration>) -> u64 {
        let after = |ttl: Duration| u64::try_from(ttl.as_nanos()).ok()?.checked_add(self.site.header.now());
        ttl.and_then(after).map_or(NEVER, |expiry| expiry.min(NEVER))
    }

    /// Whether `key` has a value. That counts as a use of it.
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        Ok(self.table()?.look(key.as_ref(), |_, _| Ok(()))?.is_some())
    }

    /// Removes `key`, and returns whether it had a value. It works in a full heap.
    pub fn remove(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        self.table()?.remove(key.as_ref(), Expected::Anything)
    }

    /// The number of keys: exactly if the map is quiet. If any entry has had a `ttl`, this first goes
    /// through them all to remove the expired.
    pub fn count(&self) -> Result<usize, Error> {
        Ok(self.table()?.count()? as usize)
    }

    /// Removes the entries, one after the other. The index keeps its memory, about 16 bytes for each.
    pub fn clear(&self) -> Result<(), Error> {
        self.table()?.clear()
    }

    /// The keys, as in [`iter`](Self::iter).
    pub fn keys(&self) -> impl Iterator<Item = Result<Vec<u8>, Error>> {
        self.walk(|_, entry| Ok(entry.key.to_vec()))
    }

    fn walk<T>(
        &self,
        read: impl Fn(&Leaf<'_, 'h, Segment>, Entry<'_>) -> Result<T, Miss>,
    ) -> impl Iterator<Item = Result<T, Error>> {
        let (mut from, mut batch) = (Some(0), Vec::new());
        std::iter::from_fn(move || {
            while batch.is_empty() {
                let start = from.take()?;
                match self.table().and_then(|table| table.read_leaf(start, &mut batch, &read)) {
                    Ok(next) => from = next,
                    Err(error) => return (batch.clear(), Some(Err(error))).1,
                }
            }
            batch.pop().map(Ok)
        })
    }

    /// What the entries count against the budget: their keys and values, and 64 bytes each. Expired ones
    /// count until they are removed.
    pub fn bytes(&self) -> u64 {
        self.site.totals().bytes
    }

    /// How many entries were ever evicted before they expired.
    pub fn evictions(&self) -> u64 {
        self.site.totals().evictions
    }

    /// The most [`bytes`](Self::bytes) that it keeps, if it is a cache.
    pub fn max_bytes(&self) -> Option<u64> {
        self.site.budget()
    }

    /// The map's own block.
    #[inline]
    pub fn offset(&self) -> Offset {
        self.site.offset()
    }
}

impl<'h, V: Contents + Fingerprint + IntoBytes + Immutable + ?Sized> Map<'h, V> {
    const KIND: u64 = kind_of(describe("<map>", &[V::FINGERPRINT]));

    /// The map called `name`, made if there is none. With `max_bytes` as its budget, a put evicts entries to stay
    /// within that, and when the heap is full. An existing map keeps its budget. Any other root of that name
    /// is [`Error::WrongType`].
    pub fn find_or_create(
        heap: &'h Heap,
        name: impl AsRef<[u8]>,
        max_bytes: Option<u64>,
    ) -> Result<Self, Error> {
        // A budget of 0 admits nothing, like one of 1.
        let (budget, align) = (max_bytes.map_or(0, |bytes| bytes.max(1)), room_for::<V::Unit>(0) as u64);
        // SAFETY: only unsafe code frees a root.
        unsafe {
            Self::from_offset(heap, MapSite::find_or_create(heap, name.as_ref(), Self::KIND, budget, align)?)
        }
    }

    /// The map called `name`, or [`Error::NoSuchRoot`].
    pub fn find(heap: &'h Heap, name: impl AsRef<[u8]>) -> Result<Self, Error> {
        // SAFETY: only unsafe code frees a root.
        unsafe { Self::from_offset(heap, heap.find_root(name.as_ref(), Self::KIND)?) }
    }

    /// The map whose [`offset`](Self::offset) this is. It need not have a name any more.
    ///
    /// # Safety
    /// If a live block starts at `offset`, it is a map and is not freed while the handle is used.
    #[inline]
    pub unsafe fn from_offset(heap: &'h Heap, offset: Offset) -> Result<Self, Error> {
        heap.require_writable()?;
        // SAFETY: by this function's contract.
        unsafe { MapSite::at(heap, offset, Self::KIND) }.map(Self::at)
    }

    /// Removes the name, and frees the map and its entries. A [`MapRef`] stays valid.
    ///
    /// # Safety
    /// No process uses the map during or after this call.
    pub unsafe fn destroy(heap: &'h Heap, name: impl AsRef<[u8]>) -> Result<(), Error> {
        let map = Self::find(heap, &name)?;
        map.table()?.dismantle()?;
        // SAFETY: by this function's contract.
        unsafe { heap.destroy_root(name.as_ref(), map.offset()) }
    }

    /// `bytes` are the value of one of this map's entries.
    #[inline(always)]
    fn typed(bytes: &[u8]) -> Result<&V, Error> {
        let start = Some(bytes.as_ptr().cast_mut()).filter(|start| start.cast::<V::Unit>().is_aligned());
        // SAFETY: they were a `V` when they were put, and have its length and alignment.
        start
            .and_then(|start| V::at(start, bytes.len()))
            .map(|value| unsafe { &*value })
            .ok_or(Error::Damaged)
    }

    /// What `read` makes of the value of `key`, where that lies. It is the quickest way to a value.
    #[inline]
    pub fn read<T>(&self, key: impl AsRef<[u8]>, read: impl FnOnce(&V) -> T) -> Result<Option<T>, Error> {
        Ok(self.reference(key.as_ref(), false)?.map(|value| read(&value)))
    }

    /// A copy of the value of `key`.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<V::Owned>, Error>
    where
        V: ToOwned,
    {
        self.read(key, V::to_owned)
    }

    /// The value of `key`, with no copy. If a thread holds more than a few values under 4 KiB at one time,
    /// further ones are copied within the heap.
    #[inline]
    pub fn get_ref(&self, key: impl AsRef<[u8]>) -> Result<Option<MapRef<'h, V>>, Error> {
        self.reference(key.as_ref(), true)
    }

    #[inline(always)]
    fn reference(&self, key: &[u8], is_lasting: bool) -> Result<Option<MapRef<'h, V>>, Error> {
        let (table, heap, holder) = (self.table()?, self.site.heap, generation()?);
        let context = table.trie.context;
        // SAFETY: only a `V` goes into a map of this type.
        let shared = |held| unsafe { ShmArc::assemble(heap, context, held) }.map(Keeper::Shared);
        table.look(key, |leaf, found| {
            let (entry, is_number) = (found.entry, found.entry.is_number());
            if entry.link != Link::NONE {
                return Ok(MapRef { keeper: shared(leaf.hold(entry)?)?, is_number });
            }
            let value = leaf.with_value(entry, |bytes| Self::typed(bytes).map(NonNull::from))??;
            let hazard = leaf.take_hazard(found).ok_or(Error::Damaged)?;
            let is_crowding = is_lasting && !context.sharing().may_keep(context.caller, &hazard);
            let _guard = Guard::new(heap, Offset::new(entry.offset), hazard, holder);
            let own = MapRef { keeper: Keeper::Entry { value, _guard }, is_number };
            match is_crowding.then(|| context.copy_value(own.as_bytes(), table.trie.align)) {
                Some(Ok(copy)) => Ok(MapRef { keeper: shared(copy)?, is_number }),
                _ => Ok(own),
            }
        })
    }

    /// Gives `key` a copy of `value`. In a cache, an entry above the whole budget is
    /// [`Error::OverBudget`], and evicts nothing.
    #[inline]
    pub fn put(&self, key: impl AsRef<[u8]>, value: &V, ttl: Option<Duration>) -> Result<(), Error> {
        self.table()?
            .put(key.as_ref(), Expected::Anything, Source::Bytes(value.as_bytes()), self.expiry(ttl))
            .map(drop)
    }

    /// As [`put`](Self::put), with no copy: the map takes a hold of its own.
    pub fn put_shared(
        &self,
        key: impl AsRef<[u8]>,
        value: &ShmArc<'h, V>,
        ttl: Option<Duration>,
    ) -> Result<(), Error> {
        self.table()?.put(key.as_ref(), Expected::Anything, self.source(value)?, self.expiry(ttl)).map(drop)
    }

    fn source(&self, value: &ShmArc<'h, V>) -> Result<Source<'static>, Error> {
        let link = ShmArc::link(value, self.site.heap)?;
        Ok(Source::Shared(link, self.site.heap.context()?.weight(link)))
    }

    /// As [`put`](Self::put), unless `key` has a value. Returns whether it had none.
    pub fn put_if_absent(
        &self,
        key: impl AsRef<[u8]>,
        value: &V,
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        self.compare_and_swap(key, None, Some(value), ttl)
    }

    /// Gives `key` the value `new` if it has the bytes of `current`, and returns whether it had. `None`
    /// stands for no value, so this also inserts and removes.
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        current: Option<&V>,
        new: Option<&V>,
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        let expected = current.map_or(Expected::Nothing, |value| Expected::Value(value.as_bytes()));
        match (current, new) {
            (_, Some(new)) => {
                self.table()?.put(key.as_ref(), expected, Source::Bytes(new.as_bytes()), self.expiry(ttl))
            }
            (Some(_), None) => self.table()?.remove(key.as_ref(), expected),
            (None, None) => Ok(!self.contains_key(key)?),
        }
    }

    /// The value of `key`, which `compute` supplies if there is none. Nothing is held while it runs, so
    /// callers that race may each run it. The first to finish decides for all.
    pub fn get_or_insert_with(
        &self,
        key: impl AsRef<[u8]>,
        ttl: Option<Duration>,
        compute: impl FnOnce() -> V::Owned,
    ) -> Result<V::Owned, Error>
    where
        V: ToOwned,
    {
        if let Some(value) = self.get(&key)? {
            return Ok(value);
        }
        let own = compute();
        while !self.put_if_absent(&key, own.borrow(), ttl)? {
            if let Some(value) = self.get(&key)? {
                return Ok(value);
            }
        }
        Ok(own)
    }

    /// Copies of the keys and values, in no particular order. It holds nothing between two steps. A key
    /// that has a value throughout comes exactly once, and no key comes twice.
    pub fn iter(&self) -> impl Iterator<Item = Result<(Vec<u8>, V::Owned), Error>>
    where
        V: ToOwned,
    {
        // A panic in `Clone` waits until the entry's hazards are cleared.
        let copy = |bytes: &[u8]| {
            Self::typed(bytes).map(|value| catch_unwind(AssertUnwindSafe(|| value.to_owned())))
        };
        let entries = self.walk(move |leaf, entry| Ok((entry.key.to_vec(), leaf.with_value(entry, copy)??)));
        entries
            .map(|entry| entry.map(|(key, value)| (key, value.unwrap_or_else(|panic| resume_unwind(panic)))))
    }
}

macro_rules! counters {
    ($($value:ty),*) => {$(
        impl Map<'_, $value> {
            /// Adds `delta` to the 8-byte number under `key`, and returns the sum. A key with no value
            /// starts at 0, with `ttl`, and any other keeps its expiry. A value of another length, or a sum
            /// that overflows, is [`Error::NotACounter`].
            pub fn add(&self, key: impl AsRef<[u8]>, delta: i64, ttl: Option<Duration>) -> Result<i64, Error> {
                self.table()?.add(key.as_ref(), delta, self.expiry(ttl))
            }
        }
    )*};
}

counters!([u8], i64);

impl<V: ?Sized> fmt::Debug for Map<'_, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Map")
            .field("offset", &self.offset())
            .field("max_bytes", &self.max_bytes())
            .finish_non_exhaustive()
    }
}
