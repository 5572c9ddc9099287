//! Where a block's span lies, by the rule of the file format.

use std::ops::Range;

/// Spans and large blocks are made of units of this size.
pub const UNIT: u64 = 64 << 10;

/// The units that a live block keeps from all other sizes: its own if it fills whole units, and
/// else those of its span. `size` is the room that the block takes.
pub fn units_around(offset: u64, size: u64) -> Range<u64> {
    if size.is_multiple_of(UNIT) {
        return offset / UNIT..(offset + size) / UNIT;
    }
    // A span is the shortest that its blocks fill to within 1/32, and they start at its start.
    let length = (1..).find(|units| units * UNIT % size * 32 <= units * UNIT).unwrap();
    let start = (0..=offset / UNIT).rfind(|unit| (offset - unit * UNIT).is_multiple_of(size)).unwrap();
    start..start + length
}

/// The alignment of a tight block of `size` bytes: what divides the size, from 16 up to a unit.
pub fn tight_alignment(size: u64) -> u64 {
    1 << size.max(1).trailing_zeros().clamp(4, UNIT.ilog2())
}
