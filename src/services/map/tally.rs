//! A map's totals, which no kill makes drift.
//!
//! Each hazard row has a *tally* of what its lessees have changed, in two banks. A lessee writes the
//! next totals into the spare bank, and the exchange that changes the map also flips the witness that
//! says which bank counts.

use std::ops::Range;

use crate::core::sharing::{Change, Lease, Sharing, Thing};
use crate::core::{Context, Error, Platform};
use crate::shape::{HAZARD_ROW_ORDER, TALLY_ORDER};
use crate::sync::AtomicU64;
use crate::sync::Ordering::{Acquire, Relaxed};

const PER_BLOCK: u32 = 1 << TALLY_ORDER;
/// A tally has the witness and then the banks, on a cache line of its own.
const TALLY_BYTES: u64 = 64;
const BLOCK_BYTES: u64 = PER_BLOCK as u64 * TALLY_BYTES;
const BLOCKS: u64 = 1 << (HAZARD_ROW_ORDER - TALLY_ORDER);
const ALL_ROWS: Range<u32> = 0..u32::MAX;

/// The room in a map's block: the first tallies, and then a word for each block of them.
pub const BYTES: u64 = BLOCK_BYTES + 8 * BLOCKS;

/// Totals or a change of them. A tally may be negative, so all wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub entries: u64,
    pub bytes: u64,
    pub evictions: u64,
}

/// The offset of a map's tallies.
#[derive(Clone, Copy)]
pub struct Tallies(pub u64);

#[derive(Clone, Copy)]
pub struct Tally(u64);

impl Tally {
    #[inline]
    fn bank<'a, P: Platform>(self, sharing: Sharing<'a, P>, witness: u64) -> [&'a AtomicU64; 3] {
        [8, 16, 24].map(|field| sharing.word(self.0 + field + 24 * (witness & 1)))
    }

    /// Prepares `change`, and returns the witness that makes it count.
    #[inline]
    pub fn prepare<'a, P: Platform>(self, sharing: Sharing<'a, P>, change: Totals) -> &'a AtomicU64 {
        // Relaxed: the lease orders them between lessees, and the witness publishes the bank.
        let witness = sharing.word(self.0).load(Relaxed);
        let banks = self.bank(sharing, witness).into_iter().zip(self.bank(sharing, !witness));
        for ((old, new), change) in banks.zip([change.entries, change.bytes, change.evictions]) {
            new.store(old.load(Relaxed).wrapping_add(change), Relaxed);
        }
        sharing.word(self.0)
    }
}

impl Tallies {
    fn link<'a, P: Platform>(self, sharing: Sharing<'a, P>, block: u32) -> &'a AtomicU64 {
        sharing.word(self.0 + BLOCK_BYTES + 8 * u64::from(block))
    }

    #[inline]
    fn of_row<P: Platform>(self, sharing: Sharing<'_, P>, row: u32) -> Option<Tally> {
        let block = if row < PER_BLOCK { self.0 } else { sharing.look(self.link(sharing, row / PER_BLOCK)) };
        (block != 0).then(|| Tally(block.wrapping_add(u64::from(row % PER_BLOCK) * TALLY_BYTES)))
    }

    /// Runs `work` with a lease and its row's tally. In a full heap it needs no memory.
    #[inline]
    pub fn with_lease<'a, P: Platform, T>(
        self,
        context: Context<'a, P>,
        mut work: impl FnMut(&mut Lease<'a, P>, Tally) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let sharing = context.sharing();
        let mut attempt = |lease: &mut Lease<'a, P>| match self.of_row(sharing, lease.index()) {
            Some(tally) => work(lease, tally).map(Ok),
            None => Ok(Err(lease.index())),
        };
        let mut pauses = 1..;
        loop {
            let row = match context.with_lease(&mut attempt)? {
                Ok(result) => return Ok(result),
                Err(row) => row,
            };
            if context.extend(self.link(sharing, row / PER_BLOCK), BLOCK_BYTES, TALLY_BYTES).is_err() {
                // The first rows have their tallies in the map's own block, but all may be in use for a moment.
                match sharing.with_early_lease(context.caller, PER_BLOCK, &mut attempt) {
                    Err(Error::TooManyGuards)
                        if pauses.next().is_some_and(|pause| context.core.platform().pause(pause)) => {}
                    outcome => return outcome?.or(Err(Error::Damaged)),
                }
            }
        }
    }

    fn of_rows<P: Platform>(self, sharing: Sharing<'_, P>, rows: Range<u32>) -> impl Iterator<Item = Tally> {
        (rows.start..rows.end.min(sharing.ever_used())).filter_map(move |row| self.of_row(sharing, row))
    }

    #[inline]
    fn sum_of<P: Platform>(self, sharing: Sharing<'_, P>, rows: Range<u32>) -> [u64; 3] {
        self.of_rows(sharing, rows).fold([0; 3], |sums, tally| {
            // Acquire: pairs with the store that flips the witness. Relaxed: a newer bank is near enough.
            let bank = tally.bank(sharing, sharing.word(tally.0).load(Acquire));
            std::array::from_fn(|field| sums[field].wrapping_add(bank[field].load(Relaxed)))
        })
    }

    /// Exact once the map is quiet and the dead have been cleaned up after. It only reads.
    #[inline]
    pub fn sum<P: Platform>(self, sharing: Sharing<'_, P>) -> Totals {
        // A removal may be seen before its insertion.
        let [entries, bytes, evictions] =
            self.sum_of(sharing, ALL_ROWS).map(|sum| (sum as i64).max(0) as u64);
        Totals { entries, bytes, evictions }
    }

    /// The further blocks of tallies.
    pub fn blocks<P: Platform>(self, sharing: Sharing<'_, P>) -> impl Iterator<Item = u64> {
        (1..BLOCKS as u32)
            .map(move |block| sharing.look(self.link(sharing, block)))
            .filter(|&block| block != 0)
    }

    /// Frees the further blocks. Nobody else uses the map. The exchange that takes a block also adds its
    /// tallies to one that stays, so a kill leaves the totals as they were.
    pub fn dismantle<P: Platform>(self, context: Context<'_, P>) -> Result<(), Error> {
        let sharing = context.sharing();
        context.core.reaper().reap_lessees(context.caller.process);
        // Whoever cleans up late after a lessee must not find its witness in memory that is used again.
        // Relaxed: nobody else uses the map.
        self.of_rows(sharing, ALL_ROWS).for_each(|tally| _ = sharing.word(tally.0).fetch_and(1, Relaxed));
        for (index, link) in (1..BLOCKS as u32).map(|index| (index, self.link(sharing, index))) {
            while let block @ 1.. = sharing.read(link) {
                let [entries, bytes, evictions] =
                    self.sum_of(sharing, index * PER_BLOCK..(index + 1) * PER_BLOCK);
                sharing.with_early_lease(context.caller, PER_BLOCK, |lease| {
                    let heir = self.of_row(sharing, lease.index()).ok_or(Error::Damaged)?;
                    let witness = Some(heir.prepare(sharing, Totals { entries, bytes, evictions }));
                    let takes = &[Thing::Block(block)];
                    lease.exchange(Change { takes, urgent: true, witness, ..Change::new(link, block, 0) })
                })?;
            }
        }
        Ok(())
    }
}
