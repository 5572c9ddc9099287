//! The GNU mmalloc interface. `include/mmalloc.h` is the contract of every exported function.
//!
//! A *region* is a row of heaps at a recorded address, and its descriptor is that address.
//! Failures travel as `errno` values.

#![allow(clippy::missing_safety_doc, reason = "the header states what callers must do")]

mod attach;
mod exports;
mod frame;
mod name;
mod pages;
mod parts;
mod region;
mod registry;
mod trace;
mod turn;
