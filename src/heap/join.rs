//! Taking a record in a heap for this process, and giving it back.
//!
//! A forked child joins on its first call, which several threads may make at once, and a signal
//! handler in the middle of another. So nobody waits: each takes a record, one exchange picks the
//! winner, and the others give theirs back. Only a call that finds no record pauses before it fails,
//! for half a second at most, since the last one may have gone to another thread of its process.

use crate::core::{Core, Error, Platform, Process};
use crate::segment::{LivenessLock, Segment};
use crate::sync::AtomicU32;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

/// Dead processes that each newcomer looks for. More than one, so that the dead never pile up.
pub const PROBES_PER_JOIN: u32 = 4;

/// What the threads of a process share about one heap. All zeros is a process that has not joined.
#[repr(C)]
pub struct Membership {
    /// The id of this process's record, or 0.
    process: AtomicU32,
    /// The calls that are taking a record.
    joiners: AtomicU32,
    pub(super) liveness_lock: LivenessLock,
}

impl Membership {
    /// This process's record, if it has joined.
    #[inline]
    pub fn process(&self, core: &Core<Segment>) -> Option<Process> {
        // Acquire: pairs with the exchange in `join`.
        core.processes().process(self.process.load(Acquire).into())
    }

    /// Takes a record, or returns the one that another thread has taken meanwhile.
    pub fn join(&self, core: &Core<Segment>) -> Result<Process, Error> {
        // Relaxed: a thread that finds the record taken by this call sees the count with it.
        self.joiners.fetch_add(1, Relaxed);
        let result = self.take_record(core);
        // Release: passes the outcome to the load below.
        self.joiners.fetch_sub(1, Release);
        result.or_else(|error| {
            let is_decided = || self.joiners.load(Acquire) == 0 || self.process(core).is_some();
            let _ = (1..).find(|&pause| is_decided() || !core.platform().pause(pause));
            self.process(core).ok_or(error)
        })
    }

    fn take_record(&self, core: &Core<Segment>) -> Result<Process, Error> {
        let (segment, liveness_lock) = (core.platform(), LivenessLock::default());
        let identity = liveness_lock.hold(segment, core.processes().fresh_token());
        let process = core.reaper().join(identity).inspect_err(|_| liveness_lock.cut(segment))?;
        // Release: passes the record to the load in `process`, which a loser makes too.
        if self.process.compare_exchange(0, process.id().into(), Release, Relaxed).is_err() {
            core.reaper().leave(process);
            liveness_lock.cut(segment);
            return self.process(core).ok_or(Error::Damaged);
        }
        liveness_lock.pass_to(&self.liveness_lock);
        core.reaper().reap_some(process, PROBES_PER_JOIN);
        Ok(process)
    }

    /// Gives the record back, if there is one. No thread is in a call, or makes one afterwards.
    pub fn leave(&self, core: &Core<Segment>) {
        if let Some(process) = self.process(core) {
            core.reaper().leave(process);
        }
        self.liveness_lock.cut(core.platform());
    }
}
