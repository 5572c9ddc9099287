//! Calling back into Python.

use std::hint::black_box;

use pyo3::ffi::{PyObject, PyObject_Call};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyDict, PyTuple};

use crate::error::{Empty, Full, ShutDown};

pub struct Function(&'static str, &'static str, PyOnceLock<Py<PyAny>>);

pub static DUMPS: Function = Function("pickle", "dumps", PyOnceLock::new());
pub static LOADS: Function = Function("pickle", "loads", PyOnceLock::new());
pub static PACK: Function = Function("shm_alloc._pickling", "pack", PyOnceLock::new());
pub static ENCODE: Function = Function("shm_alloc._keys", "encode", PyOnceLock::new());
pub static FRAMES: Function = Function("shm_alloc._site", "frames", PyOnceLock::new());

type Call = unsafe extern "C-unwind" fn(*mut PyObject, *mut PyObject, *mut PyObject) -> *mut PyObject;

/// At exit, CPython before 3.14 ends a daemon thread by unwinding it, which aborts the process once it reaches
/// PyO3. This stops the thread on the way, as later versions do themselves.
struct Stopper;

impl Drop for Stopper {
    fn drop(&mut self) {
        loop {
            std::thread::park();
        }
    }
}

impl Function {
    pub fn call<'py>(
        &self,
        py: Python<'py>,
        arguments: impl IntoPyObject<'py, Output = Bound<'py, PyTuple>, Error: Into<PyErr>>,
        options: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (function, arguments) =
            (self.2.import(py, self.0, self.1)?, arguments.into_pyobject(py).map_err(Into::into)?);
        let (options, stopper) = (options.map_or(std::ptr::null_mut(), Bound::as_ptr), Stopper);
        // SAFETY: that is its signature. It gets a callable, a tuple and a dict or null, with the GIL, and returns a
        // new reference or an error.
        unsafe {
            // Through a pointer that the optimizer cannot follow, since PyO3 declares that it never unwinds.
            let call = std::mem::transmute::<*const (), Call>(black_box(PyObject_Call as *const ()));
            let result = call(function.as_ptr(), arguments.as_ptr(), options);
            std::mem::forget(stopper);
            Bound::from_owned_ptr_or_err(py, result)
        }
    }
}

/// Looks up all that would be looked up on first use. That releases the GIL, and a child that another thread
/// forks meanwhile would wait for it for ever.
#[pyfunction]
pub fn prepare(py: Python<'_>) -> PyResult<()> {
    for Function(module, name, cell) in [&DUMPS, &LOADS, &PACK, &ENCODE, &FRAMES] {
        cell.import(py, module, name)?;
    }
    let _ = (py.get_type::<Empty>(), py.get_type::<Full>(), py.get_type::<ShutDown>());
    // PyO3 has look-ups of its own for the first error that it fetches.
    let _ = py.None().bind(py).call0();
    Ok(())
}
