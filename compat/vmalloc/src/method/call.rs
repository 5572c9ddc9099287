//! What a method is given for one call, and how it warns of damage.

use std::ffi::c_int;
use std::fmt;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

use super::state::State;
use crate::abi::DBABORT;
use crate::arena::{Arena, Supply};
use crate::line::{self, Site};

/// Relaxed: a setting, which carries nothing else.
pub static WARNING_OUTPUT: AtomicI32 = AtomicI32::new(libc::STDERR_FILENO);

/// One call on a locked region.
pub struct Call<'a> {
    pub arena: &'a mut Arena,
    pub state: &'a mut State,
    pub supply: &'a dyn Supply,
    /// The address of the region's handle.
    pub region: usize,
    pub flags: c_int,
    pub site: Site<'a>,
}

/// Every warning passes through here, so it is the place for a breakpoint.
#[inline(never)]
pub fn vmdbwarn(call: &Call<'_>, kind: &str, address: usize, rest: fmt::Arguments<'_>) {
    line::print(
        WARNING_OUTPUT.load(Relaxed),
        format_args!("{kind}:region={:x}:block={address:x}:{rest}", call.region),
    );
    if kind != "alert" && call.flags & DBABORT != 0 {
        std::process::abort();
    }
}

pub fn report_header(call: &Call<'_>, address: usize) {
    vmdbwarn(call, "corrupted data", address, format_args!("bad header:"));
}
