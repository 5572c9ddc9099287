//! The interface as its users meet it: from Rust and C, in threads and in real processes.

mod support;

mod backing;
mod bad_input;
mod c_interface;
mod choice_of_fit;
#[cfg(feature = "allocator-api2")]
mod containers;
mod creation;
mod crowds;
#[cfg(feature = "crossbeam-epoch")]
mod deferred;
mod examples;
mod hosts;
mod large;
mod latency;
mod memory;
mod model;
mod placement;
mod processes;
mod purge;
mod resize;
mod settings;
mod signals;
mod threads;
mod tight;
mod trim;
