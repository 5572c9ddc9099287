//! Cleaning up after a process that died or is leaving: its seats, its owned blocks, its record.
//!
//! One reaper at a time holds a dead record. Nobody waits for it; if it dies too, the next one
//! takes over. Every step can be repeated.

use super::layout::header;
use super::process::{Identity, Patience, Process};
use super::seat::Access;
use super::{Caller, Core, Platform};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};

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

impl<P: Platform> Core<P> {
    pub(super) fn is_dead(&self, process: Process) -> bool {
        self.identity(process).is_some_and(|identity| !self.platform.is_alive(identity))
    }

    /// Whether a process has died in mid-operation since the last complete audit.
    pub fn is_suspect(&self) -> bool {
        // Acquire: pairs with the Release in `suspect`.
        self.word(header::SUSPECT).load(Acquire) != 0
    }

    /// Asks for an audit.
    pub fn suspect(&self) {
        // Release: pairs with the Acquire loads of the auditor.
        self.word(header::SUSPECT).fetch_add(1, Release);
        self.note_release();
    }

    /// Cleans up after `other` if it is dead, and says whether it did. The caller is counted.
    pub(super) fn reap(&self, me: Process, other: Process) -> bool {
        self.reap_into(me, other, &mut Recovery::default())
    }

    fn reap_into(&self, me: Process, other: Process, report: &mut Recovery) -> bool {
        let token = self.identity(me).map_or(0, |identity| identity.token);
        other != me
            && self.with_dead(other, token << u16::BITS | u64::from(me.id()), || {
                self.let_go(other);
                let done = self.clear_out(me, other, report);
                if done {
                    self.erase(other);
                    report.processes += 1;
                }
                done
            })
    }

    /// Runs `work` while holding the record of `other`, if that is dead and not held. `holder` is
    /// a token above 16 bits of process id, which are 0 for a process that has no record yet.
    fn with_dead(&self, other: Process, holder: u64, work: impl FnOnce() -> bool) -> bool {
        if !self.is_dead(other) {
            return false;
        }
        let reaper = self.reaper(other);
        // Acquire and Release: pass a half-finished clean-up from one holder to the next.
        let old = reaper.load(Acquire);
        let free = old == 0 || !self.holder_lives(old);
        if !free || reaper.compare_exchange(old, holder, AcqRel, Acquire).is_err() {
            return false;
        }
        // The record may have passed to a new process since the first look.
        let done = self.is_dead(other) && work();
        reaper.store(0, Release);
        done
    }

    /// Judged by the token, so two dead processes that hold each other's records block nobody.
    fn holder_lives(&self, holder: u64) -> bool {
        let token = holder >> u16::BITS;
        let identity = match self.process((holder as u16).into()) {
            Some(process) => self.identity(process).filter(|identity| identity.token == token),
            None => (token != 0).then_some(Identity { token, pid: 0, namespace: 0 }),
        };
        identity.is_some_and(|identity| self.platform.is_alive(identity))
    }

    /// Joins a full table by becoming one of the dead, and cleaning up after it from within.
    pub(super) fn inherit(&self, identity: Identity) -> Option<Process> {
        let me = self.records().find(|&process| {
            self.with_dead(process, identity.token << u16::BITS, || {
                self.sign(process, identity);
                true
            })
        })?;
        self.let_go(me);
        self.ground(me);
        self.counted(me, || self.clear_out(me, me, &mut Recovery::default()));
        Some(me)
    }

    /// Releases whatever a dead process held of others.
    fn let_go(&self, dead: Process) {
        let id = dead.id();
        // Acquire and Release: these stand in for the dead process's own ends of its holds.
        if self.word(header::AUDITOR).load(Acquire) == id.into() {
            self.suspect();
            self.word(header::AUDITOR).store(0, Release);
        }
        if !self.in_flight(dead) {
            return;
        }
        self.suspect();
        // A relative with the same shared token may get this id, and would pass for the holder.
        for reaper in self.records().map(|process| self.reaper(process)) {
            let _ = reaper.fetch_update(AcqRel, Acquire, |holder| (holder as u16 == id).then_some(0));
        }
        for seat in self.seats() {
            let claim = self.load_claim(seat);
            if claim.holder() == id {
                self.swap_claim(seat, claim, claim.with(Access::Asked, None));
            }
        }
    }

    /// Gives back the seats and owned blocks of `gone`. False if a thief is still in one of the seats.
    fn clear_out(&self, me: Process, gone: Process, report: &mut Recovery) -> bool {
        let cleared = self.clear_seats(me, gone);
        // Acquire: reads what `gone` left.
        if self.owns(gone).load(Acquire) != 0 {
            let (blocks, bytes) = self.sweep(me, gone);
            report.owned_blocks += blocks;
            report.owned_bytes += bytes;
        }
        cleared
    }

    fn clear_seats(&self, me: Process, gone: Process) -> bool {
        let mut cleared = true;
        // Acquire: reads what `gone` left. Release: pairs with `take_seat`.
        for seat in self.seats().filter(|&seat| self.tenant(seat).load(Acquire) == gone.id().into()) {
            if self.is_busy(seat) {
                self.suspect();
                self.exit(seat);
            }
            let access = loop {
                let claim = self.load_claim(seat);
                if matches!(claim.access(), Access::Empty | Access::Held) {
                    break claim.access();
                }
                self.seize(me, seat, claim);
            };
            match access {
                Access::Empty => self.tenant(seat).store(0, Release),
                _ => cleared = false,
            }
        }
        cleared
    }

    /// Detaches `me`, none of whose threads is in a call. What it cannot give back now is reaped
    /// once the platform reports it dead.
    pub fn leave(&self, me: Process) {
        if self.counted(me, || self.clear_out(me, me, &mut Recovery::default())) {
            self.erase(me);
        }
    }

    /// Probes the next `count` records, in a round that all processes share.
    pub fn reap_some(&self, me: Process, count: u32) {
        let used = self.processes_used();
        for _ in 0..count.min(used.saturating_sub(1)) {
            // Relaxed: any record will do.
            let turn = self.word(header::REAP_CURSOR).fetch_add(1, Relaxed);
            if let Some(other) = self.process(turn % u64::from(used) + 1) {
                self.counted(me, || self.reap(me, other));
            }
        }
    }

    /// Probes the processes whose death would leave memory that stealing does not reach.
    pub(super) fn reap_holders(&self, me: Process) {
        // Acquire: pairs with the writes of `counted`, `note_owner` and `audit`.
        let auditor = self.word(header::AUDITOR).load(Acquire);
        self.reap_where(me, |other| {
            self.in_flight(other) || self.owns(other).load(Acquire) != 0 || auditor == other.id().into()
        });
    }

    fn reap_where(&self, me: Process, wanted: impl Fn(Process) -> bool) -> Recovery {
        let mut report = Recovery::default();
        self.counted(me, || {
            loop {
                let mut passed_over = false;
                let before = report.processes;
                for other in self.records().filter(|&other| other != me && wanted(other)) {
                    passed_over |= !self.reap_into(me, other, &mut report);
                }
                // A seat that a dead thief holds comes free only once that thief is reaped.
                if !passed_over || report.processes == before {
                    break;
                }
            }
        });
        report
    }

    /// Cleans up after every dead process, then audits if one of them may have lost something.
    pub fn recover(&self, caller: Caller, patience: Patience) -> Recovery {
        let mut report = self.reap_where(caller.process, |_| true);
        if self.is_suspect() {
            report.lost_bytes = self.audit(caller, patience);
        }
        report.complete = !self.is_suspect() && !self.records().any(|other| self.is_dead(other));
        report
    }
}
