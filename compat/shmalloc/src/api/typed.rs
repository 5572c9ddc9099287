//! The typed and sized functions, which `build.rs` makes from `table/src/table.rs`.
//!
//! Each body is one call of a generic function, in an `unsafe` block that rests on C's contract.

// A body need not use its context, its work array, its name or its `unsafe`.
#![allow(dead_code, unused_unsafe, unused_variables, clippy::undocumented_unsafe_blocks, clippy::unused_unit)]

use std::ffi::c_int;
use std::sync::atomic::Ordering::SeqCst;

use super::atomics::{NOT_EQUAL, atomic, test, wait_until};
use super::collective::Collective;
use super::reduce::{Complex, Number, reduce};
use super::remote::{source, target};
use super::transfer::{get, get_strided, put, put_strided};

include!(concat!(env!("OUT_DIR"), "/typed.rs"));
