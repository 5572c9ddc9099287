//! The operations under test, each with the state that leads it down one path.
//!
//! `keeps` is the promise for a stopped call, in units: its block, or the span of a small one. A call
//! that takes back a cache keeps that cache, and a trimmer keeps one piece of four units.

use std::mem::offset_of;
use std::rc::Rc;
use std::sync::LazyLock;

use crate::core::format::CacheRow;
use crate::core::{Error, Placement, Request};
use crate::rig::client::Client;
use crate::rig::trap::cut_short;
use crate::rig::world::{UNIT, World};
use crate::shape::{IDLE_MS, INTENTS};
use crate::stage::{Operation, Scene};
use crate::verdict::free_all;

const PAGE: u64 = UNIT / 2;

/// The units in which `warm` leaves cached blocks.
const WARM: u64 = 5;

fn attempt<T>(operation: impl FnOnce(&Client) -> Result<T, Error> + 'static) -> Operation {
    Box::new(|victim| operation(victim).map(drop))
}

fn run<T>(operation: impl FnOnce(&Client) -> T + 'static) -> Operation {
    attempt(|victim| Ok(operation(victim)))
}

fn requesting(kind: Request, sizes: &'static [u64]) -> Operation {
    attempt(move |victim| {
        sizes.iter().try_for_each(|&size| victim.request(Request { size, ..kind }).map(drop))
    })
}

const PLAIN: Request = Request::plain(0);
const OWNED: Request = Request { owned: true, ..PLAIN };
const ZEROED: Request = Request { zeroed: true, ..PLAIN };

fn allocating(sizes: &'static [u64]) -> Operation {
    requesting(PLAIN, sizes)
}

fn freeing(blocks: Vec<u64>) -> Operation {
    run(|victim| free_all(victim, blocks))
}

fn resizing(block: u64, size: u64) -> Operation {
    attempt(move |victim| victim.try_resize(block, size))
}

fn allocate_all(client: &Client, sizes: &[u64]) -> Vec<u64> {
    sizes.iter().map(|&size| client.allocate(size)).collect()
}

fn churn(client: &Client, sizes: &[u64]) {
    free_all(client, allocate_all(client, sizes));
}

/// Leaves small and large blocks in the client's cache, and written pages in the tree.
fn warm(client: &Client) {
    churn(client, &[16, 16, 16, 32, UNIT, 2 * UNIT]);
    churn(&client.new_thread(), &[4 * UNIT]);
}

/// Makes a count in the victim's cache, which is the second, as high as many calls would.
fn wind_up(victim: &Client, field: usize) {
    victim.world.memory.set(victim.world.layout.cache_row(1) + field as u64, 4, 1 << 30);
}

/// A further process that owns blocks, caches others, and dies `writes` writes into allocating `size`.
fn casualty(world: &Rc<World>, size: u64, writes: u32) {
    let dead = Client::join(world);
    dead.acquire_cache();
    let [_, small] = [16; 2].map(|size| dead.allocate_owned(size));
    dead.allocate_owned(UNIT);
    dead.free(small);
    assert!(cut_short(writes, || _ = dead.allocate(size)));
    dead.die();
}

/// The fewest writes after which a casualty in an empty heap has lost `size` bytes.
fn writes_to_lose(size: u64) -> u32 {
    let loses = move |&writes: &u32| {
        let (stage, _) = Scene::new("", |_, _| run(|_| ())).stage(false);
        casualty(&stage.world, size, writes);
        stage.stranger.core.inspect().stats().lost_bytes == size
    };
    // A thread has one memory at a time.
    std::thread::spawn(move || (0..).find(loses).unwrap()).join().unwrap()
}

/// The block is out of its bin and not yet marked.
fn lose_a_block(world: &Rc<World>) {
    static WRITES: LazyLock<u32> = LazyLock::new(|| writes_to_lose(16));
    casualty(world, 16, *WRITES);
}

/// The units are taken and have no header yet.
fn lose_units(world: &Rc<World>) {
    static WRITES: LazyLock<u32> = LazyLock::new(|| writes_to_lose(4 * UNIT));
    casualty(world, 4 * UNIT, *WRITES);
}

/// A block that the victim is about to resize, and will own then, because its owner has died.
fn orphan(victim: &Client, size: u64) -> u64 {
    let owner = Client::join(&victim.world);
    let block = owner.allocate_owned(size);
    owner.allocate_owned(16);
    owner.die();
    victim.world.hold(block, size, Some(victim.token()));
    block
}

/// Until a resize has announced an orphan, anyone may free that, and the caller must not pass it.
const fn with_orphan(scene: Scene) -> Scene {
    let is_announced = |world: &World| {
        // The third byte of an intent holds its purposes.
        const BORROW: u64 = 64;
        (0..INTENTS).any(|row| world.memory.get(world.layout.intents.row(row) + 2, 1) & BORROW != 0)
    };
    Scene { may_stop: is_announced, ..scene }
}

