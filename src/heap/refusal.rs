//! Saying why a request was refused: its size, the largest that fits, and what to change.

use std::fmt;

use super::Heap;
use crate::core::{Error, Fit, Geometry, MAX_CAPACITY};
use crate::shape::UNIT_ORDER;

/// An [`Error`] with the figures behind it, from [`Heap::explain`]. Its message names the setting
/// to change. Building and formatting it allocate nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// The cause.
    pub error: Error,
    /// The bytes that were asked for.
    pub size: u64,
    /// For [`Error::OutOfMemory`], about the largest request that fits now. Otherwise the largest
    /// that the heap ever accepts from this handle.
    pub largest: u64,
    align: u64,
    remedy: &'static str,
}

impl Heap {
    /// Adds figures and a remedy to the `error` that a request for `size` bytes got. It takes some
    /// microseconds whatever the heap's size, which is why a refusal does not do it unasked.
    ///
    /// ```
    /// let heap = shm_alloc::Options::new().size(64 << 20).anonymous()?;
    /// let refusal = heap.allocate(40 << 20).map_err(|error| heap.explain(error, 40 << 20)).unwrap_err();
    /// assert_eq!(refusal.largest, 32 << 20);
    /// assert!(refusal.to_string().contains("SHM_FIT=tight"));
    /// # Ok::<(), shm_alloc::OpenError>(())
    /// ```
    pub fn explain(&self, error: Error, size: usize) -> Refusal {
        self.explain_aligned(error, size as u64, 1)
    }

    pub(crate) fn explain_aligned(&self, error: Error, size: u64, align: u64) -> Refusal {
        let (geometry, inspector) = (self.geometry(), self.core().inspect());
        // A tight fit aligns no block beyond a unit without making it a power of two.
        let [own, tightest] = [self.fit(), geometry.fit_for(Fit::Tight)]
            .map(|fit| if align > 1 << UNIT_ORDER { Fit::Pow2 } else { fit });
        let (need, most) = (size.max(align), geometry.max_alloc(own));
        let (largest, remedy) = match error {
            Error::TooLarge => (most, remedy_for_size(geometry, need, own, tightest)),
            Error::OutOfMemory => {
                let largest = inspector.largest_listed();
                let tight_fits = own != tightest && largest < need && need <= inspector.longest_listed();
                (largest, if tight_fits { SET_TIGHT } else { FREE_OR_GROW })
            }
            Error::NoSpace => (most, "make room there, or put SHM_FILE elsewhere"),
            _ => (most, ""),
        };
        Refusal { error, size, largest, align, remedy }
    }
}

const SET_TIGHT: &str = "set SHM_FIT=tight, which does not round up to a power of two";
const FREE_OR_GROW: &str = "free blocks, or enlarge the heap (SHM_SIZE, or shm-alloc grow)";

/// What would make a heap accept `need` bytes, which it refuses under the fit `own`.
fn remedy_for_size(geometry: Geometry, need: u64, own: Fit, tightest: Fit) -> &'static str {
    let widest = Geometry::new(geometry.capacity, geometry.placement).unwrap_or(geometry);
    let uncapped = Geometry { min_order: geometry.min_order, ..widest };
    let is_capped = geometry.max_alloc(Fit::Tight) < uncapped.max_alloc(Fit::Tight);
    match [own, tightest].map(|fit| need <= uncapped.max_alloc(fit)) {
        _ if need > MAX_CAPACITY => "no heap is that large",
        [true, _] if is_capped => "create the heap with a higher SHM_MAX_ALLOC",
        [_, true] if is_capped => "create the heap without SHM_MAX_ALLOC, and set SHM_FIT=tight",
        _ if is_capped => "create a larger heap (SHM_SIZE) with a higher SHM_MAX_ALLOC",
        [false, true] => SET_TIGHT,
        _ => "enlarge the heap (SHM_SIZE, or shm-alloc grow)",
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.error.message().to_str().unwrap_or_default())?;
        if self.remedy.is_empty() {
            return Ok(());
        }
        write!(f, " (asked for {} bytes", self.size)?;
        if self.align > 1 {
            write!(f, " aligned to {}", self.align)?;
        }
        match self.error {
            // A structure or a shared value takes several blocks, of which this may not be the one that failed.
            Error::OutOfMemory if self.align == 1 && self.largest >= self.size => {}
            Error::OutOfMemory => write!(f, "; the largest that fits now is about {}", self.largest)?,
            Error::TooLarge => write!(f, "; the largest is {}", self.largest)?,
            _ => {}
        }
        write!(f, "): {}", self.remedy)
    }
}

impl std::error::Error for Refusal {}
