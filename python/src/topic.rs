//! The calls that `shm_alloc.Topic` and `shm_alloc.Subscription` inherit.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use shm_alloc::{Error, ShmArc, WhenSlow};

use crate::attachment::Attachment;
use crate::error::{exception, refusal};
use crate::message::{Pickled, unpack};
use crate::wait::{patience, persist, working};

#[pyclass(frozen, subclass, module = "shm_alloc._native")]
pub struct Topic {
    /// It comes first, so that it is dropped before its heap.
    topic: shm_alloc::Topic<'static>,
    #[pyo3(get, name = "_attachment")]
    attachment: Py<Attachment>,
    /// The name by which it is found in its heap.
    #[pyo3(get)]
    name: String,
}

#[pymethods]
impl Topic {
    #[new]
    fn new(py: Python<'_>, attachment: Py<Attachment>, name: String, maxsize: usize) -> PyResult<Self> {
        // SAFETY: the result keeps the attachment.
        let heap = unsafe { attachment.get().lasting_heap() };
        crate::site::note(py, heap)?;
        let topic = shm_alloc::Topic::find_or_create(heap, &name, maxsize);
        Ok(Self {
            topic: topic.map_err(refusal(heap, maxsize.saturating_mul(size_of::<u64>())))?,
            attachment,
            name,
        })
    }

    /// Send any picklable object to every subscriber. Arrays of the heap are not copied, and become read-only.
    ///
    /// It waits only for a subscriber with when_slow="wait", and then treats `block` and `timeout` as Queue.put does.
    #[pyo3(signature = (obj, block=true, timeout=None))]
    fn publish(&self, obj: &Bound<'_, PyAny>, block: bool, timeout: Option<f64>) -> PyResult<()> {
        let (py, patience) = (obj.py(), patience(block, timeout)?);
        // SAFETY: `self` keeps the attachment.
        let heap = unsafe { self.attachment.get().lasting_heap() };
        crate::site::note(py, heap)?;
        let publish = |value: Result<_, Error>, size| {
            let value = value.map_err(refusal(heap, size))?;
            persist(
                py,
                patience,
                || Ok(self.topic.try_publish(&value)),
                |time| self.topic.wait_for_room(time),
            )
        };
        if let Ok(bytes) = obj.cast_exact::<PyBytes>().map(|bytes| bytes.as_bytes()) {
            return publish(working(py, bytes.len(), || ShmArc::from_slice(heap, bytes)), bytes.len());
        }
        let pickled = Pickled::new(self.attachment.bind(py), obj, None)?;
        // SAFETY: `publish` drops the bundle.
        publish(unsafe { pickled.to_bundle() }, pickled.len()).and_then(|()| pickled.freeze())
    }

    /// How many objects a subscriber can be behind.
    #[getter]
    fn maxsize(&self) -> usize {
        self.topic.capacity()
    }

    /// How many subscriptions living processes have.
    #[getter]
    fn subscribers(&self) -> usize {
        self.topic.subscribers()
    }

    fn _has_room(&self) -> bool {
        self.topic.wait_for_room(Some(Duration::ZERO)) != Err(Error::TimedOut)
    }

    fn _room_fd(&self) -> PyResult<RawFd> {
        Ok(self.topic.room_fd().map_err(exception)?.as_raw_fd())
    }
}

/// A thread that waits has a clone, so that another can close it meanwhile.
type Place = Arc<shm_alloc::Subscription<'static>>;

#[pyclass(frozen, subclass, module = "shm_alloc._native")]
pub struct Subscription {
    /// It comes first, so that it is dropped before its heap. It is locked only under the GIL, and so not at a fork.
    place: Mutex<Option<Place>>,
    attachment: Py<Attachment>,
}

impl Subscription {
    fn slot(&self) -> MutexGuard<'_, Option<Place>> {
        self.place.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn place(&self) -> PyResult<Place> {
        self.slot().clone().ok_or_else(|| PyValueError::new_err("the subscription is closed"))
    }
}

#[pymethods]
impl Subscription {
    #[new]
    fn new(py: Python<'_>, topic: &Topic, waits: bool, from_last: bool) -> PyResult<Self> {
        let when_slow = if waits { WhenSlow::Wait } else { WhenSlow::DropOldest };
        let place = if from_last {
            topic.topic.subscribe_from_last(when_slow)
        } else {
            topic.topic.subscribe(when_slow)
        };
        Ok(Self {
            place: Mutex::new(Some(Arc::new(place.map_err(exception)?))),
            attachment: topic.attachment.clone_ref(py),
        })
    }

    /// Return the next object, whose arrays are read-only. It waits as Queue.get does.
    #[pyo3(signature = (block=true, timeout=None))]
    fn get<'py>(&self, py: Python<'py>, block: bool, timeout: Option<f64>) -> PyResult<Bound<'py, PyAny>> {
        let place = self.place()?;
        let value =
            persist(py, patience(block, timeout)?, || Ok(self.place()?.try_recv()), |time| place.wait(time))?;
        unpack(self.attachment.bind(py), &value, true)
    }

    /// As get(False).
    fn get_nowait<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.get(py, false, None)
    }

    /// How many objects in all were dropped before one that get has returned.
    #[getter]
    fn missed(&self) -> PyResult<u64> {
        Ok(self.place()?.missed())
    }

    /// Leave the topic. The objects that were received stay valid.
    fn close(&self) {
        let place = self.slot().take();
        drop(place);
    }

    fn _message_fd(&self) -> PyResult<RawFd> {
        Ok(self.place()?.fd().map_err(exception)?.as_raw_fd())
    }
}
