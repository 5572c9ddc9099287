//! Making a bundle, a shared value that keeps others alive, and getting its parts.

use super::context::Context;
use super::error::Error;
use super::platform::Platform;
use super::sharing::{Control, MAX_PARTS, bundle_bytes};
use super::values::{Held, Link};
use crate::shape::URGENT_BYTES;

impl<'a, P: Platform> Context<'a, P> {
    /// A copy of `bytes` with links to `parts`, which the caller holds.
    pub fn new_bundle(self, bytes: &[u8], parts: &[Link]) -> Result<Held<'a>, Error> {
        let (sharing, len, count) = (self.sharing(), bytes.len() as u64, parts.len() as u64);
        if count > MAX_PARTS {
            return Err(Error::TooLarge);
        } else if parts.iter().any(|part| sharing.count_of_parts(part.control()).is_some()) {
            return Err(Error::WrongType);
        }
        let is_large = len >= URGENT_BYTES || count > 0;
        let held = self.filled(self.new_value_as(bundle_bytes(len, count), 1, is_large)?, bytes)?;
        sharing.make_bundle(held.link.control(), len, count);
        let mut places = sharing.part_words(held.link.control()).zip(parts);
        match places
            .try_for_each(|(word, part)| self.with_lease(|lease| lease.add_part(word, part.control())))
        {
            Ok(()) => Ok(held),
            Err(error) => (self.let_go(held), Err(error)).1,
        }
    }

    /// The parts of a value that the caller holds. One that is no bundle has none.
    pub fn parts(self, whole: Link) -> impl Iterator<Item = Link> {
        let words = self.sharing().part_words(whole.control());
        words.map(move |word| self.link_to(Control(self.sharing().read(word))))
    }

    /// The length of a value that the caller holds, with those of its parts.
    pub fn weight(self, whole: Link) -> u64 {
        let values = self.parts(whole).chain([whole]);
        values.map(|value| self.sharing().bytes_of(value.control()).1).sum()
    }
}
