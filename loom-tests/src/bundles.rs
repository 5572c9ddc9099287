//! Bundles, and shared values as the messages of a ring.

use crate::core::sharing::{Change, Encoding};
use crate::core::{Held, Link};
use crate::machine::{model, race};
use crate::rig::client::Client;
use crate::sharing::{LARGE, SMALL, consume, live_blocks, value, with_word};
use crate::sharing_kills::with_cell;
use crate::sync::AtomicU64;

/// Puts a bundle of parts with these lengths into `word`, as a queue's sender does. The parts are all 7s.
fn send(client: &Client, word: &AtomicU64, lengths: &[u64]) {
    let context = client.context();
    let parts = Vec::from_iter(lengths.iter().map(|&len| value(client, len, 7)));
    let whole = context.new_bundle(&[], &Vec::from_iter(parts.iter().map(|part| part.link))).unwrap();
    parts.into_iter().for_each(|part| context.let_go(part));
    assert_eq!(context.give(whole.link, Change::new(word, 0, whole.link.0), Encoding::USUAL), Ok(true));
    context.let_go(whole);
}

/// Takes the bundle out, if there is one, and keeps only its parts.
fn receive<'c>(client: &'c Client, word: &AtomicU64) -> Vec<Held<'c>> {
    let (context, link) = (client.context(), Link(client.core.sharing().read(word)));
    let look = || client.core.usable_size(link.control().0);
    let taken = (link != Link::NONE).then(|| context.take(link, Change::new(word, link.0, 0), look).unwrap());
    let Some((whole, _)) = taken.flatten() else { return Vec::new() };
    let parts = context.parts(whole.link).map(|part| context.hold_again(part).unwrap()).collect();
    context.let_go(whole);
    parts
}

fn use_up(client: &Client, word: &AtomicU64) -> Vec<u8> {
    receive(client, word).into_iter().map(|part| consume(client, part)).collect()
}

#[test]
fn one_of_two_receivers_gets_the_parts() {
    model(1, || {
        with_word(|one, other, word| {
            send(one, word, &[LARGE]);
            let (first, second) = race(|| use_up(one, word), || use_up(other, word));
            assert_eq!([first, second].concat(), [7]);
            assert_eq!(live_blocks(one), 1, "a value waits for a flush");
        })
    });
}

#[test]
fn a_part_goes_with_the_last_of_its_bundle_and_its_holder() {
    model(1, || {
        with_word(|maker, other, word| {
            let (context, part) = (maker.context(), value(maker, LARGE, 7));
            let whole = context.new_bundle(&[], &[part.link]).unwrap();
            context.store(word, whole.link).unwrap();
            context.let_go(whole);
            let (stamp, ()) =
                race(|| consume(maker, part), || other.context().store(word, Link::NONE).unwrap());
            assert_eq!((stamp, live_blocks(maker)), (7, 1));
        })
    });
}

#[test]
fn a_killed_sender_leaves_all_the_parts_or_none() {
    with_cell(|survivor, victim, word, kill| {
        kill(&|| send(victim, word, &[SMALL, LARGE]));
        survivor.recover();
        assert!(matches!(use_up(survivor, word)[..], [] | [7, 7]));
    });
}

#[test]
fn a_killed_receiver_leaks_no_part() {
    with_cell(|survivor, victim, word, kill| {
        send(survivor, word, &[SMALL, LARGE]);
        kill(&|| assert_eq!(use_up(victim, word), [7, 7]));
        survivor.recover();
        assert!(matches!(use_up(survivor, word)[..], [] | [7, 7]));
    });
}

#[test]
fn a_kill_in_freeing_a_bundle_leaks_no_part() {
    with_cell(|survivor, victim, word, kill| {
        send(survivor, word, &[SMALL, LARGE]);
        kill(&|| victim.context().store(word, Link::NONE).unwrap());
    });
}
