//! Interrupting an operation just before one of its steps on shared memory.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// The steps that a trap counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Steps {
    /// All that another process could see, system calls included. Between two of them, one place
    /// for a kill is as good as another.
    Writes,
    /// Those and the reads, since what a stopped caller has read may be out of date when it goes on.
    All,
}

thread_local! {
    /// The steps to count, and how many of them to let pass.
    static ARMED: Cell<Option<(Steps, u32)>> = const { Cell::new(None) };
    static ACTION: RefCell<Option<Box<dyn FnOnce()>>> = const { RefCell::new(None) };
}

pub fn before_write() {
    before(|_| true);
}

pub fn before_read() {
    before(|steps| steps == Steps::All);
}

fn before(counts: impl Fn(Steps) -> bool) {
    if let Some((steps, left)) = ARMED.get().filter(|&(steps, _)| counts(steps)) {
        ARMED.set(left.checked_sub(1).map(|rest| (steps, rest)));
        if left == 0 {
            ACTION.take().expect("an armed trap has an action")();
        }
    }
}

/// Runs `work`, and `action` in the middle of it after `count` steps. False if `work` ended first.
/// The action may set a trap of its own.
pub fn interrupt_after(
    steps: Steps,
    count: u32,
    action: impl FnOnce() + 'static,
    work: impl FnOnce(),
) -> bool {
    ARMED.set(Some((steps, count)));
    ACTION.set(Some(Box::new(action)));
    work();
    ACTION.take();
    ARMED.take().is_none()
}

/// As `interrupt_after`, counting writes.
pub fn interrupt(writes: u32, action: impl FnOnce() + 'static, work: impl FnOnce()) -> bool {
    interrupt_after(Steps::Writes, writes, action, work)
}

struct Killed;

/// Ends the work of the enclosing `is_killed`. The core has no destructors, so unwinding writes no
/// more than a kill does.
pub fn kill() {
    resume_unwind(Box::new(Killed));
}

/// Runs `work`, and says whether `kill` ended it.
pub fn is_killed(work: impl FnOnce()) -> bool {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(()) => false,
        Err(cause) if cause.is::<Killed>() => true,
        Err(cause) => {
            ARMED.take();
            resume_unwind(cause)
        }
    }
}

/// Ends `work` after `writes` writes. False if it ended first.
pub fn cut_short(writes: u32, work: impl FnOnce()) -> bool {
    is_killed(|| _ = interrupt(writes, kill, work))
}
