//! Telling `dlclose` from `exit`, which run the same destructors. At an exit other threads may still be
//! using the heap, so only the sight of `dlclose` among the callers counts.

use std::ops::ControlFlow;

use super::callers::for_each_frame;

pub fn is_inside_dlclose() -> bool {
    let mut found = false;
    // musl never unloads a library.
    if !cfg!(target_env = "musl") {
        for_each_frame(&mut |frame| {
            found = frame.function() == (libc::dlclose as *const ()).addr();
            if found { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
    }
    found
}
