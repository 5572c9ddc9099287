//! The real binary against real heaps.

mod files;
mod grow;
mod looking;
mod maintenance;
mod rig;
mod shell;
mod structures;
