//! An open heap. It stays open for as long as any object that was made from it.

use std::os::fd::{AsRawFd, RawFd};
use std::path::PathBuf;

use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;
use shm_alloc::{Creation, Error, Fit, Heap, Options, ShmArc, ShmBox, TypedOffset};

use crate::buffer::Buffer;
use crate::error::{exception, opening, refusal};

/// Arrays start on a cache line, which suits every type and every vector instruction.
const ALIGNMENT: usize = 64;

pub type Value = ShmArc<'static, [u8]>;

#[pyclass(frozen, weakref, module = "shm_alloc._native")]
pub struct Attachment {
    heap: Box<Heap>,
    #[pyo3(get)]
    path: Option<PathBuf>,
}

impl Attachment {
    pub fn heap(&self) -> &Heap {
        &self.heap
    }

    /// # Safety
    /// The caller keeps this object alive until it has dropped all that borrows from the result.
    pub unsafe fn lasting_heap(&self) -> &'static Heap {
        // SAFETY: by this function's contract.
        unsafe { &*std::ptr::from_ref(self.heap()) }
    }
}

/// An aligned value of at least `size` bytes.
pub fn new_value(heap: &'static Heap, size: usize, zeroed: bool) -> Result<Value, Error> {
    let size = size.max(1).checked_next_multiple_of(ALIGNMENT).ok_or(Error::TooLarge)?;
    ShmArc::from_box(match zeroed {
        true => ShmBox::zeroed_slice(heap, size)?,
        // SAFETY: the block is new, and a file has no bytes that are not initialized.
        false => unsafe { ShmBox::from_parts(heap, TypedOffset::new(heap.allocate_owned(size)?), size) }?,
    })
}

#[pymethods]
impl Attachment {
    /// Opens `source`, or makes an anonymous heap. `path` is the name by which others can find it.
    #[new]
    #[pyo3(signature = (source, path, size=None, create=None, mode=None))]
    fn new(
        py: Python<'_>,
        source: Option<PathBuf>,
        path: Option<PathBuf>,
        size: Option<u64>,
        create: Option<bool>,
        mode: Option<u32>,
    ) -> PyResult<Self> {
        let mut options = Options::from_env().map_err(opening(None))?;
        if std::env::var("SHM_FIT").unwrap_or_default().trim().is_empty() {
            options.fit(Fit::Tight);
        }
        size.map(|size| options.size(size));
        mode.map(|mode| options.mode(mode));
        create.map(|is_new| {
            options.creation(if is_new { Creation::CreateNew } else { Creation::OpenExisting })
        });
        let opened =
            py.detach(|| source.as_ref().map_or_else(|| options.anonymous(), |source| options.open(source)));
        Ok(Self { heap: Box::new(opened.map_err(opening(source.as_deref()))?), path })
    }

    #[getter]
    fn fd(&self) -> Option<RawFd> {
        self.heap.fd().map(|fd| fd.as_raw_fd())
    }

    #[getter]
    fn capacity(&self) -> u64 {
        self.heap.capacity()
    }

    #[getter]
    fn max_alloc(&self) -> usize {
        self.heap.max_alloc()
    }

    fn has_root(&self, name: &str) -> PyResult<bool> {
        Ok(self.heap.root(name).map_err(exception)?.is_some())
    }

    #[pyo3(signature = (size, zeroed=false))]
    fn allocate(this: &Bound<'_, Self>, size: usize, zeroed: bool) -> PyResult<Buffer> {
        // SAFETY: the buffer keeps `this`.
        let heap = unsafe { this.get().lasting_heap() };
        crate::site::note(this.py(), heap)?;
        let make = || new_value(heap, size, zeroed);
        Ok(Buffer::new(
            this,
            crate::wait::working(this.py(), size, make).map_err(refusal(heap, size))?,
            false,
        ))
    }

    fn stats(&self, py: Python<'_>) -> [u64; 6] {
        let stats = py.detach(|| self.heap.stats());
        [
            stats.capacity,
            stats.live_blocks,
            stats.live_bytes,
            stats.free_bytes,
            stats.lost_bytes,
            stats.resident_bytes,
        ]
    }

    fn recover(&self, py: Python<'_>) -> PyResult<bool> {
        Ok(py.detach(|| self.heap.recover()).map_err(exception)?.complete)
    }

    fn trim(&self, py: Python<'_>) -> PyResult<u64> {
        py.detach(|| self.heap.trim()).map_err(exception)
    }

    fn check(&self, py: Python<'_>) -> PyResult<()> {
        py.detach(|| self.heap.check())
            .map_err(|damage| PyOSError::new_err((libc::EUCLEAN, damage.to_string())))
    }
}

#[pyfunction]
pub fn parse_size(text: &str) -> PyResult<u64> {
    shm_alloc::settings::parse_size("size", text).map_err(opening(None))
}

#[pyfunction]
pub fn remove(path: PathBuf) -> PyResult<()> {
    Heap::remove(&path, true).map_err(opening(Some(&path)))
}

#[pyfunction]
pub fn note_exit() {
    shm_alloc::ffi::note_exit();
}
