//! Cleaning up after a process that died or is leaving: its caches, its owned blocks, its record.
//!
//! One reaper at a time holds a dead record. Nobody waits for it; if it dies too, the next one
//! takes over. Every step can be repeated.

use super::Reaper;
use crate::core::cache::{Caller, Leftover};
use crate::core::error::Error;
use crate::core::platform::{Identity, Platform, Reach};
use crate::core::processes::{Process, Wait};
use crate::sync::Ordering::{Acquire, Release};

/// What a recovery brought back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovery {
    /// Dead processes that were cleaned up after.
    pub processes: u64,
    /// Blocks of dead owners that were freed.
    pub owned_blocks: u64,
    /// The size of those blocks.
    pub owned_bytes: u64,
    /// Bytes that were lost in operations which a kill cut short.
    pub lost_bytes: u64,
    /// Whether nothing remains lost. False if a process is stopped in the middle of a call, or
    /// the heap was too busy where the loss lies; a later recovery finishes the work.
    pub complete: bool,
}

impl<P: Platform> Reaper<'_, P> {
    /// Takes a record for a process. If the table is full, it takes that of a dead one.
    pub fn join(&self, identity: Identity) -> Result<Process, Error> {
        self.processes.join(self.store, identity, || self.inherit(identity))
    }

    /// `Processes::grace`, which does not wait for the dead.
    pub fn grace(&self, me: Process, wait: Wait) -> bool {
        self.processes.grace(self.store.platform(), me, wait, |other| self.reap(me, other))
    }

    /// `Caches::steal_all`, which cleans up after the dead whose caches it meets.
    pub fn steal_all(&self, caller: Caller, reach: Reach) -> Leftover {
        self.caches.steal_all(caller, reach, |other| self.reap(caller.process, other))
    }

    /// Cleans up after `other` if it is dead, and says whether it did. The caller is counted.
    fn reap(&self, me: Process, other: Process) -> bool {
        self.reap_into(me, other, &mut Recovery::default())
    }

    fn reap_into(&self, me: Process, other: Process, report: &mut Recovery) -> bool {
        let token = self.processes.identity(me).map_or(0, |identity| identity.token);
        other != me
            && self.processes.with_dead(
                self.store.platform(),
                other,
                token << u16::BITS | u64::from(me.id()),
                || {
                    self.release_holds_of(other);
                    let done = self.release_all(me, other, report);
                    if done {
                        self.processes.erase(other);
                        report.processes += 1;
                    }
                    done
                },
            )
    }

    /// Joins a full table by becoming one of the dead, and cleaning up after it from within.
    fn inherit(&self, identity: Identity) -> Option<Process> {
        let me = self.processes.records().find(|&process| {
            self.processes.with_dead(self.store.platform(), process, identity.token << u16::BITS, || {
                self.processes.write_identity(process, identity);
                true
            })
        })?;
        self.release_holds_of(me);
        self.processes.clear_calls(me);
        self.processes.counted(me, || self.release_all(me, me, &mut Recovery::default()));
        Some(me)
    }

    /// Releases whatever a dead process held of others.
    fn release_holds_of(&self, dead: Process) {
        // Acquire and Release: these stand in for the dead process's own ends of its holds.
        if self.store.header().auditor.load(Acquire) == dead.id().into() {
            self.request_audit();
            self.store.header().auditor.store(0, Release);
        }
        if !self.processes.in_flight(dead) {
            return;
        }
        self.request_audit();
        // A relative with the same shared token may get this id, and would pass for the holder.
        self.processes.release_holds(dead);
        self.caches.release_holds(dead);
    }

    /// Gives back the caches and owned blocks of `gone`. False if a reclaimer is still in one of the caches.
    fn release_all(&self, me: Process, gone: Process, report: &mut Recovery) -> bool {
        let cleared = self.caches.release_caches(me, gone, || self.request_audit());
        if self.processes.has_owned(gone) {
            let (blocks, bytes) = self.owners.sweep(me, gone);
            report.owned_blocks += blocks;
            report.owned_bytes += bytes;
        }
        cleared
    }

    /// Detaches `me`, none of whose threads is in a call. What it cannot give back now is reaped
    /// once the platform reports it dead.
    pub fn leave(&self, me: Process) {
        if self.processes.counted(me, || self.release_all(me, me, &mut Recovery::default())) {
            self.processes.erase(me);
        }
    }

    /// Probes the next `count` records, in a round that all processes share.
    pub fn reap_some(&self, me: Process, count: u32) {
        let used = self.processes.processes_used();
        for _ in 0..count.min(used.saturating_sub(1)) {
            if let Some(other) = self.processes.next_to_probe(used) {
                self.processes.counted(me, || self.reap(me, other));
            }
        }
    }

    /// Probes the processes whose death would leave memory that stealing does not reach.
    pub fn reap_holders(&self, me: Process) {
        // Acquire: pairs with the writes of `audit`.
        let auditor = self.store.header().auditor.load(Acquire);
        self.reap_where(me, |other| {
            self.processes.in_flight(other) || self.processes.has_owned(other) || auditor == other.id().into()
        });
    }

    fn reap_where(&self, me: Process, wanted: impl Fn(Process) -> bool) -> Recovery {
        let mut report = Recovery::default();
        self.processes.counted(me, || {
            loop {
                let mut passed_over = false;
                let before = report.processes;
                for other in self.processes.records().filter(|&other| other != me && wanted(other)) {
                    passed_over |= !self.reap_into(me, other, &mut report);
                }
                // A cache that a dead reclaimer holds comes free only once that reclaimer is reaped.
                if !passed_over || report.processes == before {
                    break;
                }
            }
        });
        report
    }

    /// Cleans up after every dead process, then audits if one of them may have lost something.
    pub fn recover(&self, caller: Caller, wait: Wait) -> Recovery {
        let mut report = self.reap_where(caller.process, |_| true);
        if self.needs_audit() {
            report.lost_bytes = self.audit(caller, wait);
        }
        report.complete = !self.needs_audit()
            && !self.processes.records().any(|other| self.processes.is_dead(self.store.platform(), other));
        report
    }
}
