//! Loom models of the shipped code, which is included by path and compiled against the `sync` and
//! `shape` of the rig. `docs/models.md` says what they cover.
#![cfg(test)]

#[path = "../../src/core/mod.rs"]
#[allow(dead_code, unused_imports)]
mod core;
#[path = "../../src/offset.rs"]
#[allow(dead_code)]
mod offset;

mod alone;
mod machine;
#[allow(dead_code)]
mod rig;
mod weakening;
use rig::{shape, sync};

mod caches;
mod fences;
mod maintenance;
mod queue;
mod roots;
mod spans;
mod stacks;
mod tree;
