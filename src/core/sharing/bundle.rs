//! Bundles: shared values that keep other shared values, their *parts*, alive.
//!
//! A word for each part follows the bundle's bytes, at the next multiple of 8, and has the offset of that
//! part's control block. No part is a bundle.
//!
//! No hazard rests on a bundle's link to a part. That link is a new one, and whoever gets a part out of
//! a bundle adds another while it holds the bundle. So the link can be subtracted without a scan.

use super::exchange::Change;
use super::flush::Step;
use super::item::Thing;
use super::lease::Lease;
use super::shared::{Control, LENGTH, PART};
use crate::core::error::Error;
use crate::core::platform::Platform;
use crate::sync::AtomicU64;
use crate::sync::Ordering::Release;

impl<P: Platform> Lease<'_, P> {
    /// Fills an empty word of a new bundle. The caller holds both values.
    pub fn add_part(&mut self, word: &AtomicU64, part: Control) -> Result<(), Error> {
        self.add_link(part)?;
        let gives = &[Thing::Link(part.0)];
        self.exchange(Change { gives, ..Change::new(word, 0, part.0) })?.then_some(()).ok_or(Error::Damaged)
    }

    /// Lets go of the parts of a value that nobody has any more. Returns what the flush must do first, if
    /// anything, before the value itself goes.
    pub(super) fn drop_parts(&mut self, control: Control) -> Option<Step> {
        let (sharing, mut step) = (self.sharing, None);
        for word in sharing.part_words(control).rev() {
            while let part @ 1.. = sharing.read(word) {
                // One place stays vacant for freeing the parts whose last link this was.
                let mut vacancies = self.vacancies();
                let (Some(index), Some(_)) = (vacancies.next(), vacancies.next()) else {
                    return step.or(Some(Step::Stuck));
                };
                let change =
                    Change { takes: &[Thing::Link(part)], urgent: true, ..Change::new(word, part, 0) };
                match self.exchange(change) {
                    Ok(true) if !self.subtract_link(index) => step = Some(Step::ScanAgain),
                    Ok(_) => {}
                    Err(_) => return Some(Step::Stuck),
                }
            }
            // Release: follows the exchange, for a kill. The words must be forgotten before their block goes.
            sharing.word(control.0 + LENGTH).fetch_sub(PART, Release);
        }
        step
    }
}
