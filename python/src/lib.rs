//! `shm_alloc._native`: the calls that touch the heap. The Python modules beside it add pickling, NumPy and
//! asyncio, and `_native.pyi` has the types.

mod attachment;
mod buffer;
mod callback;
mod dict;
mod error;
mod holds;
mod message;
mod queue;
mod site;
mod topic;
mod wait;

#[pyo3::pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    use crate::attachment::{Attachment, note_exit, parse_size, remove};
    #[pymodule_export]
    use crate::buffer::{Buffer, locate};
    #[pymodule_export]
    use crate::callback::prepare;
    #[pymodule_export]
    use crate::dict::Dict;
    #[pymodule_export]
    use crate::error::OverBudget;
    #[pymodule_export]
    use crate::queue::Queue;
    #[pymodule_export]
    use crate::topic::{Subscription, Topic};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
