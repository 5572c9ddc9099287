//! AST vmalloc: the library behind `vmalloc.h`, described in `docs/vmalloc.md`.
//!
//! ```text
//! api                          the C symbols
//! malloc  shared  lifecycle    the malloc family; vmmopen; vmopen and vmclose
//! standard  survey  fork       Vmheap; questions to all regions at once; their locks across fork
//! region                       a handle: locking, events and tracing around a method or the core
//! method  buddy                the five methods; the lock-free core seen as a region
//! arena  recycling             best fit in segments of any size; when large blocks reuse pages
//! ```
//!
//! `libvmalloc_malloc.so` only gives the functions in `malloc` their standard names. All state is
//! here, so a program has one set of regions however it comes by the two libraries.

mod abi;
mod api;
mod arena;
mod buddy;
mod fork;
mod lifecycle;
mod line;
mod lock;
mod malloc;
mod method;
#[cfg(test)]
mod model;
mod pages;
mod recycling;
mod region;
mod registry;
mod shared;
mod standard;
mod survey;
mod system;
