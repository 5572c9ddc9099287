//! Telling the heap which lines of Python make its blocks, under `SHM_TRACK=1`.

use std::cell::RefCell;

use pyo3::prelude::*;
use shm_alloc::Heap;

thread_local! {
    /// The heap asks while the GIL may be released, so the answer is made ready beforehand.
    static FRAMES: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Precedes a call that may allocate.
pub fn note(py: Python<'_>, heap: &Heap) -> PyResult<()> {
    if heap.is_tracking() {
        shm_alloc::ffi::name_sites(|tell| {
            _ = FRAMES.try_with(|frames| frames.try_borrow().map(|frames| tell(&frames)))
        });
        FRAMES.set(crate::callback::FRAMES.call(py, (), None)?.extract()?);
    }
    Ok(())
}
