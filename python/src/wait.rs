//! Waiting and long work, without the GIL.

use std::time::{Duration, Instant};

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use shm_alloc::Error;

use crate::error::exception;

/// A wait looks this often for a signal that another thread has caught, and for a `close`.
const SLICE: Duration = Duration::from_millis(50);

/// From this size on, copying takes longer than passing the GIL on and getting it back.
const LONG_WORK_BYTES: usize = 256 << 10;

/// Runs `work` on so many bytes.
pub fn working<T: Send>(py: Python<'_>, bytes: usize, work: impl FnOnce() -> T + Send) -> T {
    if bytes < LONG_WORK_BYTES { work() } else { py.detach(work) }
}

/// How long to wait, from the two arguments of the standard library's queues.
pub fn patience(block: bool, timeout: Option<f64>) -> PyResult<Duration> {
    match timeout {
        _ if !block => Ok(Duration::ZERO),
        Some(seconds) if seconds.is_nan() => Err(PyValueError::new_err("the timeout is not a number")),
        Some(seconds) => Ok(Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX)),
        None => Ok(Duration::MAX),
    }
}

/// Repeats `attempt` while it finds no room or no message, with a `wait` in between. That takes nothing, so an
/// exception from a signal handler loses no message.
pub fn persist<T>(
    py: Python<'_>,
    patience: Duration,
    mut attempt: impl FnMut() -> PyResult<Result<T, Error>>,
    wait: impl Fn(Option<Duration>) -> Result<(), Error> + Sync,
) -> PyResult<T> {
    let mut start = None;
    loop {
        let error = match attempt()? {
            Err(error @ (Error::Full | Error::Empty)) => error,
            outcome => return outcome.map_err(exception),
        };
        let left = patience.saturating_sub(start.get_or_insert_with(Instant::now).elapsed());
        if left.is_zero() {
            return Err(exception(error));
        }
        // Whatever ended it, the next attempt tells.
        let _ = py.detach(|| wait(Some(left.min(SLICE))));
        py.check_signals()?;
    }
}
