//! The real binary against real heaps.

mod care;
mod files;
mod looking;
mod rig;
mod shell;
