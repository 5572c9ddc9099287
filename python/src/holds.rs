//! The shared values that Python objects lead to: one hold for each, found by address.
//!
//! A forked child inherits those objects, so it takes holds of its own before anything else runs in it. Its
//! parent waits for that inside `fork`, and until then does not count as dead even if it is killed.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

use pyo3::prelude::*;
use shm_alloc::ShmArc;
use shm_alloc::ffi::{Loan, lend_life};

use crate::attachment::{Attachment, Value};

pub struct Hold {
    /// It comes first, so that it is dropped before its heap.
    pub value: Value,
    pub attachment: Py<Attachment>,
    pub len: usize,
    buffers: usize,
}

/// By the address of the value.
pub struct Holds(BTreeMap<usize, Hold>);

static HOLDS: Mutex<Holds> = Mutex::new(Holds(BTreeMap::new()));

/// No Python code may run while the result lives.
pub fn holds() -> MutexGuard<'static, Holds> {
    HOLDS.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Holds {
    /// Counts a buffer on `value`, which lies in the heap of `attachment`. Returns its address and length.
    pub fn add(&mut self, attachment: &Bound<'_, Attachment>, value: Value) -> (usize, usize) {
        static WATCH_FORKS: Once = Once::new();
        // SAFETY: Python never unloads a module.
        WATCH_FORKS
            .call_once(|| unsafe { _ = libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) });
        let start = attachment.get().heap().pointer(ShmArc::offset(&value).offset()).expose_provenance();
        let new = || Hold { len: value.len(), value, attachment: attachment.clone().unbind(), buffers: 0 };
        let hold = self.0.entry(start).or_insert_with(new);
        hold.buffers += 1;
        (start, hold.len)
    }

    /// The value that contains `address`, and where it starts.
    pub fn around(&self, address: usize) -> Option<(usize, &Hold)> {
        let (&start, hold) = self.0.range(..=address).next_back()?;
        (address - start < hold.len).then_some((start, hold))
    }

    pub fn add_buffer(&mut self, start: usize) {
        self.0.entry(start).and_modify(|hold| hold.buffers += 1);
    }

    /// Returns the hold if that was its last buffer. Dropping it may run Python code.
    pub fn remove_buffer(&mut self, start: usize) -> Option<Hold> {
        let hold = self.0.get_mut(&start)?;
        hold.buffers -= 1;
        (hold.buffers == 0).then(|| self.0.remove(&start))?
    }
}

struct Fork {
    holds: MutexGuard<'static, Holds>,
    _loans: Vec<Loan>,
    /// The child writes to it once it has its holds. `None` if there are none to take.
    pipe: Option<io::Result<(PipeReader, PipeWriter)>>,
}

thread_local! {
    static FORK: Cell<Option<Fork>> = const { Cell::new(None) };
}

extern "C" fn before() {
    let holds = holds();
    let heaps = BTreeMap::from_iter(
        holds.0.values().map(|hold| (hold.attachment.as_ptr(), hold.attachment.get().heap())),
    );
    let (pipe, _loans) =
        ((!heaps.is_empty()).then(io::pipe), heaps.into_values().filter_map(lend_life).collect());
    let _ = FORK.try_with(|fork| fork.set(Some(Fork { holds, _loans, pipe })));
}

extern "C" fn in_parent() {
    if let Ok(Some(mut fork)) = FORK.try_with(Cell::take)
        && let Some(Ok((mut reader, writer))) = fork.pipe.take()
    {
        drop(writer);
        let _ = reader.read_exact(&mut [0]);
    }
}

extern "C" fn in_child() {
    let Ok(Some(mut fork)) = FORK.try_with(Cell::take) else { return };
    let Some(pipe) = fork.pipe.take() else { return };
    let inherit = || -> Result<(), Box<dyn std::error::Error>> {
        let (_reader, mut writer) = pipe?;
        for hold in fork.holds.0.values_mut() {
            hold.value = ShmArc::try_clone(&hold.value)?;
        }
        Ok(writer.write_all(&[0])?)
    };
    if let Err(error) = inherit() {
        let text =
            format!("shm_alloc: a forked child cannot keep the arrays that it inherits, and ends: {error}\n");
        // SAFETY: `text` is that long. The lock of Rust's own stream may be another thread's.
        unsafe {
            libc::write(libc::STDERR_FILENO, text.as_ptr().cast(), text.len());
            libc::_exit(1);
        }
    }
}
