//! The exception for each failure.

use std::path::Path;

use pyo3::exceptions::{PyMemoryError, PyOSError, PyRuntimeError, PyTypeError, PyValueError};
use pyo3::{PyErr, create_exception, import_exception};
use shm_alloc::{Error, Heap, OpenError};

import_exception!(queue, Empty);
import_exception!(queue, Full);
import_exception!(shm_alloc._queue, ShutDown);
create_exception!(
    shm_alloc._native,
    OverBudget,
    PyValueError,
    "An entry is larger than the whole of max_bytes."
);

pub fn exception(error: Error) -> PyErr {
    let text = error.to_string();
    match error {
        Error::Empty => Empty::new_err(()),
        Error::Full => Full::new_err(()),
        Error::Closed => ShutDown::new_err("the queue is shut down"),
        Error::OutOfMemory | Error::NoSpace | Error::Backing | Error::TooLarge => {
            PyMemoryError::new_err(text)
        }
        Error::WrongType => PyTypeError::new_err("the heap has something of another kind under this name"),
        Error::BadName | Error::NameTooLong | Error::BadCapacity | Error::NotACounter => {
            PyValueError::new_err(text)
        }
        Error::OverBudget => {
            OverBudget::new_err("the key and the value, with 64 bytes, are more than max_bytes")
        }
        Error::NotOwner => {
            PyRuntimeError::new_err("the subscription is the parent's: subscribe again in this process")
        }
        _ => PyOSError::new_err((error.errno(), text)),
    }
}

/// As `exception`, for a call that asked for `size` bytes.
pub fn refusal(heap: &Heap, size: usize) -> impl Fn(Error) -> PyErr {
    move |error| {
        let (cause, remedy) = match error {
            Error::OutOfMemory => {
                ("the heap is full", "let go of something, or give a new heap a larger size")
            }
            Error::TooLarge => ("the heap is too small", "give a new heap a larger size"),
            Error::NoSpace => return PyMemoryError::new_err(format!("{error} (asked for {size} bytes)")),
            _ => return exception(error),
        };
        let (capacity, largest) = (heap.capacity(), heap.explain(error, size).largest);
        PyMemoryError::new_err(format!(
            "{cause}: asked for {size} bytes, and about {largest} of its {capacity} are to be had in one piece; {remedy}"
        ))
    }
}

pub fn opening(path: Option<&Path>) -> impl Fn(OpenError) -> PyErr {
    move |error| match (&error, path) {
        (OpenError::Setting { .. }, _) => PyValueError::new_err(error.to_string()),
        (_, Some(path)) => {
            PyOSError::new_err((error.errno(), error.to_string(), path.as_os_str().to_owned()))
        }
        (_, None) => PyOSError::new_err((error.errno(), error.to_string())),
    }
}
