//! What several processes read at once: shared values, cells, and protected blocks.

mod arc;
pub mod bundle;
mod cell;
pub mod ffi;
mod guard;

pub use arc::ShmArc;
pub use cell::ShmCell;
pub use guard::Guard;
