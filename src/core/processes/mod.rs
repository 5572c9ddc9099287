//! The process table: who is attached, and who is in the middle of an operation.

use std::num::NonZeroU16;

use crate::core::error::Error;
use crate::core::format::{Header, ProcessRow, Table, header};
use crate::core::platform::{Identity, Platform};
use crate::core::store::Store;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};

/// The word of calls holds two counts. New operations join the one that this bit selects, so the
/// other drains even in a process that is never idle.
const PARITY: u64 = 1 << 63;
const COUNT_BITS: u32 = 31;

fn has_calls(calls: u64, parity: u32) -> bool {
    (calls >> (COUNT_BITS * parity)) & ((1 << COUNT_BITS) - 1) != 0
}

/// The index of a process record, plus one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(NonZeroU16);

impl Process {
    pub fn id(self) -> u16 {
        self.0.get()
    }
}

/// Whether to wait a little for operations in flight. The allocation path never does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Never,
    Briefly,
}

impl Wait {
    /// Lets others run. False if the caller is not to wait, or has waited long enough.
    pub fn pause(self, platform: &impl Platform, attempt: &mut u32) -> bool {
        *attempt += 1;
        self == Self::Briefly && platform.pause(*attempt)
    }
}

/// Owns the process records. It knows nothing of blocks.
pub struct Processes {
    header: Table<Header>,
    rows: Table<ProcessRow>,
    capacity: u32,
}

impl Processes {
    /// # Safety
    /// The result is used only while `store` lives.
    pub unsafe fn new<P: Platform>(store: &Store<P>) -> Self {
        let layout = store.layout();
        // SAFETY: the header and a table of the layout, whose store the caller keeps.
        let (header, rows) =
            unsafe { (store.table(0..header::BYTES), store.table(layout.processes.bytes())) };
        Self { header, rows, capacity: layout.process_count }
    }

    #[inline]
    fn header(&self) -> &Header {
        self.header.first()
    }

    #[inline]
    fn row(&self, process: Process) -> &ProcessRow {
        self.rows.row(process.id() - 1)
    }

    #[inline]
    pub fn processes_used(&self) -> u32 {
        // Acquire: pairs with the exchange in `join`, after the record is backed.
        self.header().processes.load(Acquire).min(self.capacity.into()) as u32
    }

    /// The record with this id, if there is one.
    #[inline]
    pub fn process(&self, id: u64) -> Option<Process> {
        NonZeroU16::new(id as u16).filter(|_| id <= self.processes_used().into()).map(Process)
    }

    /// Every record that was ever used.
    pub fn records(&self) -> impl Iterator<Item = Process> + use<> {
        (1..=self.processes_used() as u16).filter_map(NonZeroU16::new).map(Process)
    }

    /// `None` for a vacant record.
    pub fn identity(&self, process: Process) -> Option<Identity> {
        // Acquire: each pairs with its Release in `write_identity`, which writes them in the opposite order.
        let token = self.row(process).token.load(Acquire);
        (token != 0).then(|| {
            let namespace = self.row(process).pid_namespace.load(Acquire);
            Identity { token, namespace, pid: self.row(process).pid.load(Acquire) }
        })
    }

    /// A number from 1 to 2^46 that no process of this heap has had.
    pub fn fresh_token(&self) -> u64 {
        // Relaxed: only uniqueness matters.
        self.header().tokens.fetch_add(1, Relaxed) % (1 << 46) + 1
    }

    /// Takes a record. The platform must already hold `identity` to be alive.
    /// If the table is full, `inherit` may supply the record of a dead process.
    pub fn join<P: Platform>(
        &self,
        store: &Store<P>,
        identity: Identity,
        inherit: impl Fn() -> Option<Process>,
    ) -> Result<Process, Error> {
        loop {
            let used = self.processes_used();
            let vacant = self.records().find(|&process| {
                let token = &self.row(process).token;
                // AcqRel: pairs with the Release in `erase`, and with `identity`.
                token.load(Relaxed) == 0 && token.compare_exchange(0, identity.token, AcqRel, Relaxed).is_ok()
            });
            if let Some(process) = vacant {
                self.write_identity(process, identity);
                return Ok(process);
            }
            let grown = match used < self.capacity {
                true => store.reserve(store.layout().processes.rows(used..used + 1)),
                false => Err(Error::TooManyProcesses),
            };
            match grown {
                Ok(()) => _ = self.header().processes.fetch_max(u64::from(used) + 1, AcqRel),
                Err(error) => match inherit() {
                    Some(process) => return Ok(process),
                    // Someone may have reaped the dead since the search above.
                    None if self.records().any(|process| self.identity(process).is_none()) => {}
                    None => return Err(error),
                },
            }
        }
    }

    /// Writes who has a record that the caller has taken.
    pub fn write_identity(&self, process: Process, identity: Identity) {
        // Release: each pairs with its Acquire in `identity`. A pid counts only with a namespace,
        // so no reader judges this process by its predecessor's pid.
        self.row(process).pid_namespace.store(0, Release);
        self.row(process).token.store(identity.token, Release);
        self.row(process).pid.store(identity.pid, Release);
        self.row(process).pid_namespace.store(identity.namespace, Release);
        // AcqRel: pairs with the exchange in `grace`, which either covers this record or precedes
        // everything that the process does.
        self.header().processes.fetch_add(0, AcqRel);
    }

