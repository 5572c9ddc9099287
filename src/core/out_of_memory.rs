//! What a request does before it fails: it takes back every cache, cleans up after the dead,
//! merges, and searches the state instead of the index.
//!
//! That search costs in proportion to the heap in use, so a failure is remembered together with the
//! *epoch*, which the next release of any memory advances. Until then the same request fails at once.

use super::Core;
use super::cache::{Caller, Leftover};
use super::error::Error;
use super::platform::{Platform, Reach};
use super::processes::Wait;
use super::request::Request;
use super::tree::{Depth, Search};
use crate::sync::Ordering::Relaxed;

/// A search that others' releases overtook is repeated, but not for ever: on a busy heap they
/// never cease.
const ROUNDS: usize = 4;

impl<P: Platform> Core<P> {
    /// Takes back what caches and dead processes hold. False if a wider reach would bring more.
    fn reclaim(&self, caller: Caller, reach: Reach) -> bool {
        self.caches.bypass_all();
        let leftover = self.reaper().steal_all(caller, reach);
        self.reaper().reap_holders(caller.process);
        if leftover == Leftover::None && self.reaper().needs_audit() {
            self.reaper().audit(caller, Wait::Never);
        }
        leftover != Leftover::OutOfReach
    }

    /// Runs `reserve`, and once more if the free pages that the heap holds must go back to the file
    /// system first.
    pub fn with_space(&self, caller: Caller, reserve: impl Fn() -> Result<(), Error>) -> Result<(), Error> {
        reserve().or_else(|_| {
            self.reclaim(caller, Reach::Machine);
            self.trim(caller, Depth::Recorded, |_, _| {});
            reserve()
        })
    }

    #[cold]
    pub(super) fn allocate_in_shortage(
        &self,
        caller: Caller,
        order: u32,
        request: &Request,
        mut error: Error,
    ) -> Result<u64, Error> {
        // Relaxed: private, and compared with the shared epoch before it counts.
        let failed_at = &self.failed_at[order as usize % 64];
        // The first round does without the slow fence, and gives running threads time to hand over.
        for reach in std::iter::once(Reach::Process).chain([Reach::Machine; ROUNDS]) {
            let epoch = self.store().watch();
            let reclaimed = self.reclaim(caller, reach);
            if failed_at.load(Relaxed) == epoch && self.store().is_still(epoch) {
                if reclaimed {
                    break;
                }
                continue;
            }
            let mut trimmed = false;
            for search in [Search::Index, Search::State] {
                if search == Search::State {
                    self.caches.coalesce(caller);
                    if error == Error::NoSpace {
                        self.trim(caller, Depth::Recorded, |_, _| {});
                        trimmed = true;
                    }
                }
                match self.attempt(caller, order, request, search) {
                    Err(again @ (Error::OutOfMemory | Error::NoSpace)) => error = again,
                    result => return result,
                }
            }
            if error == Error::NoSpace && trimmed && reclaimed {
                break;
            }
            if error == Error::OutOfMemory && self.store().is_still(epoch) {
                failed_at.store(epoch, Relaxed);
                if reclaimed {
                    break;
                }
            }
        }
        Err(error)
    }
}
