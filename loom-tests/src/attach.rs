//! Joining a heap: the threads of one process against each other, and against other processes.

use std::rc::Rc;

use crate::alone::must_notice;
use crate::core::{Error, Placement, Process};
use crate::machine::{long_model, model, race, race_in_one_process, race_processes};
use crate::rig::client::Client;
use crate::rig::platform::private_memory;
use crate::rig::trap::interrupt;
use crate::rig::world::World;

#[path = "../../src/heap/join.rs"]
mod shipped;
use shipped::Membership;

/// A process that has mapped the heap, or has just been forked.
struct Newcomer {
    /// Lends its core.
    client: Client,
    index: u64,
}

impl Newcomer {
    fn membership(&self) -> &Membership {
        // SAFETY: a membership is made of integers in cells, and each newcomer has its own index.
        unsafe { private_memory(&self.client.world, self.index) }
    }

    /// What each call on a heap begins with. It must see all that the thread that joined has written.
    fn process(&self) -> Result<Process, Error> {
        let (membership, core) = (self.membership(), &*self.client.core);
        let process = membership.process(core).map_or_else(|| membership.join(core), Ok)?;
        assert!(core.processes().identity(process).is_some(), "the record is vacant");
        Ok(process)
    }
}

/// A heap with one process in it, and `N` that are about to join.
fn scene<const N: usize>() -> (Client, [Newcomer; N]) {
    let world = World::blank(2, Placement::Sparse);
    let resident = Client::join(&world);
    resident.format();
    (resident, std::array::from_fn(|index| Newcomer { client: Client::new(&world), index: index as u64 }))
}

fn die_with_a_block(world: &Rc<World>) {
    let dead = Client::join(world);
    dead.allocate_owned(16);
    dead.die();
}

/// The verdict: the heap has one live record for each of `others` and of the `members`, and no
/// other. Each member holds one lock, and leaving gives back both.
fn account(others: &[&Client], members: &[&Newcomer]) {
    let resident = others[0];
    let records = || {
        let processes = resident.core.inspect().stats().processes;
        assert!(processes.iter().all(|process| process.alive), "a record passes for dead");
        processes.len()
    };
    assert_eq!(records(), others.len() + members.len());
    assert_eq!(resident.core.platform().locks_held(), members.len());
    members.iter().for_each(|member| member.membership().leave(&member.client.core));
    assert_eq!((records(), resident.core.platform().locks_held()), (others.len(), 0));
    resident.world.account(resident);
}

#[test]
fn racing_threads_share_one_record() {
    model(2, || {
        let (resident, [newcomer]) = scene();
        let (first, second) = race_in_one_process(|| newcomer.process(), || newcomer.process());
        assert_eq!(first.unwrap(), second.unwrap());
        account(&[&resident], &[&newcomer]);
    });
}

#[test]
fn racing_threads_share_the_last_record() {
    model(1, || {
        let (resident, [newcomer]) = scene();
        let residents = [(); 2].map(|()| Client::join(&resident.world));
        let (first, second) = race_in_one_process(|| newcomer.process(), || newcomer.process());
        assert_eq!(first.unwrap(), second.unwrap());
        account(&[&resident, &residents[0], &residents[1]], &[&newcomer]);
    });
}

#[test]
fn a_record_that_is_not_published_is_noticed() {
    for weakening in ["update Release to Relaxed", "load Acquire to Relaxed"] {
        must_notice("attach::racing_threads_share_one_record", &format!("src/heap/join.rs {weakening}"));
    }
}

#[test]
fn a_handler_before_any_write_shares_the_record() {
    for writes in 0.. {
        let (resident, [newcomer]) = scene();
        let newcomer = Rc::new(newcomer);
        let in_handler = newcomer.clone();
        let handler = move || assert_eq!(in_handler.process(), in_handler.process());
        let interrupted = interrupt(writes, handler, || assert_eq!(newcomer.process(), newcomer.process()));
        account(&[&resident], &[&newcomer]);
        if !interrupted {
            return assert!(writes > 8);
        }
    }
}

#[test]
fn racing_processes_get_a_record_each_and_clean_up_once() {
    model(1, || {
        let (resident, [one, other]) = scene();
        die_with_a_block(&resident.world);
        let (first, second) = race(|| one.process(), || other.process());
        assert_ne!(first.unwrap(), second.unwrap());
        resident.recover();
        account(&[&resident], &[&one, &other]);
    });
}

#[test]
fn a_dead_record_in_a_full_table_goes_to_one_process() {
    model(2, || {
        let (resident, [one, other]) = scene();
        let residents = [(); 2].map(|()| Client::join(&resident.world));
        die_with_a_block(&resident.world);
        let winner = match race(|| one.process(), || other.process()) {
            (Ok(_), Err(Error::TooManyProcesses)) => &one,
            (Err(Error::TooManyProcesses), Ok(_)) => &other,
            outcome => panic!("{outcome:?}"),
        };
        account(&[&resident, &residents[0], &residents[1]], &[winner]);
    });
}

/// The other process may take the record that the losing thread gives back, or probe it as its lock goes.
#[test]
fn a_record_that_a_thread_gives_back_is_safe_to_take() {
    long_model(1, || {
        let (resident, [one, other]) = scene();
        let join = |newcomer: &Newcomer| _ = newcomer.process().unwrap();
        race_processes(vec![
            vec![Box::new(|| join(&one)), Box::new(|| join(&one))],
            vec![Box::new(|| join(&other))],
        ]);
        assert_ne!(one.process(), other.process());
        account(&[&resident], &[&one, &other]);
    });
}
