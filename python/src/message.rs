//! From an object to what lies in the heap, and back.
//!
//! `bytes` stay as they are, for programs in other languages. Any other object becomes a bundle of its pickle and
//! its arrays. Only a bundle is ever unpickled, and no bytes that are sent can pass for one.

use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyDict, PyFloat, PyInt, PyString};
use shm_alloc::{Error, ShmArc, ffi};

use crate::attachment::{Attachment, Value};
use crate::buffer::Buffer;
use crate::callback::{DUMPS, LOADS, PACK};
use crate::error::exception;
use crate::holds::holds;

/// The first that passes buffers apart from the pickle.
const PROTOCOL: u8 = 5;

pub struct Pickled<'py> {
    attachment: Bound<'py, Attachment>,
    pickle: Bound<'py, PyBytes>,
    /// They lie in the attachment's heap.
    parts: Vec<Bound<'py, Buffer>>,
    /// The sender's arrays that are not copied.
    arrays: Vec<Bound<'py, PyAny>>,
}

impl<'py> Pickled<'py> {
    /// Arrays from elsewhere are copied into the heap. If there is a `cache`, it makes room for them.
    pub fn new(
        attachment: &Bound<'py, Attachment>,
        object: &Bound<'py, PyAny>,
        cache: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<Self> {
        let py = object.py();
        let is_simple = object.is_exact_instance_of::<PyString>()
            || object.is_exact_instance_of::<PyInt>()
            || object.is_exact_instance_of::<PyFloat>()
            || object.is_exact_instance_of::<PyBool>()
            || object.is_none();
        let (pickle, parts, arrays) = match is_simple {
            true => (DUMPS.call(py, (object, PROTOCOL), None)?.cast_into()?, vec![], vec![]),
            false => PACK.call(py, (object, attachment, cache), None)?.extract()?,
        };
        Ok(Self { attachment: attachment.clone(), pickle, parts, arrays })
    }

    pub fn len(&self) -> usize {
        self.pickle.as_bytes().len()
    }

    /// With that of the parts.
    pub fn weight(&self) -> usize {
        self.len() + self.parts.iter().map(|part| part.get().nbytes + size_of::<u64>()).sum::<usize>()
    }

    /// # Safety
    /// The result is dropped while `self` lives.
    pub unsafe fn to_bundle(&self) -> Result<Value, Error> {
        // SAFETY: `self` has the attachment, and outlives the result.
        let heap = unsafe { self.attachment.get().lasting_heap() };
        if self.parts.is_empty() {
            let pickle = self.pickle.as_bytes();
            return crate::wait::working(self.pickle.py(), pickle.len(), || ffi::bundle(heap, pickle, []));
        }
        let holds = holds();
        let values =
            self.parts.iter().filter_map(|part| holds.around(part.get().start)).map(|(_, hold)| &hold.value);
        // Unpickling ignores the offsets. With them, two bundles that have the same bytes have the same parts.
        let offsets = values.clone().flat_map(|value| ShmArc::offset(value).offset().get().to_ne_bytes());
        ffi::bundle(heap, &Vec::from_iter(self.pickle.as_bytes().iter().copied().chain(offsets)), values)
    }

    /// Keeps the sender from writing through the arrays that it has passed, now that others read them.
    pub fn freeze(&self) -> PyResult<()> {
        self.arrays.iter().try_for_each(|array| array.call_method1("setflags", (false,)).map(drop))
    }
}

/// The object in `value`, which lies in the heap of `attachment`.
pub fn unpack<'py>(
    attachment: &Bound<'py, Attachment>,
    value: &Value,
    readonly: bool,
) -> PyResult<Bound<'py, PyAny>> {
    let py = attachment.py();
    let bytes = PyBytes::new(py, value).into_any();
    let Some(parts) = ffi::bundle_parts(value).map_err(exception)? else { return Ok(bytes) };
    let buffers = Vec::from_iter(parts.into_iter().map(|part| Buffer::new(attachment, part, readonly)));
    if buffers.is_empty() {
        return LOADS.call(py, (bytes,), None);
    }
    let options = PyDict::new(py);
    options.set_item("buffers", buffers)?;
    LOADS.call(py, (bytes,), Some(&options))
}
