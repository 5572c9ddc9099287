//! Plain data in the heap without unsafe code: typed roots, boxes and typed offsets.

mod boxed;
mod contents;
mod fingerprint;
mod offset;
mod tagged;

use zerocopy::FromZeros;

pub use boxed::ShmBox;
pub use contents::Contents;
pub(crate) use contents::{room_for, write_elements};
pub(crate) use fingerprint::kind_of;
pub use fingerprint::{Fingerprint, describe, describe_field};
pub use offset::{AtomicTypedOffset, TypedOffset};
pub use tagged::{AtomicTaggedOffset, TaggedOffset};

use crate::{Error, Heap, Offset};

impl Heap {
    /// The object called `name`, made from `init` if there is none. Callers that race may each run
    /// `init`; all get the same object, and none waits for another. A root of another type is
    /// [`Error::WrongType`].
    ///
    /// The object stays even if its name is removed: only [`free`](Self::free) ends it.
    ///
    /// ```
    /// use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    /// let heap = shm_alloc::Options::new().anonymous()?;
    /// heap.find_or_create("visits", || AtomicU64::new(0))?.fetch_add(1, Relaxed);
    /// assert_eq!(heap.find::<AtomicU64>("visits")?.load(Relaxed), 1);
    /// assert_eq!(heap.find::<u64>("visits"), Err(shm_alloc::Error::WrongType));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn find_or_create<T: Fingerprint>(
        &self,
        name: impl AsRef<[u8]>,
        init: impl FnOnce() -> T,
    ) -> Result<&T, Error> {
        let size = contents::room_for::<T>(size_of::<T>());
        // SAFETY: the block is new, and `room_for` makes it large enough and aligned.
        let write = |start: *mut u8| unsafe { start.cast::<T>().write(init()) };
        self.object(self.find_or_create_root(name.as_ref(), kind_of(T::FINGERPRINT), size, write)?)
    }

    /// As [`find_or_create`](Self::find_or_create), for an object that starts as zeros. It is made
    /// where it lies, so it may be larger than the stack.
    pub fn find_or_create_zeroed<T: FromZeros + Fingerprint>(
        &self,
        name: impl AsRef<[u8]>,
    ) -> Result<&T, Error> {
        let size = contents::room_for::<T>(size_of::<T>());
        self.object(self.find_or_create_root(name.as_ref(), kind_of(T::FINGERPRINT), size, |_| {})?)
    }

    /// The object called `name`, or [`Error::NoSuchRoot`]. A read-only heap refuses, because a
    /// reference to an atomic can write.
    pub fn find<T: Fingerprint>(&self, name: impl AsRef<[u8]>) -> Result<&T, Error> {
        self.object(self.find_root(name.as_ref(), kind_of(T::FINGERPRINT))?)
    }

    /// `offset` is that of a root with the fingerprint of `T`.
    fn object<T: Fingerprint>(&self, offset: Offset) -> Result<&T, Error> {
        self.require_writable()?;
        let is_aligned = offset.get().is_multiple_of(align_of::<T>() as u64);
        if self.usable_size(offset)? < contents::room_for::<T>(size_of::<T>()) || !is_aligned {
            return Err(Error::Damaged);
        }
        // SAFETY: the block is long enough and aligned. Only a call that has made a `T` there
        // gives a root this fingerprint, so everyone shares the block as a `T`, which is `Sync`.
        Ok(unsafe { &*self.pointer(offset).cast() })
    }
}