fn open(victim: &Client) -> Result<(), Error> {
    victim.attach()?;
    victim.format();
    victim.acquire_cache();
    Ok(())
}

pub const SCENES: &[Scene] = &[
    // Small blocks.
    Scene::new("allocate from a new span", |_, _| allocating(&[16])).keeps(1),
    Scene::new("allocate through spans", |_, _| allocating(&[32; 3])).keeps(1),
    Scene::new("allocate from a listed span", |victim, neighbour| {
        let blocks = allocate_all(neighbour, &[16; 8]);
        free_all(neighbour, vec![blocks[1], blocks[3], blocks[6]]);
        victim.trim();
        allocating(&[16; 3])
    })
    .keeps(1),
    Scene::new("allocate from a span of three units", |_, _| allocating(&[48, 48, 96]))
        .tight()
        .keeps(3)
        .caches(3),
    Scene::new("free a span of three units", |victim, _| freeing(allocate_all(victim, &[48, 48, 48])))
        .tight()
        .keeps(3),
    Scene::new("free into full spans", |_, neighbour| freeing(allocate_all(neighbour, &[32; 4])))
        .keeps(1)
        .caches(1),
    Scene::new("allocate owned", |_, _| requesting(OWNED, &[16, 2 * UNIT])).keeps(2).caches(1),
    Scene::new("allocate zeroed", |victim, _| {
        warm(victim);
        requesting(ZEROED, &[16, UNIT, 4 * UNIT])
    })
    .keeps(4)
    .caches(WARM - 1),
    // Caches.
    Scene::new("fast paths", |victim, _| {
        churn(victim, &[16, 16, 32]);
        attempt(|victim| {
            [16, 32].into_iter().try_for_each(|size| victim.try_allocate(size).map(|at| victim.free(at)))
        })
    })
    .keeps(1)
    .caches(1),
    Scene::new("fast paths of owned blocks", |victim, _| {
        victim.free(victim.allocate_owned(16));
        attempt(|victim| victim.try_allocate_owned(16).map(|block| victim.free(block)))
    })
    .keeps(1),
    Scene::new("grow a bin under others, and refill", |victim, _| {
        churn(victim, &[32, UNIT]);
        allocating(&[16; 5])
    })
    .keeps(1)
    .caches(2),
    Scene::new("halve the bins", |victim, _| {
        churn(victim, &[16, 16, 16, 16, 32, 32, 32]);
        let block = victim.new_thread().allocate(UNIT);
        wind_up(victim, offset_of!(CacheRow, pressure));
        freeing(vec![block])
    })
    .keeps(1)
    .caches(4),
    Scene::new("empty the idle bins", |victim, _| {
        churn(victim, &[16, 32, UNIT]);
        wind_up(victim, offset_of!(CacheRow, drawn));
        victim.allocate(2 * UNIT);
        churn(victim, &[UNIT]);
        wind_up(victim, offset_of!(CacheRow, drawn));
        allocating(&[2 * UNIT])
    })
    .keeps(2)
    .caches(3),
    Scene::new("fast paths of large blocks", |victim, _| {
        churn(victim, &[3 * UNIT]);
        attempt(|victim| victim.try_allocate(3 * UNIT).map(|block| victim.free(block)))
    })
    .tight()
    .keeps(3),
    Scene::new("spill small blocks", |victim, _| freeing(allocate_all(victim, &[16; 10]))).keeps(1).caches(2),
    Scene::new("cache large blocks", |victim, _| freeing(allocate_all(victim, &[UNIT; 4])))
        .keeps(1)
        .caches(3),
    Scene::new("reuse a cached large block", |victim, _| {
        churn(victim, &[UNIT + PAGE / 2]);
        allocating(&[2 * UNIT])
    })
    .keeps(2),
    Scene::new("adopt a finished thread's cache", |victim, neighbour| {
        let finished = victim.new_thread();
        finished.acquire_cache();
        churn(&finished, &[16, 32]);
        neighbour.purge();
        victim.adopt_cache(&finished);
        allocating(&[16, 32])
    })
    .keeps(2),
    Scene::new("open a cache that was taken", |victim, neighbour| {
        churn(victim, &[16, 32]);
        neighbour.trim();
        allocating(&[16; 3])
    })
    .keeps(1),
    Scene::new("scavenge after growing", |victim, neighbour| {
        churn(neighbour, &[16, 32, UNIT]);
        churn(victim, &[16]);
        victim.purge();
        victim.world.clock.set(IDLE_MS);
        allocating(&[16 * UNIT])
    })
    .keeps(16 + 3)
    .caches(1),
    Scene::new("steal from another process", |_, neighbour| {
        allocate_all(neighbour, &[24 * UNIT]);
        churn(neighbour, &[UNIT, 2 * UNIT, 16, 32]);
        allocating(&[7 * UNIT])
    })
    .tight()
    .keeps(7),
    Scene::new("steal from another thread", |victim, neighbour| {
        let sibling = victim.new_thread();
        sibling.acquire_cache();
        neighbour.allocate(29 * UNIT);
        churn(&sibling, &[16, 32]);
        allocating(&[UNIT])
    })
    .keeps(2),
    // Large blocks.
    Scene::new("allocate a power of two", |_, _| allocating(&[4 * UNIT, 2 * UNIT])).keeps(4),
    Scene::new("free a power of two", |victim, _| freeing(allocate_all(victim, &[UNIT, 16 * UNIT])))
        .keeps(16)
        .caches(1),
    Scene::new("allocate aligned", |_, _| requesting(Request { align: 2 * UNIT, ..PLAIN }, &[16, 3 * UNIT]))
        .tight()
        .keeps(4),
    Scene::new("split two levels", |_, neighbour| {
        neighbour.allocate(15 * UNIT);
        allocating(&[UNIT])
    })
    .keeps(1),
    Scene::new("merge two levels", |_, neighbour| {
        freeing(allocate_all(neighbour, &[15 * UNIT, 3 * UNIT]).split_off(1))
    })
    .keeps(3),
    Scene::new("allocate a long run", |_, neighbour| {
        neighbour.allocate(9 * UNIT);
        allocating(&[11 * UNIT])
    })
    .tight()
    .keeps(11),
    Scene::new("free a long run between holes", |_, neighbour| {
        let blocks = allocate_all(neighbour, &[5 * UNIT, 3 * UNIT, 10 * UNIT, 3 * UNIT, UNIT]);
        free_all(&neighbour.new_thread(), vec![blocks[1], blocks[3]]);
        freeing(vec![blocks[2]])
    })
    .keeps(10),
    Scene::new("allocate past stale entries", |_, neighbour| {
        let blocks = allocate_all(neighbour, &[3 * UNIT, 3 * UNIT, 4 * UNIT, UNIT]);
        free_all(&neighbour.new_thread(), blocks[..3].to_vec());
        allocating(&[3 * UNIT])
    })
    .tight()
    .keeps(3),
    // Owners.
    Scene::new("free owned", |victim, neighbour| {
        freeing(vec![
            victim.allocate_owned(16),
            neighbour.allocate_owned(32),
            neighbour.allocate_owned(3 * UNIT),
        ])
    })
    .keeps(3)
    .caches(2),
    Scene::new("adopt", |_, neighbour| {
        let blocks = [neighbour.allocate(16), neighbour.allocate_owned(UNIT)];
        run(move |victim| blocks.map(|block| victim.adopt(block)))
    })
    .keeps(1),
    Scene::new("disown", |victim, _| {
        let block = victim.allocate_owned(16);
        run(move |victim| victim.disown(block))
    }),
    // Resizing.
    Scene::new("grow within a block", |victim, _| resizing(victim.allocate(2 * UNIT + 8), 4 * UNIT)),
    Scene::new("grow a run in place", |victim, _| resizing(victim.allocate(2 * UNIT), 6 * UNIT))
        .tight()
        .keeps(6),
    Scene::new("grow a power of two in place", |victim, _| resizing(victim.allocate(4 * UNIT), 8 * UNIT))
        .keeps(8),
    Scene::new("grow into a neighbour", |victim, neighbour| {
        let blocks = allocate_all(neighbour, &[3 * UNIT, 3 * UNIT, UNIT]);
        victim.new_thread().free(blocks[1]);
        resizing(blocks[0], 7 * UNIT)
    })
    .tight()
    .keeps(7),
    Scene::new("shrink a run", |victim, _| resizing(victim.allocate(9 * UNIT), 3 * UNIT)).tight().keeps(6),
    Scene::new("shrink a whole slot to a run", |_, neighbour| {
        resizing(
            neighbour.request(Request { align: 16 * UNIT, ..Request::plain(16 * UNIT) }).unwrap(),
            3 * UNIT,
        )
    })
    .tight()
    .keeps(13),
    Scene::new("shrink a power of two", |victim, _| resizing(victim.allocate(8 * UNIT), UNIT)).keeps(7),
    Scene::new("move a small block", |victim, _| resizing(victim.allocate(16), 32)).keeps(1).caches(1),
    Scene::new("move another's owned block", |_, neighbour| resizing(neighbour.allocate_owned(3 * UNIT), 32))
        .keeps(3)
        .caches(1),
    with_orphan(Scene::new("grow an orphan", |victim, _| resizing(orphan(victim, 4 * UNIT), 5 * UNIT)))
        .tight()
        .keeps(5),
    with_orphan(Scene::new("move an orphan in a full heap", |victim, neighbour| {
        let block = orphan(victim, 32);
        neighbour.allocate(29 * UNIT);
        resizing(block, UNIT)
    }))
    .keeps(1),
    // Trimming.
    Scene::new("trim", |victim, neighbour| {
        churn(neighbour, &[16, UNIT]);
        churn(&neighbour.new_thread(), &[6 * UNIT]);
        victim.free(victim.allocate_owned(32));
        run(Client::trim)
    })
    .keeps(4),
    Scene::new("trim the tail of a live block", |victim, neighbour| {
        neighbour.resize(victim.allocate(4 * UNIT), 3 * UNIT + PAGE);
        victim.resize(victim.allocate(8 * UNIT), 4 * UNIT + PAGE);
        run(Client::trim)
    }),
    Scene::new("trim beside a reader", |victim, neighbour| {
        churn(victim, &[16, 32]);
        std::mem::forget(neighbour.core.inspect().blocks());
        run(Client::trim)
    })
    .keeps(3),
    Scene::new("purge", |_, neighbour| {
        churn(neighbour, &[16, 3 * UNIT]);
        run(|victim| [(); 2].map(|()| victim.purge()))
    })
    .keeps(4),
    // Shortages.
    Scene::new("run out of memory", |victim, neighbour| {
        neighbour.allocate(17 * UNIT);
        warm(victim);
        allocating(&[16 * UNIT])
    })
    .caches(WARM)
    .fails(Error::OutOfMemory),
    Scene::new("take a larger class", |victim, neighbour| {
        neighbour.allocate(30 * UNIT);
        victim.allocate(32);
        allocating(&[16])
    })
    .tight()
    .keeps(1),
    Scene::new("trim to make space", |victim, neighbour| {
        churn(neighbour, &[3 * UNIT]);
        victim.world.room.set(Some(9 * UNIT));
        allocating(&[8 * UNIT])
    })
    .keeps(8),
    Scene::new("run out of space", |victim, _| {
        victim.world.room.set(Some(2 * UNIT));
        allocating(&[4 * UNIT])
    })
    .keeps(4)
    .fails(Error::NoSpace),
    Scene::new("recover in a shortage", |victim, neighbour| {
        lose_units(&victim.world);
        neighbour.allocate(24 * UNIT);
        allocating(&[4 * UNIT])
    })
    .keeps(4),
    // Cleaning up.
    Scene::new("reap", |victim, _| {
        casualty(&victim.world, 32, 0);
        run(Client::recover)
    })
    .keeps(1),
    Scene::new("reap after growing", |victim, _| {
        casualty(&victim.world, 32, 0);
        victim.world.reports_growth.set(true);
        allocating(&[UNIT; 4])
    })
    .keeps(1),
    Scene::new("audit a lost block", |victim, _| {
        lose_a_block(&victim.world);
        run(Client::recover)
    })
    .keeps(1),
    Scene::new("audit lost units", |victim, neighbour| {
        lose_units(&victim.world);
        allocate_all(neighbour, &[16, 48, 5 * UNIT]);
        run(Client::recover)
    })
    .tight()
    .keeps(4),
    // Living caches have the colours that are swept, as they do in a crowd.
    Scene::new("audit every colour", |victim, neighbour| {
        churn(neighbour, &[16, 32]);
        allocate_all(neighbour, &[16, 32]);
        victim.core.reaper().request_full_audit();
        run(Client::recover)
    })
    .keeps(2),
    Scene::new("allocate when the dead have every intent", |victim, _| {
        let dead = Client::join(&victim.world);
        // Each counts its call, backs a row, counts the row and takes it.
        (0..INTENTS).for_each(|_| assert!(cut_short(4, || _ = dead.new_thread().allocate(UNIT))));
        dead.die();
        attempt(|victim| victim.try_allocate(4 * UNIT).map(|block| victim.free(block)))
    })
    .keeps(4),
    // Coming and going.
    Scene::new("create", |_, _| attempt(open)).detached(),
    Scene { placement: Placement::Packed, ..Scene::new("create packed", |_, _| attempt(open)).detached() },
    Scene::new("join a full table", |victim, neighbour| {
        neighbour.format();
        lose_a_block(&victim.world);
        (0..3).for_each(|_| Client::join(&victim.world).die());
        attempt(open)
    })
    .detached()
    .keeps(2),
    Scene::new("leave", |victim, _| {
        open(victim).unwrap();
        warm(victim);
        victim.allocate_owned(16);
        run(Client::leave)
    })
    .detached()
    .keeps(WARM),
];
