//! The process table: who is attached, and who is in the middle of an operation.
//!
//! ```text
//! 0 token   8 operations in flight   16 reaper   24 pid namespace   32 pid   36 has owned blocks
//! ```

use std::num::NonZeroU16;

use super::layout::header;
use super::{Core, Error, Platform};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{AtomicU32, AtomicU64};

const TOKEN: u64 = 0;
const FLIGHT: u64 = 8;
const REAPER: u64 = 16;
const NAMESPACE: u64 = 24;
const PID: u64 = 32;
const OWNS: u64 = 36;

/// The flight word holds two counts. New operations join the one that this bit selects, so the
/// other drains even in a process that is never idle.
const LANE: u64 = 1 << 63;
const LANE_BITS: u32 = 31;

fn in_lane(flight: u64, lane: u32) -> bool {
    (flight >> (LANE_BITS * lane)) & ((1 << LANE_BITS) - 1) != 0
}

/// The index of a process record, plus one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(NonZeroU16);

impl Process {
    pub fn id(self) -> u16 {
        self.0.get()
    }
}

/// What the platform needs to tell whether a process lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Never 0, and below 2^48.
    pub token: u64,
    /// 0 until it is recorded.
    pub pid: u32,
    /// 0 until it is recorded, or if unknown.
    pub namespace: u64,
}

/// Whether to wait a little for operations in flight. The allocation path never does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    None,
    Some,
}

impl<P: Platform> Core<P> {
    fn record(&self, process: Process, field: u64) -> u64 {
        self.layout.processes.row(u32::from(process.id()) - 1) + field
    }

    fn flight(&self, process: Process) -> &AtomicU64 {
        self.word(self.record(process, FLIGHT))
    }

    /// Who is cleaning up after this process, or 0. See `reap`.
    pub(super) fn reaper(&self, process: Process) -> &AtomicU64 {
        self.word(self.record(process, REAPER))
    }

    /// Nonzero if the process has ever written its id into the owner table.
    pub(super) fn owns(&self, process: Process) -> &AtomicU32 {
        self.region.u32(self.record(process, OWNS))
    }

    pub(super) fn processes_used(&self) -> u32 {
        // Acquire: pairs with the exchange in `join`, after the record is backed.
        self.word(header::PROCESSES).load(Acquire).min(self.layout.process_count.into()) as u32
    }

    /// The record with this id, if there is one.
    pub fn process(&self, id: u64) -> Option<Process> {
        NonZeroU16::new(id as u16).filter(|_| id <= self.processes_used().into()).map(Process)
    }

    /// Every record that was ever used.
    pub(super) fn records(&self) -> impl Iterator<Item = Process> + use<P> {
        (1..=self.processes_used() as u16).filter_map(NonZeroU16::new).map(Process)
    }

    /// `None` for a vacant record.
    pub(super) fn identity(&self, process: Process) -> Option<Identity> {
        // Acquire: each pairs with its Release in `sign`, which writes them in the opposite order.
        let token = self.word(self.record(process, TOKEN)).load(Acquire);
        (token != 0).then(|| {
            let namespace = self.word(self.record(process, NAMESPACE)).load(Acquire);
            Identity { token, namespace, pid: self.region.u32(self.record(process, PID)).load(Acquire) }
        })
    }

    /// A number from 1 to 2^46 that no process of this heap has had.
    pub fn fresh_token(&self) -> u64 {
        // Relaxed: only uniqueness matters.
        self.word(header::TOKEN).fetch_add(1, Relaxed) % (1 << 46) + 1
    }

