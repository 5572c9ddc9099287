//! A shared value as an object with the buffer protocol. Nothing but its own end lets go of the value.

use std::ffi::c_int;
use std::mem::MaybeUninit;

use pyo3::ffi;
use pyo3::prelude::*;

use crate::attachment::{Attachment, Value};
use crate::holds::holds;

#[pyclass(frozen, module = "shm_alloc._native")]
pub struct Buffer {
    pub start: usize,
    #[pyo3(get)]
    pub nbytes: usize,
    readonly: bool,
    #[pyo3(get)]
    attachment: Py<Attachment>,
}

impl Buffer {
    /// `value` lies in the heap of `attachment`.
    pub fn new(attachment: &Bound<'_, Attachment>, value: Value, readonly: bool) -> Self {
        let (start, nbytes) = holds().add(attachment, value);
        Self { start, nbytes, readonly, attachment: attachment.clone().unbind() }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let last = holds().remove_buffer(self.start);
        drop(last);
    }
}

#[pymethods]
impl Buffer {
    /// # Safety
    /// `view` is writable, as the protocol has it.
    unsafe fn __getbuffer__(this: Bound<'_, Self>, view: *mut ffi::Py_buffer, flags: c_int) -> PyResult<()> {
        let Self { start, nbytes, readonly, .. } = *this.get();
        let start = std::ptr::with_exposed_provenance_mut(start);
        // SAFETY: by this function's contract. The view keeps `this`, and so the memory.
        match unsafe {
            ffi::PyBuffer_FillInfo(view, this.as_ptr(), start, nbytes as isize, readonly.into(), flags)
        } {
            0 => Ok(()),
            _ => Err(PyErr::fetch(this.py())),
        }
    }

    /// The same memory, which cannot be written through the result.
    fn to_readonly(&self, py: Python<'_>) -> Self {
        holds().add_buffer(self.start);
        Self { readonly: true, attachment: self.attachment.clone_ref(py), ..*self }
    }
}

/// If the first element of an array or view lies in a heap: a buffer for its whole block, and the position there.
#[pyfunction]
pub fn locate(exporter: &Bound<'_, PyAny>) -> PyResult<Option<(Buffer, usize)>> {
    let mut view = MaybeUninit::uninit();
    // SAFETY: the view is read only if the call has filled it. It asks for no format, which dates would lack.
    let (address, readonly) = unsafe {
        if ffi::PyObject_GetBuffer(exporter.as_ptr(), view.as_mut_ptr(), ffi::PyBUF_STRIDES) != 0 {
            return Err(PyErr::fetch(exporter.py()));
        }
        let found = (view.assume_init_ref().buf.addr(), view.assume_init_ref().readonly != 0);
        ffi::PyBuffer_Release(view.as_mut_ptr());
        found
    };
    let mut holds = holds();
    let Some((start, hold)) = holds.around(address) else { return Ok(None) };
    let buffer =
        Buffer { start, nbytes: hold.len, readonly, attachment: hold.attachment.clone_ref(exporter.py()) };
    holds.add_buffer(start);
    Ok(Some((buffer, address - start)))
}