    /// Forgets the operations that a dead process had in flight.
    pub fn clear_calls(&self, process: Process) {
        // AcqRel: as for the end of `counted`.
        self.row(process).calls.swap(0, AcqRel);
    }

    /// Makes a record vacant.
    pub fn erase(&self, process: Process) {
        // First: without its pid, a record may pass for alive for good, and must then stall no audit.
        self.clear_calls(process);
        // Relaxed: the Release below publishes them to `join`.
        self.row(process).pid_namespace.store(0, Relaxed);
        self.row(process).pid.store(0, Relaxed);
        self.row(process).has_owned.store(0, Relaxed);
        self.row(process).token.store(0, Release);
    }

    /// Runs `work` as an operation in flight.
    pub fn counted<T>(&self, process: Process, work: impl FnOnce() -> T) -> T {
        let calls = &self.row(process).calls;
        // Relaxed: either parity is correct.
        let step = if calls.load(Relaxed) & PARITY == 0 { 1 } else { 1 << COUNT_BITS };
        // AcqRel: both pair with the exchanges in `grace`. An operation either ends before the
        // grace period does, or sees all that preceded it.
        calls.fetch_add(step, AcqRel);
        let result = work();
        calls.fetch_sub(step, AcqRel);
        result
    }

    pub fn in_flight(&self, process: Process) -> bool {
        // Acquire: pairs with the exchanges in `counted`.
        self.row(process).calls.load(Acquire) & !PARITY != 0
    }

    /// Whether every counted operation that was in flight at the call has ended, or its process
    /// has died. The caller is not counted itself. `reap` cleans up after a process if it is dead,
    /// and says whether it did.
    pub fn grace(
        &self,
        platform: &impl Platform,
        me: Process,
        wait: Wait,
        reap: impl Fn(Process) -> bool,
    ) -> bool {
        self.header().processes.fetch_add(0, AcqRel);
        self.records().all(|process| {
            let mut waiting = [true; 2];
            let mut attempt = 0;
            loop {
                let calls = self.row(process).calls.fetch_add(0, AcqRel);
                waiting = [0, 1].map(|parity| waiting[parity as usize] && has_calls(calls, parity));
                if waiting == [false; 2] || self.counted(me, || reap(process)) {
                    return true;
                }
                if !waiting[usize::from(calls & PARITY == 0)] {
                    self.row(process).calls.fetch_xor(PARITY, AcqRel);
                }
                if !wait.pause(platform, &mut attempt) {
                    return false;
                }
            }
        })
    }

    /// Precedes every write of the process's id into the table of owners.
    #[inline]
    pub fn note_owner(&self, process: Process) {
        // Relaxed: the Release of the entry that follows keeps it first.
        if self.row(process).has_owned.load(Relaxed) == 0 {
            self.row(process).has_owned.store(1, Relaxed);
        }
    }

    pub fn is_dead(&self, platform: &impl Platform, process: Process) -> bool {
        self.identity(process).is_some_and(|identity| !platform.is_alive(identity))
    }

    /// Runs `work` while holding the record of `other`, if that is dead and not held. `holder` is
    /// a token above 16 bits of process id, which are 0 for a process that has no record yet.
    pub fn with_dead(
        &self,
        platform: &impl Platform,
        other: Process,
        holder: u64,
        work: impl FnOnce() -> bool,
    ) -> bool {
        if !self.is_dead(platform, other) {
            return false;
        }
        let reaper = &self.row(other).reaper;
        // Acquire and Release: pass a half-finished clean-up from one holder to the next.
        let old = reaper.load(Acquire);
        let free = old == 0 || !self.holder_lives(platform, old);
        if !free || reaper.compare_exchange(old, holder, AcqRel, Acquire).is_err() {
            return false;
        }
        // The record may have passed to a new process since the first look.
        let done = self.is_dead(platform, other) && work();
        reaper.store(0, Release);
        done
    }

    /// Judged by the token, so two dead processes that hold each other's records block nobody.
    fn holder_lives(&self, platform: &impl Platform, holder: u64) -> bool {
        let token = holder >> u16::BITS;
        let identity = match self.process((holder as u16).into()) {
            Some(process) => self.identity(process).filter(|identity| identity.token == token),
            None => (token != 0).then_some(Identity { token, pid: 0, namespace: 0 }),
        };
        identity.is_some_and(|identity| platform.is_alive(identity))
    }

    /// Whether the process has ever written its id into the table of owners.
    pub fn has_owned(&self, process: Process) -> bool {
        // Acquire: reads what a process that is gone has left.
        self.row(process).has_owned.load(Acquire) != 0
    }

    /// Releases the records that `dead` was cleaning up after.
    pub fn release_holds(&self, dead: Process) {
        // AcqRel: stands in for the dead process's own end of its hold in `with_dead`.
        for reaper in self.records().map(|process| &self.row(process).reaper) {
            let _ = reaper.fetch_update(AcqRel, Acquire, |holder| (holder as u16 == dead.id()).then_some(0));
        }
    }

    /// The next record to probe, in a round that all processes share. `used` is not 0.
    pub fn next_to_probe(&self, used: u32) -> Option<Process> {
        // Relaxed: any record will do.
        self.process(self.header().reap_cursor.fetch_add(1, Relaxed) % u64::from(used) + 1)
    }
}
