//! What others do beside a stopped process or after a dead one, and what they must find.

use std::cmp::Reverse;

use crate::core::{Block, Error, Fit, Request};
use crate::rig::client::Client;
use crate::rig::world::UNIT;

/// What the ledger leaves free.
struct Room {
    bytes: u64,
    /// The lengths of the stretches of units in which no block is held, longest first.
    runs: Vec<u64>,
}

impl Room {
    /// The heap is asked only how far the held blocks and their spans reach. A block that a killed
    /// call had made live, or had yet to free, counts as held unless its owner is dead.
    fn seen_by(client: &Client) -> Self {
        let (world, held) = (&client.world, client.world.held());
        held.iter().for_each(|(&offset, held)| world.require_filled(offset, held.size, held.stamp));
        // A dead owner's record has no pid while a newcomer is taking it over.
        let is_dead = |pid: u32| pid == 0 || world.dead.borrow().contains(&pid.into());
        let (mut blocks, mut strays): (Vec<Block>, Vec<Block>) =
            client.core.inspect().blocks().partition(|block| held.contains_key(&block.offset.get()));
        assert_eq!(blocks.len(), held.len(), "a held block is no longer live");
        strays.retain(|block| !block.owner.is_some_and(is_dead));
        strays.sort_by_key(|block| Reverse(block.size));
        blocks.extend(strays.into_iter().take(world.strays.get()));

        let mut runs = vec![0];
        for area in client.core.inspect().areas() {
            let offsets = area.offset.get()..area.offset.get() + area.len;
            match blocks.iter().any(|block| offsets.contains(&block.offset.get())) {
                true => runs.push(0),
                false => *runs.last_mut().unwrap() += area.len,
            }
        }
        runs.retain(|&run| run > 0);
        runs.sort_by_key(|&run| Reverse(run));
        Self { bytes: world.layout.usable() - blocks.iter().map(|block| block.size).sum::<u64>(), runs }
    }
}

/// Allocates zeroed blocks of each size until it is refused.
fn take_all(client: &Client, sizes: &[u64]) -> Vec<u64> {
    let next = |size| match client.request(Request { zeroed: true, ..Request::plain(size) }) {
        Err(Error::OutOfMemory) => None,
        result => Some(result.unwrap()),
    };
    sizes.iter().flat_map(|&size| std::iter::from_fn(move || next(size))).collect()
}

fn bytes_in(client: &Client, blocks: &[u64]) -> u64 {
    blocks.iter().map(|&block| client.core.usable_size(block).unwrap()).sum()
}

const SMALL_SIZES: [u64; 4] = [96, 48, 32, 16];

/// Takes each free run whole, and then each free block in a span. Nothing may be missing.
pub fn take_every_run(client: &Client) -> Vec<u64> {
    assert_eq!(client.core.fit(), Fit::Tight);
    client.world.room.set(None);
    let Room { bytes, runs } = Room::seen_by(client);
    let take = |&run: &u64| {
        client
            .try_allocate(run)
            .unwrap_or_else(|error| panic!("a free run of {run} bytes is refused: {error}"))
    };
    let mut blocks: Vec<u64> = runs.iter().map(take).collect();
    blocks.extend(take_all(client, &SMALL_SIZES));
    assert_eq!(bytes_in(client, &blocks), bytes, "the bytes to be had are not those that are free");
    blocks
}

/// Takes single units, and then small blocks. At most `kept` bytes may be missing.
pub fn take_all_but(client: &Client, kept: u64) -> Vec<u64> {
    client.world.room.set(None);
    let Room { bytes, runs } = Room::seen_by(client);
    let mut blocks = take_all(client, &[UNIT]);
    let missing = runs.iter().sum::<u64>().saturating_sub(bytes_in(client, &blocks));
    assert!(missing <= kept, "{missing} bytes of free units are out of reach, and {kept} may be");
    blocks.extend(take_all(client, &SMALL_SIZES));
    let missing = bytes.saturating_sub(bytes_in(client, &blocks));
    assert!(missing <= kept, "{missing} free bytes are out of reach, and {kept} may be");
    blocks
}

pub fn free_all(client: &Client, blocks: Vec<u64>) {
    blocks.into_iter().for_each(|block| client.free(block));
}

/// A few calls of each kind, which keep two small blocks. In most scenes none finds memory short.
pub fn carry_on(client: &Client) {
    let blocks = [16, 32, 16, 48, UNIT, 3 * UNIT].map(|size| client.try_allocate(size));
    free_all(client, blocks.into_iter().flatten().skip(2).collect());
}

/// The last word on a heap in which no call is in flight.
pub fn settle(client: &Client) {
    assert!(client.recover().complete, "recovery is incomplete");
    assert!(client.core.inspect().stats().processes.iter().all(|process| process.alive));
    client.world.account(client);
}
