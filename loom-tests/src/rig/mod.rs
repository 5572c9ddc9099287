//! What the shipped core runs on in the models and the crash-point tests. Each of the two crates
//! supplies a `machine` module, which carries out the accesses.

pub mod client;
pub mod memory;
pub mod platform;
pub mod region;
pub mod shape;
pub mod sync;
pub mod trap;
pub mod world;
