//! Interrupting an operation just before one of its shared writes.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

type Action = Box<dyn FnOnce()>;

thread_local! {
    /// The writes to let pass, and what to do before the next.
    static ARMED: RefCell<Option<(u32, Action)>> = const { RefCell::new(None) };
}

/// Comes before every write that another process could see, system calls included.
pub fn before_write() {
    let due = ARMED.with_borrow_mut(|armed| {
        let (left, _) = armed.as_mut()?;
        match left.checked_sub(1) {
            Some(rest) => *left = rest,
            None => return armed.take(),
        }
        None
    });
    if let Some((_, action)) = due {
        action();
    }
}

/// Runs `work`, and `action` in the middle of it after `writes` writes. False if `work` ended first.
pub fn interrupt(writes: u32, action: impl FnOnce() + 'static, work: impl FnOnce()) -> bool {
    ARMED.set(Some((writes, Box::new(action))));
    work();
    ARMED.take().is_none()
}

/// Ends `work` after `writes` writes. False if it ended first. The core has no destructors, so
/// unwinding writes no more than a kill does.
pub fn cut_short(writes: u32, work: impl FnOnce()) -> bool {
    struct Killed;
    match catch_unwind(AssertUnwindSafe(|| interrupt(writes, || resume_unwind(Box::new(Killed)), work))) {
        Ok(_) => false,
        Err(cause) if cause.is::<Killed>() => true,
        Err(cause) => resume_unwind(cause),
    }
}
