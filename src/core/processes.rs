//! The process table: who is attached, and who is in the middle of a call.
//!
//! A record goes through these stages, and its count of lives tells each round from the next:
//!
//! ```text
//! vacant -> Joining -> Attached -> Leaving or Dead -> Cleaned -> vacant
//! ```

use super::error::Error;
use super::format::{Header, Process, ProcessRow, Table, header};
use super::platform::{Identity, Platform};
use super::store::Store;
use crate::sync::AtomicU64;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

const TOKEN_BITS: u32 = 48;
const LIFE: u64 = 1 << (TOKEN_BITS + 3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Attached = 0,
    /// The pid is not yet this process's.
    Joining = 1,
    /// The process is cleaning up after itself.
    Leaving = 2,
    /// Anyone may clean up after it.
    Dead = 3,
    /// Nothing names it but the intents of those who were cleaning up.
    Cleaned = 4,
}

/// Bits 0-47 the token, or 0 for a vacant record; bits 48-50 the stage; then the count of lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record(u64);

impl Record {
    fn token(self) -> u64 {
        self.0 & ((1 << TOKEN_BITS) - 1)
    }

    /// `None` for a vacant record.
    pub fn stage(self) -> Option<Stage> {
        (self.token() != 0).then_some(match (self.0 >> TOKEN_BITS) & 7 {
            0 => Stage::Attached,
            1 => Stage::Joining,
            2 => Stage::Leaving,
            4 => Stage::Cleaned,
            _ => Stage::Dead,
        })
    }

    pub fn at(self, stage: Stage) -> Self {
        Self(self.0 & !(7 << TOKEN_BITS) | (stage as u64) << TOKEN_BITS)
    }

    pub fn vacated(self) -> Self {
        Self(self.0 & !(LIFE - 1))
    }

    /// The first stage of the record's next life.
    pub fn joined_by(self, token: u64) -> Self {
        Self(self.vacated().0.wrapping_add(LIFE) | token).at(Stage::Joining)
    }

    pub fn is_same_life(self, other: Self) -> bool {
        self.at(Stage::Attached) == other.at(Stage::Attached)
    }
}

/// One attachment of one process, which no later one is taken for. It has 62 bits and is never 0:
/// the record's id, its count of lives, and the low bits of the token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Life(pub u64);

impl Life {
    pub const BITS: u32 = 62;
    const ID_BITS: u32 = 15;

    #[inline]
    fn new(process: Process, record: Record) -> Self {
        let lives_first = (record.token() << (u64::BITS - LIFE.ilog2())) | (record.0 / LIFE);
        Self((lives_first << Self::ID_BITS | u64::from(process.id())) % (1 << Self::BITS))
    }
}

