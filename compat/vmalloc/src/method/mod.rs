//! The allocation methods. Each decides how a region's arena is used.

mod best;
mod call;
pub mod debug;
mod interface;
mod last;
mod pool;
pub mod profile;
mod state;

use std::ffi::c_int;

pub use call::{Call, WARNING_OUTPUT};
pub use interface::Method;
pub use state::State;

use crate::abi;

/// The method with this `VM_MT` flag.
pub fn named(flag: c_int) -> Option<&'static dyn Method> {
    Some(match flag {
        abi::MTBEST => &best::Best,
        abi::MTPOOL => &pool::Pool,
        abi::MTLAST => &last::Last,
        abi::MTDEBUG => &debug::Debug,
        abi::MTPROFILE => &profile::Profile,
        _ => return None,
    })
}
