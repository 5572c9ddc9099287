//! The tables of intents and of processes on their own. In a whole heap the fences of the other tiers
//! would hide a weak ordering here. A *gift*, a Relaxed word, stands for the work that each passes on.

use std::rc::Rc;

use crate::core::{Identity, Placement, Process, format};
use crate::machine::{model, race};
use crate::rig::platform::{Mock, private_memory};
use crate::rig::world::World;
use crate::shape::INTENTS;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, fence};

// The core keeps these to itself, so they are included again, with what they import from it.
#[allow(dead_code, clippy::duplicate_mod)]
#[path = "../../src/core/intents.rs"]
mod intents;
#[allow(dead_code, clippy::duplicate_mod)]
#[path = "../../src/core/processes.rs"]
mod processes;
#[allow(dead_code, clippy::duplicate_mod)]
#[path = "../../src/core/store.rs"]
mod store;
use crate::core::{self as error, self as platform};
use intents::{Intent, Intents, Purpose, subject_of};
use processes::{Processes, Stage};
use store::Store;

/// The two tables, with one process in them.
struct Tables {
    intents: Intents,
    processes: Processes,
    store: Store<Mock>,
    me: Process,
    world: Rc<World>,
}

fn identity(number: u32) -> Identity {
    Identity { token: number.into(), pid: number, namespace: number.into() }
}

impl Tables {
    fn new() -> Self {
        let world = World::blank(2, Placement::Sparse);
        // SAFETY: the region spans the file, and the tables are kept beside their store.
        let (intents, processes, store) = unsafe {
            let store = Store::new(world.memory.region(), world.layout.clone(), Mock(world.clone()));
            (Intents::new(&store), Processes::new(&store), store)
        };
        let me = processes.join(&store, identity(1), || None).unwrap();
        Self { intents, processes, store, me, world }
    }

    /// With every row taken by calls that have nothing to do with units.
    fn crowded() -> Self {
        let tables = Self::new();
        let other = tables.processes.join(&tables.store, identity(2), || None).unwrap();
        (0..INTENTS).for_each(|_| _ = tables.intents.begin(&tables.store, other, Purpose::WAIT, 0));
        tables
    }

    fn begin(&self, purpose: Purpose, unit: u32) -> Intent<'_> {
        self.intents.begin(&self.store, self.me, purpose, subject_of(&(unit..unit + 1)))
    }

    fn gift(&self) -> &AtomicU64 {
        // SAFETY: an atomic of the rig, and the only use of this memory.
        unsafe { private_memory(&self.world, 0) }
    }

    /// Whoever finds `is_done` true must see all that came before `finish`.
    fn hand_over(&self, finish: impl FnOnce(), is_done: impl FnOnce() -> bool) {
        let give = || {
            self.gift().store(1, Relaxed);
            finish();
        };
        assert_ne!(race(give, || is_done().then(|| self.gift().load(Relaxed))).1, Some(0));
    }
}

#[test]
fn units_that_no_intent_names_show_all_that_was_done_to_them() {
    let endings: [fn(&Tables, Intent<'_>); 6] = [
        |_, intent| intent.end(),
        |_, intent| intent.change(Purpose::UNITS, subject_of(&(2..3))),
        |_, intent| intent.change(Purpose::INDEX, subject_of(&(1..2))),
        |tables, intent| {
            intent.end();
            let _ = tables.begin(Purpose::UNITS, 2);
        },
        |tables, intent| {
            intent.end();
            let _ = tables.intents.publish(&tables.store, tables.me, Purpose::WAIT, 0);
        },
        |tables, _| tables.intents.forget(tables.me),
    ];
    for (scene, ending) in
        [Tables::new, Tables::crowded].into_iter().flat_map(|scene| endings.map(|end| (scene, end)))
    {
        model(2, move || {
            let tables = scene();
            let intent = tables.begin(Purpose::UNITS, 1);
            let is_free = || {
                // A call without a row cannot say anything else, so this makes the threads meet.
                tables.gift().load(Relaxed);
                !tables.intents.may_hold(&(1..2))
            };
            tables.hand_over(|| ending(&tables, intent), is_free);
        });
    }
}

#[test]
fn an_unchanged_version_rules_out_a_half_done_change() {
    for scene in [Tables::new, Tables::crowded] {
        model(3, move || {
            let tables = scene();
            let change = || {
                let intent = tables.begin(Purpose::INDEX, 0);
                [1, 2].into_iter().for_each(|step| tables.gift().store(step, Release));
                intent.end();
            };
            let version = || tables.intents.index_version();
            let (_, (before, step, after)) =
                race(change, || (version(), tables.gift().load(Acquire), version()));
            assert!(step != 1 || before.is_none() || before != after);
        });
    }
}

#[test]
fn a_published_intent_is_seen_or_sees() {
    model(2, || {
        let tables = Tables::new();
        let publish = || {
            let _ = tables.intents.publish(&tables.store, tables.me, Purpose::REAP, 7);
            tables.gift().load(Relaxed) == 1
        };
        let look = || {
            tables.gift().store(1, Relaxed);
            fence(SeqCst);
            tables.intents.find(Purpose::REAP).any(|(_, subject)| subject == 7)
        };
        assert_ne!(race(publish, look), (false, false));
    });
}

#[test]
fn racing_calls_get_a_row_each() {
    model(3, || {
        let tables = Tables::new();
        race(|| _ = tables.begin(Purpose::UNITS, 1), || _ = tables.begin(Purpose::UNITS, 2));
        assert!(tables.intents.may_hold(&(1..2)) && tables.intents.may_hold(&(2..3)));
    });
}

#[test]
fn each_step_of_a_clean_up_shows_those_before_it() {
    type Step = (fn(&Processes, Process), fn(&Processes, Process) -> bool);
    let steps: [Step; 4] = [
        (Processes::end_call, |table, me| !table.in_flight(me)),
        (Processes::clear_calls, |table, me| !table.in_flight(me)),
        (Processes::clear_owner, |table, me| !table.has_owned(me)),
        (
            |table, me| _ = table.advance(me, table.record(me), table.record(me).at(Stage::Cleaned)),
            |table, me| table.record(me).stage() == Some(Stage::Cleaned),
        ),
    ];
    for (step, is_done) in steps {
        model(2, move || {
            let tables = Tables::new();
            let (table, me) = (&tables.processes, tables.me);
            table.begin_call(me);
            table.note_owner(me);
            tables.hand_over(|| step(table, me), || is_done(table, me));
        });
    }
}

/// A process is judged by its pid and namespace, so those of another life would pass it for dead.
#[test]
fn a_record_that_stays_in_one_life_shows_no_other_lifes_pid() {
    model(3, || {
        let tables = Tables::new();
        let (table, me) = (&tables.processes, tables.me);
        let next_life = || {
            table.advance(me, table.record(me), table.record(me).vacated());
            table.join(&tables.store, identity(2), || None).unwrap();
        };
        let (_, (before, seen, after)) =
            race(next_life, || (table.record(me), table.identity(me), table.record(me)));
        if let Some(seen) = seen.filter(|_| before.is_same_life(after)) {
            assert!(seen == identity(seen.token as u32) || (seen.pid, seen.namespace) == (0, 0), "{seen:?}");
        }
    });
}
