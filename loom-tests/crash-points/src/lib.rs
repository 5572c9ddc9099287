//! Deterministic crash points: each operation of the shipped core is killed, stopped and
//! interrupted before each of its steps on shared memory. `docs/models.md` says what they cover.
#![cfg(test)]

#[path = "../../../src/core/mod.rs"]
#[allow(dead_code, unused_imports, clippy::modulo_one)]
mod core;
#[path = "../../../src/offset.rs"]
#[allow(dead_code)]
mod offset;

mod machine;
#[path = "../../src/rig/mod.rs"]
#[allow(dead_code)]
mod rig;
use rig::{shape, sync};

mod kills;
mod points;
mod scenes;
mod stage;
mod stops;
mod verdict;
