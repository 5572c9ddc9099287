//! Hazards, exchanges and shared values, on a whole heap.

use std::rc::Rc;

use crate::alone::must_notice;
use crate::core::sharing::{Change, Encoding, Thing};
use crate::core::{Held, Link};
use crate::machine::{long_model, model, race, write_plain};
use crate::rig::client::Client;
use crate::rig::world::World;
use crate::services::queue::ring::{self, CELL, Ring};
use crate::shape::URGENT_BYTES;
use crate::sync::{AtomicU64, Ordering};

pub const SMALL: u64 = 16;
pub const LARGE: u64 = URGENT_BYTES;

/// Two processes that have made the calls which reserve their rows, and a word of zeros.
pub fn with_word(scenario: impl FnOnce(&Client, &Client, &AtomicU64)) {
    with_block(16, |one, other, block| scenario(one, other, one.core.sharing().word(block)));
}

/// The same with a block of zeros. Nothing else may be live after one more recovery.
pub fn with_block(size: u64, scenario: impl FnOnce(&Client, &Client, u64)) {
    let (world, one, other): (Rc<World>, _, _) = World::with_two(64);
    let block = one.context().allocate_zeroed(size, 16).unwrap();
    one.core.disown(one.process(), block).unwrap();
    let context = one.context();
    context.with_lease(|_| context.with_lease(|_| Ok(()))).unwrap();
    scenario(&one, &other, block);
    let auditor = Client::join(&world);
    auditor.recover();
    auditor.context().free(block);
    world.account(&auditor);
}

/// A value whose bytes are all `stamp`.
pub fn value(client: &Client, len: u64, stamp: u8) -> Held<'_> {
    let held = client.context().new_value(len, 1).unwrap();
    let at = client.world.layout.data + client.core.sharing().bytes_of(held.link.control()).0;
    client.world.fill(at..at + len, stamp);
    held
}

/// Uses a value as its only reader would, lets go of it, and returns its stamp.
pub fn consume(client: &Client, held: Held<'_>) -> u8 {
    let (offset, len) = client.core.sharing().bytes_of(held.link.control());
    let at = client.world.layout.data + offset;
    write_plain(at..at + len);
    let stamp = client.world.memory.get(at, 1) as u8;
    assert!(client.core.block_around(offset).is_some(), "a held value was freed");
    client.context().let_go(held);
    stamp
}

pub fn store(client: &Client, cell: &AtomicU64, len: u64, stamp: u8) {
    let held = value(client, len, stamp);
    client.context().store(cell, held.link).unwrap();
    client.context().let_go(held);
}

pub fn load(client: &Client, cell: &AtomicU64) -> Option<u8> {
    client.context().load(cell).unwrap().map(|held| consume(client, held))
}

pub fn live_blocks(client: &Client) -> usize {
    client.core.inspect().blocks().count()
}

/// Empties the cell, and writes to whatever memory that has freed.
fn empty_and_reuse(client: &Client, cell: &AtomicU64) {
    client.context().store(cell, Link::NONE).unwrap();
    [(); 2].map(|()| client.allocate(LARGE)).into_iter().for_each(|block| client.free(block));
}

#[test]
fn a_large_value_outlasts_its_reader_and_no_more() {
    model(2, || {
        with_word(|reader, writer, cell| {
            store(writer, cell, LARGE, 7);
            let (seen, ()) =
                race(|| load(reader, cell), || writer.context().store(cell, Link::NONE).unwrap());
            assert!(matches!(seen, None | Some(7)));
            assert_eq!(live_blocks(reader), 1, "the value waits for a flush");
        })
    });
}

#[test]
fn a_reader_is_done_before_its_value_is_reused() {
    model(1, || {
        with_word(|reader, writer, cell| {
            store(writer, cell, LARGE, 7);
            assert!(matches!(
                race(|| load(reader, cell), || empty_and_reuse(writer, cell)).0,
                None | Some(7)
            ));
        })
    });
}

#[test]
fn a_reader_sees_what_was_written_before_the_store() {
    model(1, || {
        with_word(|reader, writer, cell| {
            assert!(matches!(
                race(|| load(reader, cell), || store(writer, cell, SMALL, 7)).0,
                None | Some(7)
            ));
            writer.context().store(cell, Link::NONE).unwrap();
        })
    });
}

/// The program's own swap is no more than AcqRel.
#[test]
fn a_retired_block_outlasts_its_guard() {
    model(3, || {
        with_word(|reader, writer, word| {
            let block = writer.context().allocate(16, 1).unwrap();
            word.store(block, Ordering::Relaxed);
            let read = || {
                let sharing = reader.core.sharing();
                if let (_, Some(hazard)) =
                    sharing.read_protected(reader.caller(), || sharing.look(word), |at| at).unwrap()
                {
                    write_plain(0..16);
                    reader.context().unprotect(hazard);
                }
            };
            let retire = || {
                writer
                    .context()
                    .with_lease(|lease| lease.retire(word.swap(0, Ordering::AcqRel), true))
                    .unwrap();
                if writer.core.usable_size(block).is_err() {
                    write_plain(0..16);
                }
            };
            race(read, retire);
            assert_eq!(live_blocks(reader), 1);
        })
    });
}

