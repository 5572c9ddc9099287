//! The operations under test, each with the state that leads it down one path.

use std::rc::Rc;

use crate::core::{Error, Placement};
use crate::rig::client::Client;
use crate::rig::trap::cut_short;
use crate::rig::world::{UNIT, World};

/// Three levels of nodes.
const UNITS: u64 = 32;

/// A heap just before `victim` runs `operation`.
pub struct Stage {
    pub victim: Rc<Client>,
    pub other: Rc<Client>,
    pub operation: Operation,
}

type Operation = Box<dyn FnOnce(&Client)>;

pub struct Scene {
    pub name: &'static str,
    /// Whether the victim has joined a formatted heap, and stays. Only then may a handler use it.
    pub attached: bool,
    /// Gets the victim and the other client.
    prepare: fn(&Client, &Client) -> Operation,
    placement: Placement,
}

impl Scene {
    /// `fast_path` gives the victim a cache. The other client always has one.
    pub fn stage(&self, fast_path: bool) -> Stage {
        let world =
            World::blank(if self.placement == Placement::Sparse { UNITS } else { 23 }, self.placement);
        world.reports_growth.set(true);
        let (other, victim) = (Client::join(&world), Client::new(&world));
        other.acquire_cache();
        if self.attached {
            other.format();
            victim.attach().unwrap();
            if fast_path {
                victim.acquire_cache();
            }
        }
        let operation = (self.prepare)(&victim, &other);
        Stage { victim: victim.into(), other: other.into(), operation }
    }
}

const fn scene(name: &'static str, prepare: fn(&Client, &Client) -> Operation) -> Scene {
    Scene { name, attached: true, prepare, placement: Placement::Sparse }
}

const fn arrival(name: &'static str, prepare: fn(&Client, &Client) -> Operation) -> Scene {
    Scene { attached: false, ..scene(name, prepare) }
}

fn run<T>(operation: impl FnOnce(&Client) -> T + 'static) -> Operation {
    Box::new(|victim| _ = operation(victim))
}

fn free_all(blocks: Vec<u64>) -> Operation {
    run(|victim| blocks.into_iter().for_each(|block| victim.free(block)))
}

fn allocate_all(client: &Client, sizes: &[u64]) -> Vec<u64> {
    sizes.iter().map(|&size| client.allocate(size)).collect()
}

/// Leaves blocks of every cached order in the client's cache, and written pages in the tree.
fn warm(client: &Client) {
    free_all(allocate_all(client, &[16, 16, 16, 32, UNIT, 2 * UNIT, 4 * UNIT]))(client);
}

/// A third process that owns blocks, caches others, and dies `writes` writes into allocating `size`.
fn casualty(world: &Rc<World>, size: u64, writes: u32) {
    let dead = Client::join(world);
    dead.acquire_cache();
    dead.allocate_owned(16);
    dead.allocate_owned(UNIT);
    assert!(cut_short(writes, || _ = dead.allocate(size)));
    dead.die();
}

fn open(victim: &Client) {
    victim.attach().unwrap();
    victim.format();
    victim.acquire_cache();
}

