//! An atomic offset that counts its changes.

use std::sync::atomic::{AtomicU64, Ordering};

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use crate::Offset;

/// A block's offset is a multiple of 16 below 2^40, which leaves 28 bits of a word.
const SHIFT: u32 = 4;
const OFFSET_BITS: u32 = 36;

/// What an [`AtomicTaggedOffset`] held at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct TaggedOffset(u64);

impl TaggedOffset {
    /// The offset.
    pub const fn offset(self) -> Offset {
        Offset::new((self.0 % (1 << OFFSET_BITS)) << SHIFT)
    }

    /// The number of changes so far, modulo 2^28.
    pub const fn tag(self) -> u32 {
        (self.0 >> OFFSET_BITS) as u32
    }

    #[track_caller]
    const fn followed_by(self, offset: Offset) -> Self {
        let bits = offset.get().rotate_right(SHIFT);
        assert!(bits < 1 << OFFSET_BITS, "a tagged offset is a multiple of 16 below 2^40");
        Self((self.tag() as u64 + 1) << OFFSET_BITS | bits)
    }
}

/// The offset of a block, with a tag that each change advances. So a compare-and-swap fails if the
/// offset has gone and come back meanwhile, which is the ABA problem.
///
/// The tag has 28 bits. To be fooled, a caller must pause while exactly a multiple of 268 million
/// changes are made, of which the last restores its offset. [`Heap::protect`](crate::Heap::protect)
/// rules out even that for a block that is freed in between, and also makes the block safe to read.
///
/// Writing an offset that no block can have panics.
///
/// ```
/// use shm_alloc::{AtomicTaggedOffset, Offset};
/// use std::sync::atomic::Ordering::{AcqRel, Acquire};
/// let top = AtomicTaggedOffset::default();
/// let seen = top.load(Acquire);
/// for offset in [Offset::new(65536), Offset::NULL] {
///     top.fetch_update(AcqRel, Acquire, |_| Some(offset)).unwrap();
/// }
/// assert_eq!(top.load(Acquire).offset(), seen.offset());
/// assert!(top.compare_exchange(seen, Offset::new(131072), AcqRel, Acquire).is_err());
/// ```
#[derive(Debug, Default, FromBytes, IntoBytes, KnownLayout)]
#[repr(transparent)]
pub struct AtomicTaggedOffset(AtomicU64);

impl AtomicTaggedOffset {
    /// Starts at `offset`.
    #[track_caller]
    pub const fn new(offset: Offset) -> Self {
        Self(AtomicU64::new(TaggedOffset(0).followed_by(offset).0))
    }

    /// Reads the offset and its tag.
    pub fn load(&self, order: Ordering) -> TaggedOffset {
        TaggedOffset(self.0.load(order))
    }

    /// Writes `new` if nothing has changed since `current` was read. Either way it returns what was there.
    #[track_caller]
    pub fn compare_exchange(
        &self,
        current: TaggedOffset,
        new: Offset,
        success: Ordering,
        failure: Ordering,
    ) -> Result<TaggedOffset, TaggedOffset> {
        let outcome = self.0.compare_exchange(current.0, current.followed_by(new).0, success, failure);
        outcome.map(TaggedOffset).map_err(TaggedOffset)
    }

    /// As [`compare_exchange`](Self::compare_exchange), but it may fail for no reason.
    #[track_caller]
    pub fn compare_exchange_weak(
        &self,
        current: TaggedOffset,
        new: Offset,
        success: Ordering,
        failure: Ordering,
    ) -> Result<TaggedOffset, TaggedOffset> {
        let outcome = self.0.compare_exchange_weak(current.0, current.followed_by(new).0, success, failure);
        outcome.map(TaggedOffset).map_err(TaggedOffset)
    }

    /// Writes what `change` makes of the offset, unless that is `None`. Either way it returns what was there.
    pub fn fetch_update(
        &self,
        set: Ordering,
        fetch: Ordering,
        mut change: impl FnMut(Offset) -> Option<Offset>,
    ) -> Result<TaggedOffset, TaggedOffset> {
        let next = |old: u64| Some(TaggedOffset(old).followed_by(change(TaggedOffset(old).offset())?).0);
        self.0.fetch_update(set, fetch, next).map(TaggedOffset).map_err(TaggedOffset)
    }
}