#[test]
fn a_weaker_hazard_or_scan_is_noticed() {
    for weakening in ["fence SeqCst to AcqRel", "update SeqCst to AcqRel"] {
        must_notice("sharing::a_retired_block_outlasts_its_guard", &format!("src/core/sharing {weakening}"));
    }
}

#[test]
fn each_value_is_swapped_out_once() {
    long_model(2, || {
        with_word(|one, other, cell| {
            let swap = |client: &Client, held: &Held<'_>| {
                client.context().swap(cell, held.link).unwrap().map(|old| consume(client, old))
            };
            let (first, second) = (value(one, SMALL, 1), value(other, SMALL, 2));
            let outcome = race(|| swap(one, &first), || swap(other, &second));
            one.context().let_go(first);
            other.context().let_go(second);
            assert!(matches!(
                (outcome, load(one, cell)),
                ((None, Some(1)), Some(2)) | ((Some(2), None), Some(1))
            ));
            one.context().store(cell, Link::NONE).unwrap();
        })
    });
}

#[test]
fn the_last_of_two_holders_frees_the_value() {
    long_model(2, || {
        with_word(|one, other, _| {
            let first = value(one, LARGE, 7);
            let second = other.context().hold_again(first.link).unwrap();
            race(|| one.context().let_go(first), || consume(other, second));
            assert_eq!(live_blocks(one), 1);
        })
    });
}

#[test]
fn a_hold_that_is_made_under_a_hazard_keeps_the_value() {
    long_model(1, || {
        with_word(|reader, writer, cell| {
            store(writer, cell, LARGE, 7);
            let loaded = reader.context().load(cell).unwrap().unwrap();
            let clone = || {
                let again = reader.context().hold_again(loaded.link).unwrap();
                reader.context().let_go(loaded);
                again
            };
            let (held, ()) = race(clone, || empty_and_reuse(writer, cell));
            assert_eq!((consume(reader, held), live_blocks(reader)), (7, 1));
        })
    });
}

#[test]
fn a_dead_holder_is_cleaned_up_after_beside_the_last_living_one() {
    long_model(1, || {
        with_word(|one, other, _| {
            let (dead, held) = (Client::join(&one.world), value(one, LARGE, 7));
            let _ = dead.context().hold_again(held.link).unwrap();
            dead.die();
            race(|| consume(one, held), || other.recover());
            assert_eq!(live_blocks(one), 1);
        })
    });
}

/// A ring of two cells in a block, whose messages are offsets.
pub fn ring_in(client: &Client, block: u64) -> Ring<impl crate::core::sharing::Stamps> {
    // SAFETY: inside the rig's memory.
    let start = unsafe { client.world.memory.start().add((client.world.layout.data + block) as usize) };
    Ring {
        stamps: client.core.sharing(),
        region: crate::sync::Region::new(start, ring::bytes(2)),
        capacity: 1,
        cells: 2,
    }
}

pub fn send(client: &Client, ring: u64, block: u64) -> bool {
    let gives = &[Thing::Block(block)];
    let give = |change: Change<'_>| {
        client.context().with_lease(|lease| lease.exchange_as(Change { gives, ..change }, CELL))
    };
    ring_in(client, ring).push(block, give).is_ok()
}

pub fn receive(client: &Client, ring: u64) -> Option<u64> {
    let take = |block: u64, change: Change<'_>| {
        client.context().with_lease(|lease| {
            let taken =
                lease.exchange_as(Change { takes: &[Thing::Block(block)], ..change }, Encoding::USUAL)?;
            if taken { lease.adopt(block).map(|()| true) } else { Ok(false) }
        })
    };
    ring_in(client, ring).pop(take).ok()
}

#[test]
fn a_block_passes_through_stamps_to_one_owner() {
    model(2, || {
        with_block(ring::bytes(2), |one, other, ring| {
            let block = one.context().allocate(16, 1).unwrap();
            let (first, second) =
                race(|| (send(one, ring, block), receive(one, ring)).1, || receive(other, ring));
            assert_eq!(first.xor(second), Some(block));
            let owner = if first.is_some() { one } else { other };
            assert_eq!(one.core.inspect().block_at(block).unwrap().owner, Some(owner.token() as u32));
            owner.context().free(block);
        })
    });
}

#[test]
fn the_sender_that_loses_keeps_its_block() {
    model(2, || {
        with_block(ring::bytes(2), |one, other, ring| {
            let blocks = [one, other].map(|client| client.context().allocate(16, 1).unwrap());
            let sent = race(|| send(one, ring, blocks[0]), || send(other, ring, blocks[1]));
            assert_ne!(sent.0, sent.1);
            assert_eq!(blocks.map(|block| one.core.is_owned(block)), [Ok(!sent.0), Ok(!sent.1)]);
            assert_eq!(receive(one, ring), Some(blocks[usize::from(sent.1)]));
            blocks.into_iter().for_each(|block| one.context().free(block));
        })
    });
}
