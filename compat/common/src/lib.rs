//! What the drop-in libraries have in common.

pub mod address;
pub mod errno;
pub mod signals;