    /// Takes a record. The platform must already hold `identity` to be alive.
    pub fn join(&self, identity: Identity) -> Result<Process, Error> {
        loop {
            let used = self.processes_used();
            let vacant = self.records().find(|&process| {
                let token = self.word(self.record(process, TOKEN));
                // AcqRel: pairs with the Release in `erase`, and with `identity`.
                token.load(Relaxed) == 0 && token.compare_exchange(0, identity.token, AcqRel, Relaxed).is_ok()
            });
            if let Some(process) = vacant {
                self.sign(process, identity);
                return Ok(process);
            }
            let grown = match used < self.layout.process_count {
                true => self.reserve(self.layout.processes.rows(used..used + 1)),
                false => Err(Error::TooManyProcesses),
            };
            match grown {
                Ok(()) => _ = self.word(header::PROCESSES).fetch_max(u64::from(used) + 1, AcqRel),
                Err(error) => match self.inherit(identity) {
                    Some(process) => return Ok(process),
                    // Someone may have reaped the dead since the search above.
                    None if self.records().any(|process| self.identity(process).is_none()) => {}
                    None => return Err(error),
                },
            }
        }
    }

    /// Writes who has a record that the caller has taken.
    pub(super) fn sign(&self, process: Process, identity: Identity) {
        // Release: each pairs with its Acquire in `identity`. A pid counts only with a namespace,
        // so no reader judges this process by its predecessor's pid.
        self.word(self.record(process, NAMESPACE)).store(0, Release);
        self.word(self.record(process, TOKEN)).store(identity.token, Release);
        self.region.u32(self.record(process, PID)).store(identity.pid, Release);
        self.word(self.record(process, NAMESPACE)).store(identity.namespace, Release);
        // AcqRel: pairs with the exchange in `grace`, which either covers this record or precedes
        // everything that the process does.
        self.word(header::PROCESSES).fetch_add(0, AcqRel);
    }

    /// Forgets the operations that a dead process had in flight.
    pub(super) fn ground(&self, process: Process) {
        // AcqRel: as for the end of `counted`.
        self.flight(process).swap(0, AcqRel);
    }

    /// Makes a record vacant.
    pub(super) fn erase(&self, process: Process) {
        // First: without its pid, a record may pass for alive for good, and must then stall no audit.
        self.ground(process);
        // Relaxed: the Release below publishes them to `join`.
        self.word(self.record(process, NAMESPACE)).store(0, Relaxed);
        self.region.u32(self.record(process, PID)).store(0, Relaxed);
        self.owns(process).store(0, Relaxed);
        self.word(self.record(process, TOKEN)).store(0, Release);
    }

    /// Runs `work` as an operation in flight.
    pub(super) fn counted<T>(&self, process: Process, work: impl FnOnce() -> T) -> T {
        let flight = self.flight(process);
        // Relaxed: either lane is correct.
        let step = if flight.load(Relaxed) & LANE == 0 { 1 } else { 1 << LANE_BITS };
        // AcqRel: both pair with the exchanges in `grace`. An operation either ends before the
        // grace period does, or sees all that preceded it.
        flight.fetch_add(step, AcqRel);
        let result = work();
        flight.fetch_sub(step, AcqRel);
        result
    }

    pub(super) fn in_flight(&self, process: Process) -> bool {
        // Acquire: pairs with the exchanges in `counted`.
        self.flight(process).load(Acquire) & !LANE != 0
    }

    /// Whether every counted operation that was in flight at the call has ended, or its process
    /// has died. The caller is not counted itself.
    pub fn grace(&self, me: Process, patience: Patience) -> bool {
        self.word(header::PROCESSES).fetch_add(0, AcqRel);
        self.records().all(|process| {
            let mut waiting = [true; 2];
            let mut attempt = 0;
            loop {
                let flight = self.flight(process).fetch_add(0, AcqRel);
                waiting = [0, 1].map(|lane| waiting[lane as usize] && in_lane(flight, lane));
                if waiting == [false; 2] || self.counted(me, || self.reap(me, process)) {
                    return true;
                }
                if !waiting[usize::from(flight & LANE == 0)] {
                    self.flight(process).fetch_xor(LANE, AcqRel);
                }
                if !self.wait(patience, &mut attempt) {
                    return false;
                }
            }
        })
    }

    /// Pauses, unless patience has run out.
    pub(super) fn wait(&self, patience: Patience, attempt: &mut u32) -> bool {
        *attempt += 1;
        patience == Patience::Some && self.platform.pause(*attempt)
    }
}