pub const SCENES: &[Scene] = &[
    scene("allocate from a new span", |_, _| run(|victim| victim.allocate(16))),
    scene("allocate through spans", |_, _| run(|victim| allocate_all(victim, &[32, 32, 32]))),
    scene("allocate from a listed span", |victim, other| {
        let blocks = allocate_all(other, &[16; 8]);
        other.free(blocks[1]);
        victim.trim();
        run(|victim| victim.allocate(16))
    }),
    scene("allocate large", |_, _| run(|victim| victim.allocate(4 * UNIT))),
    scene("allocate zeroed", |victim, _| {
        warm(victim);
        run(|victim| [16, UNIT, 4 * UNIT].map(|size| victim.allocate_zeroed(size)))
    }),
    scene("allocate owned", |_, _| run(|victim| [16, 2 * UNIT].map(|size| victim.allocate_owned(size)))),
    scene("fast paths", |victim, _| {
        warm(victim);
        run(|victim| free_all(allocate_all(victim, &[16, 32, UNIT]))(victim))
    }),
    scene("fast paths of owned blocks", |victim, _| {
        victim.free(victim.allocate_owned(16));
        run(|victim| free_all(vec![victim.allocate_owned(16), victim.allocate_owned(16)])(victim))
    }),
    scene("split two levels", |_, other| {
        allocate_all(other, &[UNIT, 2 * UNIT, 4 * UNIT, 8 * UNIT]);
        run(|victim| victim.allocate(UNIT))
    }),
    scene("merge two levels", |victim, other| {
        allocate_all(other, &[UNIT, 2 * UNIT, 4 * UNIT, 8 * UNIT]);
        let block = victim.allocate(UNIT);
        run(move |victim| (victim.free(block), victim.trim()))
    }),
    scene("free large", |_, other| free_all(allocate_all(other, &[UNIT, 16 * UNIT]))),
    scene("spill and retire small", |victim, _| free_all(allocate_all(victim, &[16; 12]))),
    scene("spill large", |victim, _| free_all(allocate_all(victim, &[UNIT; 4]))),
    scene("free owned", |victim, other| {
        free_all(vec![victim.allocate_owned(16), other.allocate_owned(16), other.allocate_owned(4 * UNIT)])
    }),
    scene("resize in place", |victim, _| {
        let block = victim.allocate(2 * UNIT + 8);
        run(move |victim| victim.resize(block, 4 * UNIT))
    }),
    scene("resize by moving", |victim, _| {
        let blocks = [victim.allocate(16), victim.allocate_owned(4 * UNIT)];
        run(move |victim| blocks.map(|block| victim.resize(block, 32)))
    }),
    scene("adopt", |_, other| {
        let blocks = [other.allocate(16), other.allocate_owned(UNIT)];
        run(move |victim| blocks.map(|block| victim.adopt(block)))
    }),
    scene("disown", |victim, _| {
        let block = victim.allocate_owned(16);
        run(move |victim| victim.disown(block))
    }),
    scene("steal", |_, other| {
        allocate_all(other, &[16 * UNIT, 8 * UNIT]);
        free_all(allocate_all(other, &[UNIT, 2 * UNIT, 16, 32, 2 * UNIT]))(other);
        run(|victim| victim.try_allocate(4 * UNIT))
    }),
    scene("run out of memory", |victim, other| {
        other.allocate(16 * UNIT);
        warm(victim);
        run(|victim| assert_eq!(victim.try_allocate(16 * UNIT), Err(Error::OutOfMemory)))
    }),
    scene("run out of space", |victim, other| {
        warm(other);
        victim.world.room.set(Some(10 * UNIT));
        run(|victim| victim.try_allocate(8 * UNIT + 8))
    }),
    scene("trim", |victim, other| {
        warm(other);
        victim.free(victim.allocate_owned(16));
        run(Client::trim)
    }),
    scene("reap", |victim, _| {
        casualty(&victim.world, 32, 0);
        run(Client::recover)
    }),
    scene("audit a span", |victim, _| {
        // The block is out of its bin and not yet marked.
        casualty(&victim.world, 16, 2);
        assert_eq!(victim.core.inspect().stats().lost_bytes, 16);
        run(Client::recover)
    }),
    scene("audit the tree", |victim, _| {
        // The run is claimed and has no header yet.
        casualty(&victim.world, 8 * UNIT, 6);
        assert_eq!(victim.core.inspect().stats().lost_bytes, 8 * UNIT);
        run(Client::recover)
    }),
    arrival("create", |_, _| run(open)),
    Scene { placement: Placement::Packed, ..arrival("create packed", |_, _| run(open)) },
    arrival("join a full table", |victim, other| {
        other.format();
        casualty(&victim.world, 16, 2);
        (0..2).for_each(|_| Client::join(&victim.world).die());
        run(open)
    }),
    arrival("leave", |victim, _| {
        open(victim);
        warm(victim);
        victim.allocate_owned(16);
        run(Client::leave)
    }),
];
