//! The calls of a map that `shm_alloc.Dict` inherits.

use std::time::Duration;

use pyo3::exceptions::{PyKeyError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyInt, PyString};
use shm_alloc::ffi::{self, Payload};
use shm_alloc::{Map, MapRef};

use crate::attachment::{Attachment, new_value};
use crate::buffer::Buffer;
use crate::callback::ENCODE;
use crate::error::{exception, refusal};
use crate::message::{Pickled, unpack};
use crate::wait::working;

/// What starts each key that is not plain bytes. `_keys.py` defines what follows.
const MARK: &[u8] = b"\xffpy:";

#[pyclass(frozen, subclass, mapping, module = "shm_alloc._native")]
pub struct Dict {
    /// It comes first, so that it is dropped before its heap.
    map: Map<'static>,
    #[pyo3(get, name = "_attachment")]
    attachment: Py<Attachment>,
    /// The name by which it is found in its heap.
    #[pyo3(get)]
    name: String,
    /// Whether each value has one reader, who may write to its arrays.
    hands_over: bool,
}

fn lifetime(ttl: Option<f64>) -> PyResult<Option<Duration>> {
    match ttl {
        Some(seconds) if seconds.is_nan() || seconds < 0.0 => {
            Err(PyValueError::new_err("ttl must be 0 or more seconds"))
        }
        _ => Ok(ttl.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())),
    }
}

fn small_int(object: &Bound<'_, PyAny>) -> Option<i64> {
    object.cast_exact::<PyInt>().ok()?.extract().ok()
}

fn missing(key: &Bound<'_, PyAny>) -> PyErr {
    PyKeyError::new_err((key.clone().unbind(),))
}

impl Dict {
    /// As `_keys.encode`, which it spares the commonest keys.
    fn encode(&self, key: &Bound<'_, PyAny>) -> PyResult<Vec<u8>> {
        if let Some(text) = key.cast_exact::<PyString>().ok().and_then(|text| text.to_str().ok()) {
            return Ok([MARK, b"'", text.as_bytes()].concat());
        } else if let Some(bytes) =
            key.cast_exact::<PyBytes>().ok().filter(|bytes| !bytes.as_bytes().starts_with(MARK))
        {
            return Ok(bytes.as_bytes().to_vec());
        } else if let Some(number) = small_int(key) {
            return Ok([MARK, number.to_string().as_bytes()].concat());
        }
        ENCODE.call(key.py(), (key, &self.attachment), None)?.extract()
    }

    fn object<'py>(&self, py: Python<'py>, found: MapRef<'static, [u8]>) -> PyResult<Bound<'py, PyAny>> {
        match (ffi::map_number(&found), MapRef::shared(&found)) {
            (Some(number), _) => Ok(PyInt::new(py, number).into_any()),
            (None, Some(value)) => unpack(self.attachment.bind(py), value, !self.hands_over),
            (None, None) => Ok(PyBytes::new(py, &found).into_any()),
        }
    }

    fn find<'py>(&self, key: &Bound<'py, PyAny>) -> PyResult<Option<Bound<'py, PyAny>>> {
        self.map
            .get_ref(self.encode(key)?)
            .map_err(exception)?
            .map(|found| self.object(key.py(), found))
            .transpose()
    }
}

#[pymethods]
impl Dict {
    #[new]
    #[pyo3(signature = (attachment, name, max_bytes=None, hands_over=false))]
    fn new(
        py: Python<'_>,
        attachment: Py<Attachment>,
        name: String,
        max_bytes: Option<u64>,
        hands_over: bool,
    ) -> PyResult<Self> {
        crate::site::note(py, attachment.get().heap())?;
        // SAFETY: the result keeps the attachment.
        let map = Map::find_or_create(unsafe { attachment.get().lasting_heap() }, &name, max_bytes)
            .map_err(exception)?;
        Ok(Self { map, attachment, name, hands_over })
    }

