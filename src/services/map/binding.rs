//! What the binding of another language needs of a map of bytes, to store its own kinds of value there.

use std::time::Duration;

use super::entry::Source;
use super::table::Expected;
use crate::{Error, Map, MapRef, ShmArc};

/// A value for [`map_put`].
#[derive(Clone, Copy, Debug)]
pub enum Payload<'v, 'h> {
    /// As for [`Map::put`].
    Bytes(&'v [u8]),
    /// Its 8 bytes, as [`Map::add`] leaves them.
    Number(i64),
    /// As for [`Map::put_shared`]. The parts of a bundle count against the budget too.
    Shared(&'v ShmArc<'h, [u8]>),
}

/// Gives `key` the value, unless it has one and `replace` is false. Returns whether it did.
pub fn map_put<'h>(
    map: &Map<'h>,
    key: &[u8],
    value: Payload<'_, 'h>,
    ttl: Option<Duration>,
    replace: bool,
) -> Result<bool, Error> {
    let source = match value {
        Payload::Bytes(bytes) => Source::Bytes(bytes),
        Payload::Number(number) => Source::Number(number),
        Payload::Shared(value) => map.source(value)?,
    };
    map.table()?.put(
        key,
        if replace { Expected::Anything } else { Expected::Nothing },
        source,
        map.expiry(ttl),
    )
}

/// The value as a number, if [`Map::add`] or a [`Payload::Number`] made it.
pub fn map_number(value: &MapRef<'_, [u8]>) -> Option<i64> {
    Some(i64::from_ne_bytes(value.is_number.then(|| value[..].try_into().ok())??))
}

/// Runs `allocate` for a key and a value of `bytes` bytes in all. While that finds the heap full, the map
/// makes room as for a put. It fails with [`Error::OverBudget`] as a put would.
pub fn map_with_room<T>(
    map: &Map<'_>,
    bytes: u64,
    allocate: impl FnMut() -> Result<T, Error>,
) -> Result<T, Error> {
    let table = map.table()?;
    table.admit(bytes).and_then(|()| table.with_room(allocate))
}
