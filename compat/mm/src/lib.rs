//! The OSSP mm interface. `include/mm.h` is the contract of every exported function.
//!
//! A *core* is a shared mapping with a lock. A *pool* is a roomy anonymous heap, and a core that
//! holds the *quota* which makes the pool look as small as it was asked to be.

#![allow(clippy::missing_safety_doc, reason = "the header states what callers must do")]

mod area;
mod error;
mod exports;
mod lock;
mod per_cpu;
mod pool;
mod quota;
