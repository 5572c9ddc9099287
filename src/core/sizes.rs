//! From the size of a request to its class. This table is all that an opener's fit chooses.

use super::error::Error;
use super::format::{
    CACHED_SIZE, Class, FAST_SIZE, Fit, Geometry, MIN_ORDER, SPAN_STEPS, STEPS, Unit, step_of,
};
use crate::shape::{self, PAGE_ORDER, STEP_ORDER, UNIT_ORDER};

/// The pages of the largest block that is cached.
const LARGE_PAGES: usize = (CACHED_SIZE >> PAGE_ORDER) as usize;

/// The larger classes whose cached blocks may serve a tight request. Such blocks are few, and fetching
/// one from the tree takes ten times as long.
const NEIGHBOURS: u8 = 2;

pub struct Sizes {
    /// Per 16 bytes of size, the class of a span, or `NONE`.
    small: [Class; (FAST_SIZE >> MIN_ORDER) as usize + 1],
    /// Per page of size, the class of a larger block that is cached, or `NONE`.
    large: [Class; LARGE_PAGES + 1],
    /// Per step of the grid, the first class from there up that a tight fit uses in this heap.
    steps: [Class; STEPS as usize],
    fit: Fit,
    geometry: Geometry,
    /// The largest request under a tight fit.
    tight_max: u64,
}

impl Sizes {
    pub fn new(geometry: Geometry, fit: Fit) -> Self {
        let fit = geometry.fit_for(fit);
        let units = geometry.units().len() as u32;
        let is_used = |step: u32, class: Class| {
            let fine = class.size().ilog2() - class.size().trailing_zeros()
                <= shape::step_order(units).min(STEP_ORDER);
            !class.is_span() || step < SPAN_STEPS && fine && class.units() <= shape::longest_span(units)
        };
        let mut steps = [Class::NONE; STEPS as usize];
        for step in (0..STEPS).rev() {
            let class = Class::of_step(step);
            steps[step as usize] = if is_used(step, class) { class } else { steps[step as usize + 1] };
        }
        let small = [Class::NONE; (FAST_SIZE >> MIN_ORDER) as usize + 1];
        let mut sizes = Self {
            small,
            large: [Class::NONE; LARGE_PAGES + 1],
            steps,
            fit,
            geometry,
            tight_max: geometry.max_alloc(Fit::Tight),
        };
        for index in 0..small.len() {
            let class =
                sizes.class_for((index as u64) << MIN_ORDER, 1).ok().filter(|class| class.has_fast_path());
            sizes.small[index] = class.unwrap_or(Class::NONE);
        }
        for pages in 0..=LARGE_PAGES {
            let class = sizes.class_for((pages as u64) << PAGE_ORDER, 1).ok();
            sizes.large[pages] = class.filter(|class| !class.has_fast_path()).unwrap_or(Class::NONE);
        }
        sizes
    }

    pub fn fit(&self) -> Fit {
        self.fit
    }

    pub fn max_alloc(&self) -> u64 {
        self.geometry.max_alloc(self.fit)
    }

    /// The class of a span, or `NONE`, for a size that the fast path serves.
    #[inline(always)]
    pub fn small(&self, size: u64) -> Option<Class> {
        (size <= FAST_SIZE).then(|| self.small[size.div_ceil(1 << MIN_ORDER) as usize])
    }

    /// The classes whose cached blocks serve `size`, if it is beyond the fast path, best first.
    #[inline(always)]
    pub fn large(&self, size: u64) -> Option<impl Iterator<Item = Class>> {
        let first = *self.large.get(size.div_ceil(1 << PAGE_ORDER) as usize).filter(|_| size > FAST_SIZE)?;
        // All these classes are multiples of a page, but a larger one may lack a greater alignment.
        let is_free = self.fit == Fit::Tight && size.trailing_zeros() <= PAGE_ORDER && first != Class::NONE;
        Some((first.0..first.0 + 1 + if is_free { NEIGHBOURS } else { 0 }).map(Class))
    }

    /// The alignment that a tight block of `size` bytes gets. A multiple of a power of two lies on
    /// one, up to a unit, so room for any number of values of a type is aligned for that type.
    #[inline]
    fn alignment(&self, size: u64, align: u64) -> u64 {
        let zeros = size.max(1).trailing_zeros().min(UNIT_ORDER);
        align.max(1 << self.geometry.min_order).max(1 << zeros)
    }

    #[inline]
    pub fn class_for(&self, size: u64, align: u64) -> Result<Class, Error> {
        self.class_under(self.fit, size, align)
    }

    /// The fit of a request that wants a `tight` one, whatever the opener chose.
    #[inline]
    pub fn fit_for(&self, tight: bool) -> Fit {
        if tight && self.geometry.min_order <= UNIT_ORDER { Fit::Tight } else { self.fit }
    }

    #[inline]
    pub fn class_under(&self, fit: Fit, size: u64, align: u64) -> Result<Class, Error> {
        if !align.is_power_of_two() {
            return Err(Error::BadAlignment);
        }
        let align = self.alignment(size, align);
        if fit == Fit::Pow2 || align > 1 << UNIT_ORDER {
            let order = (size.max(align) - 1).ilog2() + 1;
            return if order <= self.geometry.max_order {
                Ok(Class::pow2(order))
            } else {
                Err(Error::TooLarge)
            };
        }
        if size.max(align) > self.tight_max {
            return Err(Error::TooLarge);
        }
        Ok(self.tight_from((size.max(1) + align - 1) & !(align - 1), align))
    }

    /// The first class that holds `size` bytes and whose blocks have the alignment.
    #[inline]
    fn tight_from(&self, size: u64, align: u64) -> Class {
        let classes = self.steps.iter().skip(step_of(size) as usize);
        let class = classes.copied().find(|class| class.size() & (align - 1) == 0);
        class.unwrap_or_else(|| Class::run(Unit::of(size - 1).0 + 1))
    }

    /// The classes that a tight fit tries, in order, when there is no room for `class`: spans of up
    /// to twice the size, and then the least that takes a single span or run of its own.
    pub fn substitutes(&self, fit: Fit, class: Class, size: u64, align: u64) -> impl Iterator<Item = Class> {
        let align = self.alignment(size, align);
        let next = move |class: &Class| class.is_span().then(|| self.tight_from(class.size() + 1, align));
        let larger = std::iter::successors(next(&class), next).filter(move |_| fit == Fit::Tight);
        let whole = Unit(Unit::of(class.size().max(1) - 1).0 + 1).offset();
        let most = (2 * class.size()).min(self.tight_max);
        larger.take_while(move |class| class.size() <= most && (class.is_span() || class.size() == whole))
    }

    /// Whether a request under this fit can be given a block of `class`.
    pub fn uses(&self, class: Class) -> bool {
        self.class_for(class.size(), 1) == Ok(class)
    }
}
