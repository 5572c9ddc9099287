//! The calls of a queue that `shm_alloc.Queue` inherits.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use shm_alloc::ffi::{Message, recv_any, send_shared};
use shm_alloc::{Error, ShmBox};

use crate::attachment::Attachment;
use crate::error::{exception, refusal};
use crate::message::{Pickled, unpack};
use crate::wait::{patience, persist, working};

const AT_ONCE: Option<Duration> = Some(Duration::ZERO);

#[pyclass(frozen, subclass, module = "shm_alloc._native")]
pub struct Queue {
    /// It comes first, so that it is dropped before its heap.
    queue: shm_alloc::Queue<'static>,
    #[pyo3(get, name = "_attachment")]
    attachment: Py<Attachment>,
    /// The name by which it is found in its heap.
    #[pyo3(get)]
    name: String,
    /// Relaxed: the GIL orders it.
    is_closed: AtomicBool,
}

impl Queue {
    fn open(&self) -> PyResult<&shm_alloc::Queue<'static>> {
        if self.is_closed.load(Relaxed) {
            Err(PyValueError::new_err("the queue is closed"))
        } else {
            Ok(&self.queue)
        }
    }
}

#[pymethods]
impl Queue {
    #[new]
    fn new(py: Python<'_>, attachment: Py<Attachment>, name: String, maxsize: usize) -> PyResult<Self> {
        // SAFETY: the result keeps the attachment.
        let heap = unsafe { attachment.get().lasting_heap() };
        crate::site::note(py, heap)?;
        let queue = shm_alloc::Queue::find_or_create(heap, &name, maxsize);
        let queue = queue.map_err(refusal(heap, maxsize.saturating_mul(size_of::<u64>())))?;
        Ok(Self { queue, attachment, name, is_closed: AtomicBool::new(false) })
    }

    /// Send any picklable object. Arrays that lie in the heap are not copied, and others once.
    ///
    /// While the queue is full it waits, and raises queue.Full if `block` is false or after `timeout` seconds.
    #[pyo3(signature = (obj, block=true, timeout=None))]
    fn put(&self, obj: &Bound<'_, PyAny>, block: bool, timeout: Option<f64>) -> PyResult<()> {
        let (py, patience, wait) =
            (obj.py(), patience(block, timeout)?, |time| self.queue.wait_for_room(time));
        // SAFETY: `self` keeps the attachment.
        let heap = unsafe { self.attachment.get().lasting_heap() };
        crate::site::note(py, heap)?;
        let Ok(bytes) = obj.cast_exact::<PyBytes>().map(|bytes| bytes.as_bytes()) else {
            let pickled = Pickled::new(self.attachment.bind(py), obj, None)?;
            // SAFETY: the bundle is dropped first.
            let bundle = unsafe { pickled.to_bundle() }.map_err(refusal(heap, pickled.len()))?;
            return persist(py, patience, || Ok(send_shared(self.open()?, &bundle, AT_ONCE)), wait);
        };
        let copy = working(py, bytes.len(), || ShmBox::from_slice(heap, bytes));
        let mut unsent = Some(copy.map_err(refusal(heap, bytes.len()))?);
        let send = || {
            let queue = self.open()?;
            let sent = unsent.take().map_or(Ok(()), |message| queue.try_send(message));
            Ok(sent.map_err(|refused| (unsent = Some(refused.message), refused.error).1))
        };
        persist(py, patience, send, wait)
    }

    /// As put(obj, False).
    fn put_nowait(&self, obj: &Bound<'_, PyAny>) -> PyResult<()> {
        self.put(obj, false, None)
    }

    /// Remove and return the oldest object. What C or Rust has sent arrives as bytes.
    ///
    /// While the queue is empty it waits, and raises queue.Empty if `block` is false or after `timeout` seconds.
    #[pyo3(signature = (block=true, timeout=None))]
    fn get<'py>(&self, py: Python<'py>, block: bool, timeout: Option<f64>) -> PyResult<Bound<'py, PyAny>> {
        let receive = || Ok(recv_any(self.open()?, AT_ONCE));
        match persist(py, patience(block, timeout)?, receive, |time| self.queue.wait(time))? {
            Message::Boxed(bytes) => Ok(PyBytes::new(py, &bytes).into_any()),
            Message::Shared(value) => unpack(self.attachment.bind(py), &value, false),
        }
    }

    /// As get(False).
    fn get_nowait<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.get(py, false, None)
    }

    /// The number of objects that wait: exactly if the queue is quiet.
    fn qsize(&self) -> usize {
        self.queue.len()
    }

    /// The most objects that can wait.
    #[getter]
    fn maxsize(&self) -> usize {
        self.queue.capacity()
    }

    /// End the queue for all processes. put raises ShutDown, and so does get once the queue is empty.
    fn shutdown(&self) {
        self.queue.close();
    }

    /// End this object's use of the queue, as in multiprocessing. The queue and its contents stay.
    fn close(&self) {
        self.is_closed.store(true, Relaxed);
    }

    fn _has_room(&self) -> PyResult<bool> {
        Ok(self.open()?.wait_for_room(AT_ONCE) != Err(Error::TimedOut))
    }

    fn _room_fd(&self) -> PyResult<RawFd> {
        Ok(self.queue.room_fd().map_err(exception)?.as_raw_fd())
    }

    fn _message_fd(&self) -> PyResult<RawFd> {
        Ok(self.queue.fd().map_err(exception)?.as_raw_fd())
    }
}
