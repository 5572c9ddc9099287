//! What is built on blocks: named roots, typed boxes, shared values, queues, topics, maps, locks, containers
//! and deferred free.

#[cfg(feature = "allocator-api2")]
pub mod containers;
#[cfg(feature = "crossbeam-epoch")]
pub mod deferred;
pub mod holders;
pub mod map;
pub mod mutex;
pub mod queue;
pub mod roots;
pub mod shared;
pub mod structures;
pub mod topic;
pub mod typed;
mod wait;
