//! One heap in a mapped file, shared by many threads and processes, and unharmed when one of them
//! is stopped, signalled or killed.
//!
//! Open a [`Heap`] through [`Options`], and pass [`Offset`]s between processes. Or call
//! [`shm_init`] and use the `shm_*` and `ptr_*` functions, which C has under the same names.
//!
//! ```
//! let heap = shm_alloc::Options::new().size(64 << 20).anonymous()?;
//! let block = heap.allocate(4096)?;
//! assert_eq!(heap.stats().live_bytes, 4096);
//! // SAFETY: nothing uses the block any more.
//! unsafe { heap.free(block) }?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The API names traits and types of zerocopy 0.8 and, with the default features of the same names,
//! of allocator-api2 0.2 and crossbeam-epoch 0.9. Later releases keep working with those series.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("shm_alloc needs 64-bit Linux");

mod core;
mod error;
mod generation;
mod global;
mod heap;
mod offset;
mod segment;
mod services;
pub mod settings;
mod shape;
mod sync;

pub use crate::core::{Area, Block, Damage, Error, Fit, OrderStats, ProcessStats, Recovery, Stats};
pub use error::OpenError;
pub use global::classic::*;
pub use global::shm_last_error;
pub use heap::{Creation, Frame, Heap, Options, Refusal, Site};
pub use offset::{AtomicOffset, Offset};
#[cfg(feature = "allocator-api2")]
pub use services::containers::GlobalHeap;
#[cfg(feature = "crossbeam-epoch")]
pub use services::deferred::DeferredFree;
pub use services::holders::Holder;
pub use services::map::{Map, MapRef};
pub use services::mutex::{ShmMutex, ShmMutexGuard};
pub use services::queue::{Queue, SendError};
pub use services::roots::Root;
pub use services::shared::{Guard, ShmArc, ShmCell};
pub use services::structures::Structure;
pub use services::topic::{Subscription, Topic, WhenSlow};
pub use services::typed::{
    AtomicTaggedOffset, AtomicTypedOffset, Contents, Fingerprint, ShmBox, TaggedOffset, TypedOffset,
};
#[doc(hidden)]
pub use services::typed::{describe as __describe, describe_field as __describe_field};

/// For layers that offer a heap to other languages: failing the way that the `shm_*` functions do, naming a
/// hold or a protection by its offset, and passing objects that refer to shared values.
pub mod ffi {
    pub use crate::global::{
        last_error_ptr, report_error, report_error_text, report_open_error, report_refusal_by,
    };
    pub use crate::heap::{name_sites, note_exit, reallocate_or_free};
    pub use crate::segment::{Loan, avoiding_stdio};
    pub use crate::services::map::binding::{Payload, map_number, map_put, map_with_room};
    pub use crate::services::mutex::unlock;
    pub use crate::services::queue::{Message, recv_any, send_shared};
    pub use crate::services::shared::bundle::{bundle, bundle_parts};
    pub use crate::services::shared::ffi::{
        into_hold, lend_life, new_hold, protect, release, unprotect, with_hold,
    };
    pub use crate::services::structures::untyped_map;
}

/// The examples in the docs, as doctests.
#[cfg(all(doctest, feature = "allocator-api2", feature = "crossbeam-epoch"))]
mod pages {
    #[doc = include_str!("../README.md")]
    struct Readme;
    #[doc = include_str!("../docs/containers.md")]
    struct Containers;
    #[doc = include_str!("../docs/roots.md")]
    struct Roots;
    #[doc = include_str!("../docs/queues.md")]
    struct Queues;
    #[doc = include_str!("../docs/topics.md")]
    struct Topics;
    #[doc = include_str!("../docs/reclamation.md")]
    struct Reclamation;
    #[doc = include_str!("../docs/map.md")]
    struct Map;
    #[doc = include_str!("../docs/sharing.md")]
    struct Sharing;
}
