//! What a release promises: old files open, old programs run, headers match their libraries, the
//! docs' examples compile, and installing can be undone.

mod abi;
mod docs;
mod fixture;
mod install;
mod killed_writer;
mod layers;
mod symbols;
