//! A topic's ring, on a whole heap. No sleep ends by itself here, so a lost wake is a deadlock.

use std::cell::Cell;

use crate::core::Error;
use crate::machine::{long_model, model, race};
use crate::rig::client::Client;
use crate::services::broadcast::{Broadcast, Header, Subscriber};
use crate::services::wait::{Effort, FOREVER};
use crate::sharing::{LARGE, SMALL, consume, live_blocks, value, with_block};
use crate::sharing_kills::at_every_kill;

const BYTES: u64 = size_of::<Header>() as u64 + 16;

fn topic_in(client: &Client, block: u64, capacity: usize) -> Broadcast<'_> {
    let start = client.world.memory.region().place(client.world.layout.data + block);
    // SAFETY: the block has room for a header and two cells, and the world keeps its memory.
    unsafe { Broadcast { header: start.get(0), cells: start.slice(size_of::<Header>() as u64, capacity) } }
}

fn with_topic(capacity: usize, scenario: impl FnOnce(&Client, &Client, Broadcast<'_>)) {
    with_block(BYTES, |one, other, block| {
        let topic = topic_in(one, block, capacity);
        scenario(one, other, topic);
        topic.dismantle(one.context()).unwrap();
    });
}

fn publish<'a>(client: &'a Client, topic: Broadcast<'a>, len: u64, stamp: u8) {
    let (context, held) = (client.context(), value(client, len, stamp));
    topic.header.publishers.persist(FOREVER, |effort| topic.publish(context, held.link, effort)).unwrap();
    context.let_go(held);
}

fn subscribe<'a>(client: &'a Client, topic: Broadcast<'a>, waits: bool) -> Subscriber {
    topic.subscribe(client.context(), waits, false).unwrap().0
}

/// All the messages that are there, and how many were skipped.
fn drain<'a>(client: &'a Client, topic: Broadcast<'a>, at: Subscriber) -> (Vec<u8>, u64) {
    let missed = Cell::new(0);
    let next =
        || topic.receive(client.context(), at, |gap| missed.set(missed.get() + gap.end - gap.start)).ok();
    (std::iter::from_fn(next).map(|held| consume(client, held)).collect(), missed.get())
}

#[test]
fn racing_publishers_each_get_a_position() {
    long_model(2, || {
        with_topic(2, |one, other, topic| {
            let (at, messages) =
                (subscribe(one, topic, false), [value(one, SMALL, 1), value(other, SMALL, 2)]);
            let send = |client: &Client, index: usize| {
                topic.publish(client.context(), messages[index].link, Effort::Quick)
            };
            assert_eq!(race(|| send(one, 0), || send(other, 1)), (Ok(()), Ok(())));
            [one, other].into_iter().zip(messages).for_each(|(client, held)| client.context().let_go(held));
            assert!(matches!(&drain(one, topic, at).0[..], [1, 2] | [2, 1]));
        })
    });
}

#[test]
fn a_slow_subscriber_counts_what_it_loses() {
    model(1, || {
        with_topic(1, |reader, writer, topic| {
            let at = subscribe(reader, topic, false);
            publish(writer, topic, SMALL, 1);
            let ((mut seen, missed), ()) =
                race(|| drain(reader, topic, at), || publish(writer, topic, SMALL, 2));
            let (rest, also_missed) = drain(reader, topic, at);
            seen.extend(rest);
            assert!(matches!((&seen[..], missed + also_missed), ([1, 2], 0) | ([2], 1)), "{seen:?}");
        })
    });
}

#[test]
fn a_publisher_and_a_subscriber_that_waits_wake_each_other() {
    model(1, || {
        with_topic(1, |reader, writer, topic| {
            let at = subscribe(reader, topic, true);
            publish(writer, topic, SMALL, 1);
            let receive = |()| {
                let next = |_| topic.receive(reader.context(), at, |_| panic!("a message was lost"));
                consume(reader, topic.header.receivers.persist(FOREVER, next).unwrap())
            };
            assert_eq!(race(|| [(); 2].map(receive), || publish(writer, topic, SMALL, 2)).0, [1, 2]);
        })
    });
}

#[test]
fn a_subscriber_that_leaves_wakes_the_publisher() {
    model(2, || {
        with_topic(1, |reader, writer, topic| {
            let at = subscribe(reader, topic, true);
            publish(writer, topic, SMALL, 1);
            race(|| topic.unsubscribe(reader.context(), at), || publish(writer, topic, SMALL, 2));
        })
    });
}

#[test]
fn a_newcomer_that_waits_loses_nothing() {
    model(2, || {
        with_topic(1, |reader, writer, topic| {
            topic.unsubscribe(reader.context(), subscribe(reader, topic, false));
            let message = value(writer, SMALL, 1);
            let send = |()| topic.publish(writer.context(), message.link, Effort::Quick);
            let ((at, start), sent) =
                race(|| topic.subscribe(reader.context(), true, false).unwrap(), || [(); 2].map(send));
            assert!(matches!(sent, [Ok(()), Ok(()) | Err(Error::Full)]));
            let (seen, missed) = drain(reader, topic, at);
            assert_eq!((start + seen.len() as u64, missed), (sent.iter().flatten().count() as u64, 0));
            writer.context().let_go(message);
        })
    });
}

#[test]
fn a_large_message_goes_once_it_is_read_and_not_the_newest() {
    long_model(1, || {
        with_topic(2, |reader, writer, topic| {
            let at = subscribe(reader, topic, false);
            let before = live_blocks(reader);
            publish(writer, topic, LARGE, 1);
            let first = || consume(reader, topic.receive(reader.context(), at, |_| panic!()).unwrap());
            assert_eq!(race(first, || publish(writer, topic, SMALL, 2)).0, 1);
            assert_eq!(live_blocks(reader), before + 1);
        })
    });
}

#[test]
fn a_killed_party_holds_up_nobody_and_leaks_nothing() {
    at_every_kill(BYTES, |survivor, victim, block, kill| {
        let topic = topic_in(survivor, block, 2);
        let at = subscribe(survivor, topic, false);
        publish(survivor, topic, LARGE, 1);
        kill(&|| {
            let own = topic.subscribe(victim.context(), true, true).unwrap().0;
            publish(victim, topic, SMALL, 2);
            drain(victim, topic, own);
        });
        assert!(matches!(&drain(survivor, topic, at).0[..], [1] | [1, 2]));
        (3..6).for_each(|stamp| publish(survivor, topic, SMALL, stamp));
        assert_eq!(drain(survivor, topic, at), (vec![4, 5], 1));
        topic.dismantle(survivor.context()).unwrap();
    });
}
