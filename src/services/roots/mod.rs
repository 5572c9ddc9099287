//! Named roots: how a process finds what another one has put in the heap.

mod record;
mod table;

use std::mem::ManuallyDrop;

use crate::core::sharing::Stamps;
use crate::shape::ROOTS_BYTES;
use crate::sync::Region;
use crate::{Damage, Error, Heap, Offset};
pub(crate) use record::{HASH_START, hash};
use record::{Key, UNTYPED, Value, WORDS, name_in};
use table::{Change, HEAD, Table, plainly};

/// As many as fit. Those beyond `Heap::MAX_ROOTS` let 88 writers work on a full table at once
/// without taking each other's drafts.
const RECORDS: u32 = 1240;
const _: () = assert!(table::bytes(RECORDS, WORDS) <= ROOTS_BYTES);

/// A name and what it stands for, as listed by [`Heap::roots`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Root {
    /// The name, which need not be UTF-8.
    pub name: Vec<u8>,
    /// The offset, which is never null.
    pub offset: Offset,
    /// The fingerprint of the type of an object or queue. `None` for a bare offset.
    pub fingerprint: Option<u64>,
}

/// A block that is meant for a root. It is freed unless it becomes one.
struct Candidate<'a>(&'a Heap, Offset);

impl Drop for Candidate<'_> {
    fn drop(&mut self) {
        // SAFETY: nobody else has learned of the block.
        let _ = unsafe { self.0.free(self.1) };
    }
}

impl Heap {
    /// The most roots that a heap holds, queues included.
    pub const MAX_ROOTS: usize = 1152;

    /// The most bytes in the name of a root. A name has at least one, and none of them is zero.
    pub const MAX_ROOT_NAME: usize = 108;