/// What a process is called, padded with zeros.
pub type Name = [u8; 16];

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
        Self { header, rows, capacity: layout.processes.count() }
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
    pub fn used(&self) -> u32 {
        // Acquire: pairs with the exchange in `join`, after the record is backed.
        self.header().processes.load(Acquire).min(self.capacity.into()) as u32
    }

    /// The record with this id, if there is one.
    #[inline]
    pub fn process(&self, id: u64) -> Option<Process> {
        Process::new(id as u16).filter(|_| id <= self.used().into())
    }

    /// Every record that was ever used.
    pub fn all(&self) -> impl Iterator<Item = Process> + use<> {
        (1..=self.used() as u16).filter_map(Process::new)
    }

    pub fn record(&self, process: Process) -> Record {
        // Acquire: pairs with `advance`, which passes on what each stage has done.
        Record(self.row(process).state.load(Acquire))
    }

    /// False if the record has changed since `old`.
    pub fn advance(&self, process: Process, old: Record, new: Record) -> bool {
        // Release: see `record`.
        self.row(process).state.compare_exchange(old.0, new.0, Release, Relaxed).is_ok()
    }

    /// Who has the record, which was just read as `record`. It may be a later process's pid, so a
    /// verdict on the result counts only if the record is still the same afterwards.
    fn identity_at(&self, process: Process, record: Record) -> Identity {
        let row = self.row(process);
        match record.stage() {
            Some(Stage::Joining) => Identity { token: record.token(), pid: 0, namespace: 0 },
            // Acquire: pairs with the stores in `sign`, and keeps the next look at the record after these.
            _ => Identity {
                token: record.token(),
                pid: row.pid.load(Acquire),
                namespace: row.pid_namespace.load(Acquire),
            },
        }
    }

    /// `None` for a record that is vacant, or has been cleaned up after.
    pub fn identity(&self, process: Process) -> Option<Identity> {
        let record = self.record(process);
        record.stage().filter(|&stage| stage != Stage::Cleaned).map(|_| self.identity_at(process, record))
    }

    /// The record, if its process will never run again.
    pub fn dead_record(&self, platform: &impl Platform, process: Process) -> Option<Record> {
        let record = self.record(process);
        let dead = matches!(record.stage()?, Stage::Dead | Stage::Cleaned)
            || !platform.is_alive(self.identity_at(process, record))
                && self.record(process).is_same_life(record);
        dead.then_some(record)
    }

    /// Whether the process is dead and has not been cleaned up after.
    pub fn is_dead(&self, platform: &impl Platform, process: Process) -> bool {
        self.dead_record(platform, process).is_some_and(|record| record.stage() != Some(Stage::Cleaned))
    }

    #[inline]
    pub fn life(&self, process: Process) -> Life {
        Life::new(process, self.record(process))
    }

    /// The process of `life`, unless it has left or been found dead. It makes no system call.
    pub fn attached(&self, life: Life) -> Option<Process> {
        self.process(life.0 % (1 << Life::ID_BITS)).filter(|&process| {
            let record = self.record(process);
            record.stage() == Some(Stage::Attached) && Life::new(process, record) == life
        })
    }

    /// Whether `life` is over. It asks the platform.
    pub fn has_ended(&self, platform: &impl Platform, life: Life) -> bool {
        self.attached(life).is_none_or(|process| self.dead_record(platform, process).is_some())
    }

    /// Keeps the tokens and the lives of `old`, which this new heap replaces, from recurring.
    pub fn import<P: Platform>(&self, store: &Store<P>, old: &Self) -> Result<(), Error> {
        store.reserve(store.layout().processes.rows(0..old.used()))?;
        // Relaxed: nobody else has either heap.
        self.header().tokens.fetch_add(old.header().tokens.load(Relaxed), Relaxed);
        self.header().processes.fetch_max(old.used().into(), Relaxed);
        old.all().for_each(|process| {
            _ = self.row(process).state.fetch_add(old.record(process).vacated().0, Relaxed)
        });
        Ok(())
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
        let vacant = || {
            self.all().map(|process| (process, self.record(process))).filter(|(_, old)| old.stage().is_none())
        };
        loop {
            let used = self.used();
            if let Some((process, _)) =
                vacant().find(|&(process, old)| self.advance(process, old, old.joined_by(identity.token)))
            {
                self.sign(process, identity);
                return Ok(process);
            }
            let grown = match used < self.capacity {
                true => store.reserve(store.layout().processes.rows(used..used + 1)),
                false => Err(Error::TooManyProcesses),
            };
            match grown {
                // Release: pairs with the Acquire in `used`.
                Ok(()) => _ = self.header().processes.fetch_max(u64::from(used) + 1, Release),
                Err(error) => match inherit() {
                    Some(process) => return Ok(process),
                    // Someone may have reaped the dead since the search above.
                    None if vacant().next().is_some() => {}
                    None => return Err(error),
                },
            }
        }
    }

    /// Completes a record that the caller has brought to `Joining`.
    pub fn sign(&self, process: Process, identity: Identity) {
        let row = self.row(process);
        // Release: a reader that sees either value also sees that the record's last life is over.
        row.pid.store(identity.pid, Release);
        row.pid_namespace.store(identity.namespace, Release);
        // Release: pairs with `record`, after which a reader may judge by the pid.
        row.state.store(self.record(process).at(Stage::Attached).0, Release);
    }

    /// Relaxed, here and in the next three: they are only shown.
    pub fn set_name(&self, process: Process, name: Name) {
        let halves = name.as_chunks().0.iter().map(|&half| u64::from_ne_bytes(half));
        self.row(process).name.iter().zip(halves).for_each(|(word, half)| word.store(half, Relaxed));
    }

    pub fn name(&self, process: Process) -> Name {
        let halves = self.row(process).name.each_ref().map(|word| word.load(Relaxed).to_ne_bytes());
        std::array::from_fn(|index| halves.as_flattened()[index])
    }

    /// The word into which a process that exits normally writes its `Life`.
    pub fn exit_word(&self, process: Process) -> &AtomicU64 {
        &self.row(process).exit
    }

    pub fn has_exited(&self, process: Process) -> bool {
        self.row(process).exit.load(Relaxed) == self.life(process).0
    }

    /// Runs `work` as a call in flight, so that a death in it is known for one.
    #[inline]
    pub fn counted<T>(&self, process: Process, work: impl FnOnce() -> T) -> T {
        self.begin_call(process);
        let result = work();
        self.end_call(process);
        result
    }

    #[inline]
    pub fn begin_call(&self, process: Process) {
        // Acquire: keeps all that the call writes after this, for a kill.
        self.row(process).calls.fetch_add(1, Acquire);
    }

    #[inline]
    pub fn end_call(&self, process: Process) {
        // Release: keeps all that the call wrote before this.
        self.row(process).calls.fetch_sub(1, Release);
    }

    pub fn in_flight(&self, process: Process) -> bool {
        // Acquire: pairs with the Release in `end_call` and in `clear_calls`.
        self.row(process).calls.load(Acquire) != 0
    }

    /// Forgets the calls that a dead process had in flight.
    pub fn clear_calls(&self, process: Process) {
        // Release: whoever misses the calls sees the audit that was requested for them.
        self.row(process).calls.store(0, Release);
    }

    /// Precedes every write of the process's id into the table of owners.
    #[inline]
    pub fn note_owner(&self, process: Process) {
        // Relaxed: the Release of the entry that follows keeps it first.
        if self.row(process).has_owned.load(Relaxed) == 0 {
            self.row(process).has_owned.store(1, Relaxed);
        }
    }

    /// Whether the table of owners may hold the process's id.
    pub fn has_owned(&self, process: Process) -> bool {
        // Acquire: pairs with the Release in `clear_owner`.
        self.row(process).has_owned.load(Acquire) != 0
    }

    /// Records that all the blocks of a process that is gone have been freed.
    pub fn clear_owner(&self, process: Process) {
        // Release: whoever skips the sweep sees its result.
        self.row(process).has_owned.store(0, Release);
    }

    /// The next record to probe, in a round that all processes share. `used` is not 0.
    pub fn next_to_probe(&self, used: u32) -> Option<Process> {
        // Relaxed: any record will do.
        self.process(self.header().reap_cursor.fetch_add(1, Relaxed) % u64::from(used) + 1)
    }
}
