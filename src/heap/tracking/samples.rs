//! The site of each tracked block, in a table of fixed size.
//!
//! A block that finds its bucket full draws lots with the sample there that stands for the fewest bytes. Each wins
//! in proportion to its bytes, and the winner then stands for both. So the expected figures of every site stay
//! right, whatever is freed later, and they are exact until a bucket is full.
//!
//! All accesses are Relaxed. A sample is one word, and `Records` orders the record that it names.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::core::header::seal_of;

const BUCKET: usize = 8;
const SITE_SHIFT: u32 = 36;
const COUNT_SHIFT: u32 = 51;
/// A count is an `f32` of 1 or more, without the low bits of its fraction and the high ones of its exponent.
const DROPPED_BITS: u32 = 15;

#[derive(Clone, Copy)]
struct Sample(u64);

impl Sample {
    /// `dither` rounds the count up or down at random, so that on average it is right.
    fn new(offset: u64, site: u64, count: f64, dither: u32) -> Self {
        let bits = (count as f32).clamp(1.0, (1u32 << 31) as f32).to_bits() - 1f32.to_bits();
        let count = (bits + dither % (1 << DROPPED_BITS)) >> DROPPED_BITS;
        Self(offset >> 4 | site << SITE_SHIFT | u64::from(count) << COUNT_SHIFT)
    }

    fn offset(self) -> u64 {
        (self.0 % (1 << SITE_SHIFT)) << 4
    }

    fn site(self) -> u64 {
        (self.0 % (1 << COUNT_SHIFT)) >> SITE_SHIFT
    }

    /// How many blocks it stands for.
    fn count(self) -> f64 {
        f32::from_bits((((self.0 >> COUNT_SHIFT) as u32) << DROPPED_BITS) + 1f32.to_bits()).into()
    }
}

#[derive(Clone, Copy)]
pub struct Samples<'a>(pub &'a [AtomicU64]);

impl Samples<'_> {
    /// `size_of` gives the room of a block that is still tracked. `site` is called only if the block is kept.
    pub fn add(self, offset: u64, size: u64, size_of: impl Fn(u64) -> Option<u64>, site: impl Fn() -> u64) {
        static DRAWS: AtomicU64 = AtomicU64::new(0);
        let bucket = &self.0[(seal_of(offset) >> 32) as usize % (self.0.len() / BUCKET) * BUCKET..][..BUCKET];
        // That of an earlier block at this offset must go before any other.
        let bytes_of = |old: Sample| match old.offset() == offset {
            true => -1.0,
            false => size_of(old.offset()).map_or(0.0, |size| size as f64 * old.count()),
        };
        loop {
            let samples = bucket.iter().map(|word| (word, Sample(word.load(Relaxed))));
            let weighed = samples.map(|(word, old)| (word, old, bytes_of(old)));
            let Some((word, old, bytes)) = weighed.min_by(|one, other| one.2.total_cmp(&other.2)) else {
                return;
            };
            let (both, lot) =
                (bytes.max(0.0) + size as f64, seal_of(seal_of(DRAWS.fetch_add(1, Relaxed)) ^ offset));
            let new = match (lot >> 32) as f64 * both < size as f64 * (1u64 << 32) as f64 {
                true => Sample::new(offset, site(), both / size as f64, lot as u32),
                false => Sample::new(old.offset(), old.site(), old.count() * both / bytes, lot as u32),
            };
            if word.compare_exchange(old.0, new.0, Relaxed, Relaxed).is_ok() {
                return;
            }
        }
    }

    /// The site of each sample that still holds, and the blocks and bytes that it stands for.
    pub fn live(self, size_of: impl Fn(u64) -> Option<u64>) -> impl Iterator<Item = (u64, f64, f64)> {
        let samples = self.0.iter().map(|word| Sample(word.load(Relaxed)));
        samples.filter_map(move |sample| {
            Some((sample.site(), sample.count(), sample.count() * size_of(sample.offset())? as f64))
        })
    }
}
