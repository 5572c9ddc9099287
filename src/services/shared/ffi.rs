//! Shared values for callers that name a hold by the offset of the value's bytes, as C does.

use std::mem::ManuallyDrop;

use super::{Guard, ShmArc};
use crate::core::Held;
use crate::segment::Loan;
use crate::{AtomicOffset, Error, Heap, Offset};

/// A new value of `size` bytes with unspecified contents, which the process holds.
pub fn new_hold(heap: &Heap, size: usize) -> Result<Offset, Error> {
    let context = heap.context()?;
    Ok(Offset::new(context.park(context.new_value(size as u64, 1)?)))
}

/// Gives up the handle, and leaves its hold to the process.
#[inline]
pub fn into_hold(value: ShmArc<'_, [u8]>) -> Result<Offset, Error> {
    ShmArc::park(value)
}

/// Lends `work` the value at `value`, or fails with [`Error::NotHeld`].
///
/// # Safety
/// If the process holds a value there, that is bytes which nobody changes or releases meanwhile.
pub unsafe fn with_hold<'h, T>(
    heap: &'h Heap,
    value: Offset,
    work: impl FnOnce(&ShmArc<'h, [u8]>) -> Result<T, Error>,
) -> Result<T, Error> {
    let context = heap.context()?;
    context.with_parked(value.get(), |link| {
        // SAFETY: by this function's contract. Bytes have no length or alignment to refuse.
        work(&ManuallyDrop::new(unsafe { ShmArc::assemble(heap, context, Held::borrowed(link)) }?))
    })
}

/// Ends one hold of the process, or fails with [`Error::NotHeld`].
///
/// # Safety
/// If the process holds a value there, it has a hold that no `ShmArc` stands for and nobody needs.
#[inline]
pub unsafe fn release(heap: &Heap, value: Offset) -> Result<(), Error> {
    heap.context()?.release(value.get())
}

/// As [`Heap::protect`], but the protection lasts until [`unprotect`].
pub fn protect(heap: &Heap, word: &AtomicOffset) -> Result<Offset, Error> {
    Ok(heap.protect(word)?.map_or(Offset::NULL, Guard::park))
}

/// Ends one protection of `block` that [`protect`] began, or fails with [`Error::NotHeld`].
///
/// # Safety
/// If the process has such a protection, nobody needs it.
pub unsafe fn unprotect(heap: &Heap, block: Offset) -> Result<(), Error> {
    heap.context()?.unprotect_parked(block.get())
}

/// Keeps this process from counting as dead for as long as it, or a child that it forks, has the result. So
/// the child can clone what it inherits even if its parent is killed meanwhile. `None` where the heap knows
/// this process by its pid.
pub fn lend_life(heap: &Heap) -> Option<Loan> {
    heap.lend_life()
}
