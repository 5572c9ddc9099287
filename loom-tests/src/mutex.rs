//! The lock. No sleep ends by itself here, so a lost wake is a deadlock.

use crate::machine::{model, race, write_plain};
use crate::rig::client::Client;
use crate::services::lock::Lock;
use crate::services::wait::FOREVER;
use crate::sharing::with_block;

fn with_lock(scenario: impl FnOnce(&Client, &Client, &Lock)) {
    with_block(16, |one, other, block| {
        // SAFETY: the block has the size of a lock, and the world keeps its memory.
        scenario(one, other, unsafe {
            one.world.memory.region().place(one.world.layout.data + block).get(0)
        });
    });
}

/// Returns whether it was told of a death.
fn take_a_turn(client: &Client, lock: &Lock) -> bool {
    let was_told = lock.lock(&client.core, client.process(), FOREVER).unwrap();
    write_plain(0..16);
    lock.unlock(&client.core, client.process(), true).unwrap();
    was_told
}

#[test]
fn holders_take_turns() {
    model(3, || {
        with_lock(|one, other, lock| {
            assert_eq!(race(|| take_a_turn(one, lock), || take_a_turn(other, lock)), (false, false))
        })
    });
}

#[test]
fn exactly_one_taker_is_told_of_a_death() {
    model(3, || {
        with_lock(|one, other, lock| {
            let dead = Client::join(&one.world);
            lock.lock(&dead.core, dead.process(), FOREVER).unwrap();
            dead.die();
            let told = race(|| take_a_turn(one, lock), || take_a_turn(other, lock));
            assert_ne!(told.0, told.1);
        })
    });
}
