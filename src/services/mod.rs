//! What is built on blocks: named roots, typed boxes, queues, containers and deferred free.

#[cfg(feature = "allocator-api2")]
pub mod containers;
#[cfg(feature = "crossbeam-epoch")]
pub mod deferred;
pub mod queue;
pub mod roots;
pub mod typed;
