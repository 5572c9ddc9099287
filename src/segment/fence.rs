//! The heavy half of the asymmetric fence, which never sleeps through a kernel grace period.
//!
//! A thread stores "I am inside my cache" and then loads the cache's state, with no fence between.
//! Whoever wants that cache changes the state, calls [`heavy_fence`], and then loads the thread's
//! flag. The only way for both to miss each other is that the thread's store still waits in its
//! processor's store buffer, so the fence has to outlast that.
//!
//! Within a process, the private expedited `membarrier` does so by interrupting the processors. The
//! global expedited form is not enough alone: it leaves out processes that have not registered, and
//! it trusts a flag per processor that can go stale. The form that is always right sleeps for a
//! grace period, about 15 ms. So the fence also lets [`STORE_DELAY`] pass.
//!
//! **The assumption:** a store that a running processor has executed is visible to the others within
//! 100 us. Store buffers drain in well under a microsecond, though no manual states a bound. A thread
//! that is not running needs nothing, because the kernel fences when it switches threads.
//!
//! The fence therefore always succeeds, even where a sandbox refuses `membarrier`.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};
use std::time::{Duration, Instant};

use rustix::thread::MembarrierCommand;

use super::errno::keeping_errno;
use crate::core::Reach;

/// How long a store is assumed to stay invisible at most.
const STORE_DELAY: Duration = Duration::from_micros(100);

/// Whether this process has asked to be registered. A forked child inherits both this and the
/// registration. Relaxed: it only saves system calls.
static ASKED: AtomicBool = AtomicBool::new(false);

#[used]
// SAFETY: the section holds pointers to functions, whose arguments they may ignore.
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = register_if_free;

/// Registers for the expedited fences, unless the process has several threads: the kernel would then
/// sleep through a grace period. A process that never registers pays `STORE_DELAY` for each fence.
pub extern "C" fn register_if_free() {
    if !ASKED.load(Relaxed) && has_one_thread() {
        ASKED.store(true, Relaxed);
        membarrier(MembarrierCommand::RegisterPrivateExpedited);
        membarrier(MembarrierCommand::RegisterGlobalExpedited);
    }
}

/// False also if there is no telling.
fn has_one_thread() -> bool {
    // The folder has two links, and one more for each thread.
    keeping_errno(|| rustix::fs::stat(c"/proc/self/task")).is_ok_and(|folder| folder.st_nlink == 3)
}

/// Acts as a full fence in every thread within `reach`.
pub fn heavy_fence(reach: Reach) {
    // SeqCst: makes the caller's request visible before the delay starts. Pairs with `light_fence`.
    fence(SeqCst);
    // The kernel refuses this in a process that has not registered.
    if reach == Reach::Process && membarrier(MembarrierCommand::PrivateExpedited) {
        return;
    }
    let start = next_tick();
    membarrier(MembarrierCommand::GlobalExpedited);
    while start.elapsed() < STORE_DELAY {
        std::hint::spin_loop();
    }
    // SeqCst: keeps the caller's loads after the delay. Pairs with `light_fence`.
    fence(SeqCst);
}

/// The time at which the clock next advances. Counted from any other moment, a coarse clock could
/// show a whole tick when almost no time has passed.
fn next_tick() -> Instant {
    let before = Instant::now();
    loop {
        let now = Instant::now();
        if now != before {
            return now;
        }
    }
}

fn membarrier(command: MembarrierCommand) -> bool {
    keeping_errno(|| rustix::thread::membarrier(command)).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fence_for_the_machine_outlasts_a_store() {
        for _ in 0..20 {
            let start = Instant::now();
            heavy_fence(Reach::Machine);
            assert!(start.elapsed() >= STORE_DELAY);
        }
    }
}
