//! The functions of `vmalloc.h`.
//!
//! They share one contract: a region is null or open, a string is null or a C string, and any
//! other pointer to a structure is null or valid. The address of a block may be anything.

mod blocks;
mod information;
mod regions;

use std::ffi::c_int;

fn status(succeeded: bool) -> c_int {
    if succeeded { 0 } else { -1 }
}
