//! Seeded choices that cost a few instructions and have no period for a branch predictor to learn.

/// A linear congruential generator. Only the upper bits of its numbers are used.
#[derive(Clone, Copy)]
pub struct Random(u64);

impl Random {
    pub fn new(seed: usize) -> Self {
        Self((seed as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    #[inline(always)]
    pub fn advance(&mut self) {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
    }

    /// A number below `bound` (at most 2^32), from the top bits of the current state.
    #[inline(always)]
    pub fn below(self, bound: usize) -> usize {
        (((self.0 >> 32) * bound as u64) >> 32) as usize
    }

    /// A number from 0 up to 1, from the same bits.
    pub fn share(self) -> f64 {
        (self.0 >> 32) as f64 / (1_u64 << 32) as f64
    }

    /// Advances and picks a size, from bits that leave `below` independent of it.
    #[inline(always)]
    pub fn size(&mut self, sizes: &Sizes) -> usize {
        self.advance();
        sizes.0[(self.0 >> 30) as usize % sizes.0.len()] as usize
    }
}

/// The size that lies `share` of the way from `least` to `most` on a logarithmic scale.
pub fn log_scale(least: usize, most: usize, share: f64) -> usize {
    (least as f64 * (most as f64 / least as f64).powf(share)).round() as usize
}

/// A table of sizes to pick from.
pub struct Sizes([u32; Sizes::COUNT]);

impl Sizes {
    const COUNT: usize = 512;

    /// Sizes whose logarithms are evenly spread.
    pub fn log_uniform(least: usize, most: usize) -> Self {
        let share = |index| (index as f64 + 0.5) / Self::COUNT as f64;
        Self(std::array::from_fn(|index| log_scale(least, most, share(index)) as u32))
    }

    /// Sizes between two powers of two: every order is equally likely, as is every size within one.
    pub fn new(least: usize, most: usize) -> Self {
        let orders = (most / least).ilog2() as usize + 1;
        let mut random = Random::new(0);
        Self(std::array::from_fn(|index| {
            let top = least << (index % orders);
            random.advance();
            (top - random.below(top / 2)).max(least) as u32
        }))
    }
}