    fn __getitem__<'py>(&self, key: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        self.find(key)?.ok_or_else(|| missing(key))
    }

    fn __setitem__(this: &Bound<'_, Self>, key: &Bound<'_, PyAny>, value: &Bound<'_, PyAny>) -> PyResult<()> {
        Self::_put(this, key, value, None, true).map(drop)
    }

    fn __delitem__(&self, key: &Bound<'_, PyAny>) -> PyResult<()> {
        self.map.remove(self.encode(key)?).map_err(exception)?.then_some(()).ok_or_else(|| missing(key))
    }

    fn __contains__(&self, key: &Bound<'_, PyAny>) -> PyResult<bool> {
        self.map.contains_key(self.encode(key)?).map_err(exception)
    }

    fn __len__(&self) -> PyResult<usize> {
        self.map.count().map_err(exception)
    }

    /// Return the value of `key`, or `default` if it has none.
    #[pyo3(signature = (key, default=None))]
    fn get<'py>(
        &self,
        key: &Bound<'py, PyAny>,
        default: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        Ok(self.find(key)?.or(default))
    }

    /// Add `delta` to the 64-bit int under `key` in one step, and return the sum.
    ///
    /// A key with no value starts at 0 and expires after `ttl` seconds. Any other keeps its expiry.
    #[pyo3(signature = (key, delta=1, ttl=None))]
    fn add(&self, key: &Bound<'_, PyAny>, delta: i64, ttl: Option<f64>) -> PyResult<i64> {
        crate::site::note(key.py(), self.attachment.get().heap())?;
        let key = self.encode(key)?;
        self.map.add(&key, delta, lifetime(ttl)?).map_err(refusal(self.attachment.get().heap(), key.len()))
    }

    /// Remove the keys, one after the other.
    fn clear(&self, py: Python<'_>) -> PyResult<()> {
        py.detach(|| self.map.clear()).map_err(exception)
    }

    /// What the entries count against max_bytes: their keys and values, and 64 bytes each.
    #[getter]
    fn nbytes(&self) -> u64 {
        self.map.bytes()
    }

    /// The budget, if it is a cache.
    #[getter]
    fn max_bytes(&self) -> Option<u64> {
        self.map.max_bytes()
    }

    /// How many entries were ever evicted before they expired.
    #[getter]
    fn evictions(&self) -> u64 {
        self.map.evictions()
    }

    /// Returns whether it stored the value, which it does for a key that has one only if `replace` is set.
    fn _put(
        this: &Bound<'_, Self>,
        key: &Bound<'_, PyAny>,
        value: &Bound<'_, PyAny>,
        ttl: Option<f64>,
        replace: bool,
    ) -> PyResult<bool> {
        let (Self { map, attachment, hands_over, .. }, py) = (this.get(), this.py());
        let (key, ttl, heap) = (this.get().encode(key)?, lifetime(ttl)?, attachment.get().heap());
        crate::site::note(py, heap)?;
        let put = |payload| ffi::map_put(map, &key, payload, ttl, replace);
        if let Some(number) = small_int(value) {
            return put(Payload::Number(number)).map_err(refusal(heap, key.len()));
        } else if let Ok(bytes) = value.cast_exact::<PyBytes>().map(|bytes| bytes.as_bytes()) {
            return working(py, bytes.len(), || put(Payload::Bytes(bytes)))
                .map_err(refusal(heap, bytes.len()));
        }
        let pickled = Pickled::new(attachment.bind(py), value, Some(this.as_any()))?;
        // SAFETY: the bundle is dropped first.
        let make = || unsafe { pickled.to_bundle() };
        let bundle = ffi::map_with_room(map, (key.len() + pickled.weight()) as u64, make);
        let is_in = bundle.and_then(|bundle| ffi::map_put(map, &key, Payload::Shared(&bundle), ttl, replace));
        let is_in = is_in.map_err(refusal(heap, pickled.len()))?;
        if is_in && !hands_over {
            pickled.freeze()?;
        }
        Ok(is_in)
    }

    /// Removes the key and returns its value. Of callers that race, one gets that.
    fn _take<'py>(&self, key: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let encoded = self.encode(key)?;
        loop {
            let found = self.map.get_ref(&encoded).map_err(exception)?.ok_or_else(|| missing(key))?;
            if self.map.compare_and_swap(&encoded, Some(&found), None, None).map_err(exception)? {
                return self.object(key.py(), found);
            }
        }
    }

    fn _encoded_keys(&self, py: Python<'_>) -> PyResult<Vec<Vec<u8>>> {
        py.detach(|| self.map.keys().collect::<Result<_, _>>()).map_err(exception)
    }

    /// A buffer for a part of a value of `total` bytes. In a full heap it evicts.
    fn _allocate(&self, py: Python<'_>, size: usize, total: u64) -> PyResult<Buffer> {
        // SAFETY: the buffer keeps the attachment.
        let heap = unsafe { self.attachment.get().lasting_heap() };
        let value =
            working(py, size, || ffi::map_with_room(&self.map, total, || new_value(heap, size, false)));
        Ok(Buffer::new(self.attachment.bind(py), value.map_err(refusal(heap, size))?, false))
    }
}
