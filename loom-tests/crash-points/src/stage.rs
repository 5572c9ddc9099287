//! A heap with three processes, just before one of them runs the operation of a scene.

use std::rc::Rc;

use crate::core::{Error, Fit, Placement};
use crate::machine;
use crate::rig::client::Client;
use crate::rig::world::{UNIT, World};

pub type Operation = Box<dyn FnOnce(&Client) -> Result<(), Error>>;

/// Gets the victim and its neighbour, and leads the heap to the state that the operation needs.
pub type Prepare = fn(&Client, &Client) -> Operation;

pub struct Scene {
    pub name: &'static str,
    pub prepare: Prepare,
    /// The victim's. The other two have a tight fit, which can ask for any free run.
    pub fit: Fit,
    pub placement: Placement,
    /// Whether the victim has joined a formatted heap, and stays. Only then may a handler use it.
    pub attached: bool,
    /// The units that the operation may keep out of reach while it is stopped.
    pub keeps: u64,
    /// The further units in which the victim's cache, if it has one, may hold blocks.
    pub caches: u64,
    /// What the operation returns if it is left alone.
    pub result: Result<(), Error>,
    /// Whether others may use the heap yet, if the victim is stopped now.
    pub may_stop: fn(&World) -> bool,
}

pub struct Stage {
    pub world: Rc<World>,
    pub victim: Rc<Client>,
    /// It has a cache, and takes part in setting the scene.
    pub neighbour: Rc<Client>,
    /// It has no cache, and has done nothing.
    pub stranger: Rc<Client>,
    /// The bytes that the victim may keep out of reach while it is stopped.
    pub keeps: u64,
}

impl Scene {
    pub const fn new(name: &'static str, prepare: Prepare) -> Self {
        Self {
            name,
            prepare,
            fit: Fit::Pow2,
            placement: Placement::Sparse,
            attached: true,
            keeps: 0,
            caches: 0,
            result: Ok(()),
            may_stop: |_| true,
        }
    }

    pub const fn tight(self) -> Self {
        Self { fit: Fit::Tight, ..self }
    }

    pub const fn detached(self) -> Self {
        Self { attached: false, ..self }
    }

    pub const fn keeps(self, keeps: u64) -> Self {
        Self { keeps, ..self }
    }

    pub const fn caches(self, caches: u64) -> Self {
        Self { caches, ..self }
    }

    pub const fn fails(self, error: Error) -> Self {
        Self { result: Err(error), ..self }
    }

    /// Units 1 to 31 hold blocks, under three levels of nodes. A packed heap ends inside a node.
    pub fn stage(&self, has_cache: bool) -> (Stage, Operation) {
        machine::begin_trial();
        let world = World::blank(if self.placement == Placement::Sparse { 32 } else { 23 }, self.placement);
        let [neighbour, stranger] = [(); 2].map(|()| Rc::new(Client::join_with(&world, Fit::Tight)));
        let victim = Rc::new(Client::with_fit(&world, self.fit));
        neighbour.acquire_cache();
        if self.attached {
            neighbour.format();
            victim.attach().unwrap();
            if has_cache {
                victim.acquire_cache();
            }
        }
        let operation = (self.prepare)(&victim, &neighbour);
        let keeps = (self.keeps + if has_cache { self.caches } else { 0 }) * UNIT;
        (Stage { world, victim, neighbour, stranger, keeps }, operation)
    }
}
