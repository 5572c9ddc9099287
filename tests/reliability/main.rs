//! The promises of docs/reliability.md, tested with real processes, signals and file systems.
//!
//! A test runs in a child of its own, so that no other test's children inherit its heap.

mod books;
mod creation;
mod damage;
mod dead_owners;
mod death;
mod denied;
mod fences;
mod files;
mod full;
mod ledger;
mod liveness;
mod privilege;
mod processes;
mod shortage;
mod specimen;
mod storm;
mod threads;
mod workload;
