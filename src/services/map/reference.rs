//! A value of a map that is read where it lies.

use std::fmt;
use std::ops::Deref;
use std::ptr::NonNull;

use crate::{Contents, Guard, ShmArc};

/// A value from [`Map::get_ref`](crate::Map::get_ref). It stays valid and unchanged whatever happens to
/// its key, and keeps only its own memory. Under `fork` it is like a [`ShmArc`].
pub struct MapRef<'h, V: Contents + ?Sized> {
    pub(super) keeper: Keeper<'h, V>,
    pub(super) is_number: bool,
}

pub(super) enum Keeper<'h, V: Contents + ?Sized> {
    /// The value lies in the entry, which the guard protects.
    Entry {
        value: NonNull<V>,
        _guard: Guard<'h>,
    },
    Shared(ShmArc<'h, V>),
}

// SAFETY: it only reads the value, and any thread of a process may end a guard.
unsafe impl<V: Contents + Send + Sync + ?Sized> Send for MapRef<'_, V> {}
// SAFETY: as for `Send`.
unsafe impl<V: Contents + Send + Sync + ?Sized> Sync for MapRef<'_, V> {}

impl<'h, V: Contents + ?Sized> MapRef<'h, V> {
    /// The shared value, if the map has it as one. It does from 4 KiB up, and after
    /// [`put_shared`](crate::Map::put_shared).
    pub fn shared(this: &Self) -> Option<&ShmArc<'h, V>> {
        if let Keeper::Shared(value) = &this.keeper { Some(value) } else { None }
    }
}

impl<V: Contents + ?Sized> Deref for MapRef<'_, V> {
    type Target = V;

    fn deref(&self) -> &V {
        match &self.keeper {
            // SAFETY: a valid, aligned value that never changes, in a block that the guard keeps.
            Keeper::Entry { value, .. } => unsafe { value.as_ref() },
            Keeper::Shared(value) => value,
        }
    }
}

impl<V: Contents + fmt::Debug + ?Sized> fmt::Debug for MapRef<'_, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        V::fmt(self, f)
    }
}