    /// The offset that `name` stands for. Like all calls on roots, it never waits for anyone.
    ///
    /// ```
    /// let heap = shm_alloc::Options::new().anonymous()?;
    /// let block = heap.allocate(64)?;
    /// heap.set_root("index", block)?;
    /// assert_eq!(heap.root("index")?, Some(block));
    /// assert_eq!(heap.remove_root("index")?, Some(block));
    /// assert_eq!(heap.root("index")?, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn root(&self, name: impl AsRef<[u8]>) -> Result<Option<Offset>, Error> {
        Ok(self.look_up(&Key::new(name.as_ref())?).map(|value| value.offset))
    }

    /// Makes `name` stand for `offset`, with no type, and returns what it stood for. Null removes
    /// the name. Whoever finds the offset sees what this thread wrote before.
    ///
    /// A root does not keep its block alive, so [`disown`](Self::disown) an owned block first.
    pub fn set_root(&self, name: impl AsRef<[u8]>, offset: Offset) -> Result<Option<Offset>, Error> {
        Ok(self.replace_root(name.as_ref(), offset, |_| true)?.map(|old| old.offset))
    }

    /// As [`set_root`](Self::set_root), if `name` stands for `current`. In both arguments and in the
    /// result, null means that there is no such name. The inner result is that of
    /// [`AtomicOffset::compare_exchange`](crate::AtomicOffset::compare_exchange).
    ///
    /// ```
    /// use shm_alloc::Offset;
    /// let heap = shm_alloc::Options::new().anonymous()?;
    /// let (first, second) = (heap.allocate(64)?, heap.allocate(64)?);
    /// assert!(heap.compare_exchange_root("leader", Offset::NULL, first)?.is_ok());
    /// assert_eq!(heap.compare_exchange_root("leader", Offset::NULL, second)?, Err(first));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn compare_exchange_root(
        &self,
        name: impl AsRef<[u8]>,
        current: Offset,
        new: Offset,
    ) -> Result<Result<Offset, Offset>, Error> {
        let offset = |value: Option<Value>| value.map_or(Offset::NULL, |value| value.offset);
        let old = offset(self.replace_root(name.as_ref(), new, |old| offset(old) == current)?);
        Ok(if old == current { Ok(old) } else { Err(old) })
    }

    /// Removes `name` and returns what it stood for. The block is not freed, since others may be
    /// using it.
    pub fn remove_root(&self, name: impl AsRef<[u8]>) -> Result<Option<Offset>, Error> {
        self.set_root(name, Offset::NULL)
    }

    /// All the roots at one moment, sorted by name.
    pub fn roots(&self) -> Vec<Root> {
        let describe = |record: &[u32; WORDS]| {
            let Value { offset, kind } = Value::of(record);
            Root { name: name_in(record), offset, fingerprint: (kind != UNTYPED).then_some(kind) }
        };
        let records = self.roots_region().map(|region| self.table(&region).snapshot()).unwrap_or_default();
        let mut roots: Vec<Root> = records.iter().map(describe).collect();
        roots.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        roots
    }

    /// The block called `name`. If there is none, `init` fills in `size` zeroed bytes and they get
    /// the name. Callers that race may each run `init`; all get the same block, and the other
    /// blocks are freed. A root that has a type, or is no block of `size` bytes or more, is
    /// [`Error::WrongType`].
    ///
    /// ```
    /// let heap = shm_alloc::Options::new().anonymous()?;
    /// let first = heap.find_or_create_block("greeting", 5, |bytes| bytes.copy_from_slice(b"hello"))?;
    /// assert_eq!(heap.find_or_create_block("greeting", 5, |_| unreachable!())?, first);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn find_or_create_block(
        &self,
        name: impl AsRef<[u8]>,
        size: usize,
        init: impl FnOnce(&mut [u8]),
    ) -> Result<Offset, Error> {
        let offset = self.find_or_create_root(name.as_ref(), UNTYPED, size, |start| {
            // SAFETY: the block is new, and has `size` bytes of zeros.
            init(unsafe { std::slice::from_raw_parts_mut(start, size) })
        })?;
        self.usable_size(offset).is_ok_and(|room| room >= size).then_some(offset).ok_or(Error::WrongType)
    }

    fn table<'a>(&'a self, region: &'a Region) -> Table<'a, impl Stamps, WORDS> {
        Table { stamps: self.sharing(), region, records: RECORDS, limit: Self::MAX_ROOTS as u32 }
    }

    fn look_up(&self, key: &Key) -> Option<Value> {
        self.table(&self.roots_region()?).get(&key.0).as_ref().map(Value::of)
    }

    /// Points `name` to `offset`, or removes it, if `accept` agrees with the value that is returned.
    fn replace_root(
        &self,
        name: &[u8],
        offset: Offset,
        accept: impl Fn(Option<Value>) -> bool,
    ) -> Result<Option<Value>, Error> {
        let key = Key::new(name)?;
        self.require_writable()?;
        let (region, change) = match (offset.is_null(), self.roots_region()) {
            (true, None) => return Ok(None),
            (true, Some(region)) => (region, Change::Remove),
            (false, _) => (self.back_roots()?, Change::Put(key.record(Value { offset, kind: UNTYPED }))),
        };
        let decide = |old: Option<&_>| if accept(old.map(Value::of)) { change } else { Change::Keep };
        Ok(self.table(&region).update(&key.0, decide, plainly)?.as_ref().map(Value::of))
    }

    /// Whether `offset` lies in an object that safe code only ever borrows.
    #[cold]
    pub(crate) fn is_in_typed_root(&self, offset: Offset) -> bool {
        let has_it = |root: &Root| {
            root.fingerprint.is_some() && self.block_at(offset).is_ok_and(|block| block.offset == root.offset)
        };
        self.roots().iter().any(has_it)
    }

    /// The root called `name`, which must be of this kind.
    pub(crate) fn find_root(&self, name: &[u8], kind: u64) -> Result<Offset, Error> {
        of_kind(self.look_up(&Key::new(name)?), kind)
    }

    /// Removes the root called `name` if it is the structure in `block`, and frees that.
    ///
    /// # Safety
    /// Nobody uses the structure during or after this call.
    pub(crate) unsafe fn destroy_root(&self, name: &[u8], block: Offset) -> Result<(), Error> {
        let is_it = |old: Option<&_>| old.is_some_and(|old| Value::of(old).offset == block);
        let decide = |old: Option<&_>| if is_it(old) { Change::Remove } else { Change::Keep };
        let (key, region) = (Key::new(name)?, self.back_roots()?);
        let old = self.table(&region).update(&key.0, decide, |change| self.take(block, change, HEAD))?;
        // SAFETY: by this function's contract, and this call alone took the root.
        if is_it(old.as_ref()) { unsafe { self.free(block) } } else { Err(Error::NoSuchRoot) }
    }

    /// The only way to make a root that has a type. `init` gets a zeroed block of `size` bytes.
    pub(crate) fn find_or_create_root(
        &self,
        name: &[u8],
        kind: u64,
        size: usize,
        init: impl FnOnce(*mut u8),
    ) -> Result<Offset, Error> {
        let key = Key::new(name)?;
        if let found @ Some(_) = self.look_up(&key) {
            return of_kind(found, kind);
        }
        let region = self.back_roots()?;
        let candidate = Candidate(self, self.allocate_owned_zeroed(size)?);
        let offset = candidate.1;
        init(self.pointer(offset));
        let record = key.record(Value { offset, kind });
        let decide = |old: Option<&_>| if old.is_none() { Change::Put(record) } else { Change::Keep };
        match self.table(&region).update(&key.0, decide, |change| self.give(offset, change, HEAD))? {
            Some(winner) => of_kind(Some(Value::of(&winner)), kind),
            None => Ok(ManuallyDrop::new(candidate).1),
        }
    }

    /// Verifies the table of roots. Where a root points is its user's business.
    pub(crate) fn check_roots(&self) -> Result<(), Damage> {
        let Some(region) = self.roots_region() else { return Ok(()) };
        let require = |holds: bool, what: &'static str| holds.then_some(()).ok_or(Damage::new(what, None));
        require(self.table(&region).is_sound(), "a record in the table of roots has an impossible state")?;
        let mut records = self.table(&region).snapshot();
        require(records.len() <= Self::MAX_ROOTS, "there are more roots than the table admits")?;
        for record in &records {
            let intact = Key::new(&name_in(record)).is_ok_and(|key| record.starts_with(&key.0));
            require(intact, "the name of a root does not match its hash")?;
            require(!Value::of(record).offset.is_null(), "a root is null")?;
        }
        records.sort_unstable();
        let distinct = records.windows(2).all(|pair| name_in(&pair[0]) != name_in(&pair[1]));
        require(distinct, "two roots have the same name")
    }
}

fn of_kind(value: Option<Value>, kind: u64) -> Result<Offset, Error> {
    let value = value.ok_or(Error::NoSuchRoot)?;
    if value.kind == kind { Ok(value.offset) } else { Err(Error::WrongType) }
}
