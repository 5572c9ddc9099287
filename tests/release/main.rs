//! What a release promises: old files open and grow, old programs run, headers match their libraries, the
//! docs' examples compile, and installing can be undone.

mod abi;
mod contents;
mod docs;
mod fixture;
mod grow;
mod install;
mod killed_writer;
mod layers;
mod objects;
mod old_library;
#[path = "../reliability/privilege.rs"]
#[allow(dead_code)]
mod privilege;
mod small_stack;
mod symbols;
mod upgrade;
