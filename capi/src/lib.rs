//! The symbols that `shm_alloc.h` declares. Each converts its arguments and calls the Rust library.

mod call;
mod care;
mod classic;
mod open;
mod owned;
mod queue;
mod roots;
