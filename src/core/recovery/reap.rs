//! Cleaning up after a process that died or is leaving: its holds, its caches, its owned blocks and
//! its record. Every step can be repeated.
//!
//! Whoever cleans up names the record in an intent, and a record is used again only once no intent
//! names it. So one who was stopped halfway never mistakes a newcomer's blocks for the dead's.

use super::Reaper;
use crate::core::cache::Caller;
use crate::core::error::Error;
use crate::core::format::Process;
use crate::core::intents::{Intent, Purpose};
use crate::core::platform::{Identity, Platform};
use crate::core::processes::{Record, Stage};
use crate::core::sharing::Control;
use crate::sync::Ordering::SeqCst;
use crate::sync::fence;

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

/// Whether to wait a little for calls in flight.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Never,
    Briefly,
}

impl<P: Platform> Reaper<'_, P> {
    /// Takes a record. The platform must already hold `identity` to be alive.
    pub fn join(&self, identity: Identity) -> Result<Process, Error> {
        self.processes
            .join(self.store, identity, || self.processes.all().find(|&dead| self.inherit(dead, identity)))
    }

    /// Joins a full table by becoming one of the dead, and cleaning up after it from within.
    fn inherit(&self, me: Process, identity: Identity) -> bool {
        let platform = self.store.platform();
        let dead = self.processes.dead_record(platform, me).filter(|_| self.token_to_keep(me).is_none());
        let Some(old) = dead else { return false };
        let new = old.joined_by(identity.token);
        if !self.processes.advance(me, old, new) {
            return false;
        }
        if self
            .reapers_of(me)
            .any(|reaper| reaper != me && self.processes.dead_record(platform, reaper).is_none())
        {
            let was_cleaned = old.stage() == Some(Stage::Cleaned);
            self.processes.advance(me, new, if was_cleaned { old } else { old.at(Stage::Dead) });
            return false;
        }
        let was_working = self.was_working(me);
        let cleared = self.processes.counted(me, || {
            self.release_holds(me, me, was_working);
            self.clear_out(me, me, &mut Recovery::default())
        });
        self.processes.clear_calls(me);
        // Only now, since a borrower takes the blocks of an attached process to be safe from a sweep.
        if cleared {
            self.processes.sign(me, identity);
        } else {
            self.processes.advance(me, new, new.at(Stage::Dead));
        }
        cleared
    }

    /// Those who may be cleaning up after `other`, whose record the caller has just changed.
    fn reapers_of(&self, other: Process) -> impl Iterator<Item = Process> {
        // Pairs with the fence in `Intents::publish`: either this sees the reaper, or it sees the record.
        fence(SeqCst);
        let reapers = self.intents.find(Purpose::REAP);
        reapers.filter(move |&(_, subject)| subject == other.id().into()).map(|(reaper, _)| reaper)
    }

    fn was_working(&self, dead: Process) -> bool {
        self.processes.in_flight(dead) || self.caches.is_inside(dead)
    }

    /// Cleans up after `other` if it is dead, and says whether it was. The caller is counted.
    pub fn reap(&self, me: Process, other: Process) -> bool {
        self.reap_into(me, other, &mut Recovery::default())
    }

    fn reap_into(&self, me: Process, other: Process, report: &mut Recovery) -> bool {
        let dead = (other != me).then(|| self.processes.dead_record(self.store.platform(), other));
        let Some(seen) = dead.flatten() else { return false };
        if seen.stage() != Some(Stage::Cleaned)
            && let Some(intent) = self.announce(me, other, seen)
        {
            let dead = seen.at(Stage::Dead);
            self.processes.advance(other, seen, dead);
            if self.processes.record(other) == dead {
                self.release_holds(me, other, self.was_working(other));
                self.processes.clear_calls(other);
                if let Some(token) = self.token_to_keep(other) {
                    self.sharing.end_leases(other);
                    if self.caches.release_all(me, other) {
                        self.processes.advance(other, dead, dead.joined_by(token).at(Stage::Attached));
                    }
                } else if self.clear_out(me, other, report)
                    && self.processes.advance(other, dead, dead.at(Stage::Cleaned))
                {
                    report.processes += 1;
                }
            }
            intent.end();
        }
        self.vacate(other);
        true
    }

    /// A child's copies of its parent's references still lead into its copy of a private heap. So the parent's
    /// holds and hazards must stay, and its record becomes that of an idle process with this token.
    fn token_to_keep(&self, dead: Process) -> Option<u64> {
        self.store
            .platform()
            .lasting_token()
            .filter(|_| self.processes.has_owned(dead) && self.sharing.may_hold(dead))
    }

    /// Names `dead` in an intent. If none is vacant it ends those of `dead`, as the dead may have them all.
    fn announce(&self, me: Process, dead: Process, seen: Record) -> Option<Intent<'_>> {
        let publish = || self.intents.publish(self.store, me, Purpose::REAP, dead.id().into());
        publish().or_else(|| {
            // As in `release_holds`.
            self.request_audit();
            self.intents.vacate_rows(dead, || self.processes.record(dead).is_same_life(seen));
            publish()
        })
    }

    /// Frees a record that has been cleaned up after, unless someone is still at it.
    fn vacate(&self, gone: Process) {
        let record = self.processes.record(gone);
        if record.stage() == Some(Stage::Cleaned) && self.reapers_of(gone).next().is_none() {
            self.processes.advance(gone, record, record.vacated());
        }
    }

    /// Ends whatever a dead process's calls held. The signs that it was in a call stay until the
    /// audit has been requested, so that whoever comes next does all of this again or need not.
    fn release_holds(&self, me: Process, dead: Process, was_working: bool) {
        if was_working {
            // Before the intents go, since they say that the stacks may be incomplete.
            self.request_audit();
            self.intents.forget(dead);
            self.spans.release_holds(me, dead);
            self.request_audit();
        }
        self.caches.release_holds(dead);
    }

    /// Gives back the caches and owned blocks of `gone`. False if a living call has one of them.
    fn clear_out(&self, me: Process, gone: Process, report: &mut Recovery) -> bool {
        let cleared = self.caches.release_all(me, gone);
        if self.processes.has_owned(gone) {
            self.sharing.resolve(gone);
            let release = |control: u64| self.sharing.release_holds(me, gone, Control(control));
            let swept = self.sharing.owners().sweep(me, gone, release);
            self.sharing.flush_all(Caller { process: me, cache: None });
            report.owned_blocks += swept.blocks;
            report.owned_bytes += swept.bytes;
            if !swept.complete {
                return false;
            }
            self.processes.clear_owner(gone);
        }
        cleared
    }

    /// Detaches `me`, none of whose threads is in a call. What it cannot give back now is reaped
    /// once the platform reports it dead.
    pub fn leave(&self, me: Process) {
        let attached = self.processes.record(me);
        let leaving = attached.at(Stage::Leaving);
        if attached.stage() == Some(Stage::Attached)
            && self.processes.advance(me, attached, leaving)
            && self.processes.counted(me, || self.clear_out(me, me, &mut Recovery::default()))
            && self.processes.advance(me, leaving, leaving.at(Stage::Cleaned))
        {
            self.vacate(me);
        }
    }

    /// Probes the next `count` records, in a round that all processes share.
    pub fn reap_some(&self, me: Process, count: u32) {
        let used = self.processes.used();
        for _ in 0..count.min(used.saturating_sub(1)) {
            if let Some(other) = self.processes.next_to_probe(used) {
                self.processes.counted(me, || self.reap(me, other));
            }
        }
    }

    /// Probes the processes whose death would leave memory that taking the caches back does not reach.
    /// True if any was dead.
    #[inline]
    pub fn reap_holders(&self, me: Process) -> bool {
        let holds = |other: Process| {
            other != me && (self.processes.in_flight(other) || self.processes.has_owned(other))
        };
        self.processes.all().any(holds) && self.reap_where(me, holds, &mut Recovery::default())
    }

    /// Probes the processes that are in the middle of changing a structure.
    pub fn reap_lessees(&self, me: Process) {
        for lessee in self.sharing.lessees().filter(|&lessee| lessee != me) {
            self.processes.counted(me, || self.reap(me, lessee));
        }
    }

    /// True if any was dead.
    fn reap_where(&self, me: Process, wanted: impl Fn(Process) -> bool, report: &mut Recovery) -> bool {
        self.processes.counted(me, || {
            let mut found = false;
            loop {
                let (before, is_first_pass, mut has_unfinished) = (report.processes, !found, false);
                for other in self.processes.all() {
                    if wanted(other) && self.reap_into(me, other, report) {
                        found = true;
                        has_unfinished |=
                            !matches!(self.processes.record(other).stage(), None | Some(Stage::Cleaned));
                    }
                }
                // What one of the dead held of another's comes free only once it is reaped itself, by anyone.
                let is_worth_another = has_unfinished && (is_first_pass || report.processes > before);
                if !is_worth_another {
                    return found;
                }
            }
        })
    }

    /// Cleans up after every dead process, then audits if one of them may have lost something.
    pub fn recover(&self, me: Process, wait: Wait) -> Recovery {
        let (mut report, platform) = (Recovery::default(), self.store.platform());
        for attempt in 1.. {
            self.reap_where(me, |_| true, &mut report);
            self.sharing.flush_all(Caller { process: me, cache: None });
            if self.needs_audit() {
                report.lost_bytes += self.audit(me);
            }
            report.complete = !self.needs_audit()
                && !self.processes.all().any(|other| self.processes.is_dead(platform, other));
            // Each attempt may read much of the heap, so they get rarer.
            let pauses = attempt * attempt..(attempt + 1) * (attempt + 1);
            if report.complete
                || wait == Wait::Never
                || !pauses.into_iter().all(|pause| platform.pause(pause))
            {
                break;
            }
        }
        report
    }

    /// Waits for the trimmers that are in a piece now, for at most `pauses` pauses. False if one stays.
    pub fn wait_for_trimmers(&self, me: Process, pauses: u32) -> bool {
        (1..=pauses).any(|pause| {
            let trimmers = || self.intents.find(Purpose::TRIM).map(|(trimmer, _)| trimmer);
            trimmers().for_each(|trimmer| _ = self.processes.counted(me, || self.reap(me, trimmer)));
            trimmers().next().is_none() || !self.store.platform().pause(pause)
        }) && self.intents.fingerprint(Purpose::TRIM) == 0
    }
}
