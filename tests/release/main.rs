//! What a release promises: old files open, headers match their libraries, the docs' examples
//! compile, and installing can be undone.

mod docs;
mod fixture;
mod install;
mod symbols;
