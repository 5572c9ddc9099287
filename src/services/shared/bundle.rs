//! Messages that refer to other shared values, for the bindings of languages that serialize their objects.

use crate::core::Link;
use crate::{Error, Heap, ShmArc};

/// A *bundle*: a shared copy of `bytes` that keeps `parts` alive for as long as anyone has it. No bytes that
/// a program sends can pass for one. A part that is a bundle itself is [`Error::WrongType`].
///
/// ```
/// use shm_alloc::{ShmArc, ffi};
/// let heap = shm_alloc::Options::new().anonymous()?;
/// let image = ShmArc::from_slice(&heap, &[7u8; 5000])?;
/// let message = ffi::bundle(&heap, b"a caption", [&image])?;
/// assert!(ffi::bundle_parts(&image)?.is_none());
/// drop(image);
/// assert_eq!(ffi::bundle_parts(&message)?.unwrap()[0][4999], 7);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn bundle<'v, 'h: 'v>(
    heap: &'h Heap,
    bytes: &[u8],
    parts: impl IntoIterator<Item = &'v ShmArc<'h, [u8]>>,
) -> Result<ShmArc<'h, [u8]>, Error> {
    let links = parts.into_iter().map(|part| ShmArc::link(part, heap)).collect::<Result<Vec<Link>, _>>()?;
    let context = heap.context()?;
    // SAFETY: it is a copy of bytes.
    unsafe { ShmArc::assemble(heap, context, context.new_bundle(bytes, &links)?) }
}

/// New holds on the parts of a [`bundle`], or `None` for any other value.
pub fn bundle_parts<'h>(value: &ShmArc<'h, [u8]>) -> Result<Option<Vec<ShmArc<'h, [u8]>>>, Error> {
    let heap = ShmArc::heap(value);
    let (whole, context) = (ShmArc::link(value, heap)?, heap.context()?);
    // SAFETY: only bytes become parts.
    let hold = |part: Link| unsafe { ShmArc::assemble(heap, context, context.hold_again(part)?) };
    context
        .sharing()
        .count_of_parts(whole.control())
        .map(|_| context.parts(whole).map(hold).collect())
        .transpose()
}
