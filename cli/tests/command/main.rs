//! The real binary against real heaps.

mod files;
mod grow;
mod holders;
mod looking;
mod maintenance;
mod rig;
mod shell;
mod structures;
