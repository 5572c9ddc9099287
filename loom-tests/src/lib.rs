//! Loom models of the shipped code, which is included by path and compiled against the `sync` and
//! `shape` of the rig. `docs/models.md` says what they cover.
#![cfg(test)]

#[path = "../../src/core/mod.rs"]
#[allow(dead_code, unused_imports, clippy::modulo_one)]
mod core;
#[path = "../../src/offset.rs"]
#[allow(dead_code)]
mod offset;

mod alone;
mod machine;
#[allow(dead_code)]
mod rig;
mod segment;
mod services;
mod weakening;
use rig::{shape, sync};

// What the shipped channel imports from the root of its crate.
use crate::core::Error;
use channel::Heap;
use offset::Offset;

mod attach;
mod bundles;
mod caches;
mod channel;
mod fences;
mod map;
mod mutex;
mod queue;
mod recovery;
mod roots;
mod runs;
mod scenes;
mod sharing;
mod sharing_kills;
mod spans;
mod stacks;
mod stops;
mod thread_slots;
mod tiers;
mod topic;
mod tree;
mod trim;
