//! What a request does before it fails: it takes back every cache, cleans up after the dead,
//! merges, and searches the state instead of the index.
//!
//! That search costs in proportion to the heap in use, so a failure is remembered together with the
//! *epoch*, which the next release of any memory advances. Until then the same request fails at once.

use super::allocate::Request;
use super::buddy::Search;
use super::layout::header;
use super::process::Patience;
use super::steal::{Leftover, Reach};
use super::trim::Depth;
use super::{Caller, Core, Error, Platform};
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::fence;

/// A search that others' releases overtook is repeated, but not for ever: on a busy heap they
/// never cease.
const ROUNDS: usize = 4;

impl<P: Platform> Core<P> {
    /// Follows every step that makes memory available.
    pub(super) fn note_release(&self) {
        // Pairs with the fence in `watch`: either the search sees the memory, or this sees the watch.
        fence(SeqCst);
        let epoch = self.word(header::EPOCH);
        let seen = epoch.load(Relaxed);
        if seen % 2 == 1 {
            let _ = epoch.compare_exchange(seen, seen.wrapping_add(1), Relaxed, Relaxed);
        }
    }

    /// An epoch that the next release will end.
    fn watch(&self) -> u64 {
        let epoch = self.word(header::EPOCH).fetch_or(1, Relaxed) | 1;
        fence(SeqCst);
        epoch
    }

    fn is_still(&self, epoch: u64) -> bool {
        // Pairs with the fence in `note_release`, for a release that the search half saw.
        fence(SeqCst);
        self.word(header::EPOCH).load(Relaxed) == epoch
    }

    /// Takes back what caches and dead processes hold. False if a wider reach would bring more.
    fn gather(&self, caller: Caller, reach: Reach) -> bool {
        self.keep_seats_shut();
        let leftover = self.steal_all(caller, reach);
        self.reap_holders(caller.process);
        if leftover == Leftover::None && self.is_suspect() {
            self.audit(caller, Patience::None);
        }
        leftover != Leftover::OutOfReach
    }

    /// Merges all that can be merged, and lists all that has room.
    pub(super) fn tidy(&self, caller: Caller) {
        self.counted(caller.process, || {
            self.tidy_spans();
            self.tidy_tree();
        });
    }

    /// Runs `reserve`, and once more if the free pages that the heap holds must go back to the file
    /// system first.
    pub fn with_space(&self, caller: Caller, reserve: impl Fn() -> Result<(), Error>) -> Result<(), Error> {
        reserve().or_else(|_| {
            self.gather(caller, Reach::Machine);
            self.trim(caller, Depth::Recorded, |_, _| {});
            reserve()
        })
    }

    #[cold]
    pub(super) fn allocate_scarce(
        &self,
        caller: Caller,
        order: u32,
        request: &Request,
        mut error: Error,
    ) -> Result<u64, Error> {
        // Relaxed: private, and compared with the shared epoch before it counts.
        let barren = &self.barren[order as usize % 64];
        // The first round does without the slow fence, and gives running threads time to hand over.
        for reach in std::iter::once(Reach::Process).chain([Reach::Machine; ROUNDS]) {
            let epoch = self.watch();
            let gathered = self.gather(caller, reach);
            if barren.load(Relaxed) == epoch && self.is_still(epoch) {
                if gathered {
                    break;
                }
                continue;
            }
            let mut trimmed = false;
            for search in [Search::Index, Search::State] {
                if search == Search::State {
                    self.tidy(caller);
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
            if error == Error::NoSpace && trimmed && gathered {
                break;
            }
            if error == Error::OutOfMemory && self.is_still(epoch) {
                barren.store(epoch, Relaxed);
                if gathered {
                    break;
                }
            }
        }
        Err(error)
    }
}
