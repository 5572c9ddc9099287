//! The real binary against real heaps.

mod files;
mod looking;
mod maintenance;
mod rig;
mod shell;
