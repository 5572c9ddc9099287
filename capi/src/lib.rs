//! The symbols that `shm_alloc.h` declares. Each converts its arguments and calls the Rust library.

mod blocks;
mod call;
mod classic;
mod guard;
mod handle;
mod maintenance;
mod map;
mod mutex;
mod open;
mod owned;
mod queue;
mod roots;
mod shared;
mod topic;
