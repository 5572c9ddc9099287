//! An operating system for the core: backing by the byte, and deaths when the test says so.

use std::ops::Range;
use std::rc::Rc;

use super::sync::{Op, Ordering, Region};
use super::trap;
use super::world::World;
use crate::core::{Error, Identity, Platform, Reach, header};
use crate::machine;

pub struct Mock(pub Rc<World>);

/// A word of the header that the core does not use stands for the kernel's count of readers.
const READERS: u64 = header::BYTES - 16;

struct Reading(Region);

impl Drop for Reading {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.0.u64(READERS).fetch_sub(1, Ordering::AcqRel);
        }
    }
}

impl Platform for Mock {
    fn begin_reading(&self) -> impl Sized {
        let region = self.0.memory.region();
        // AcqRel: pairs with `has_readers`, as two system calls on one lock would.
        region.u64(READERS).fetch_add(1, Ordering::AcqRel);
        Reading(region)
    }

    fn has_readers(&self) -> bool {
        self.0.memory.region().u64(READERS).fetch_add(0, Ordering::AcqRel) != 0
    }

    fn reserve(&self, range: Range<u64>) -> Result<bool, Error> {
        trap::before_write();
        let World { memory, layout, room, .. } = &*self.0;
        let missing = range.end - range.start - memory.backed_bytes(range.clone());
        if range.start >= layout.data
            && room.get().is_some_and(|room| memory.backed_bytes(layout.data..layout.len) + missing > room)
        {
            return Err(Error::NoSpace);
        }
        memory.set_backed(range, true);
        Ok(self.0.reports_growth.get())
    }

    fn has_room(&self, _bytes: u64) -> bool {
        true
    }

    fn may_release(&self) -> bool {
        true
    }

    fn release(&self, range: Range<u64>) -> bool {
        trap::before_write();
        let is_data = range.start >= self.0.layout.data;
        if is_data {
            machine::write_plain(range.clone());
        }
        for at in range.clone() {
            if !is_data {
                machine::access(at, 1, Op::Store(0), Ordering::Relaxed);
            }
            self.0.memory.set(at, 1, 0);
        }
        self.0.memory.set_backed(range, false);
        true
    }

    fn zero(&self, range: Range<u64>) {
        trap::before_write();
        self.0.fill(range, 0);
    }

    #[track_caller]
    fn heavy_fence(&self, reach: Reach) -> bool {
        machine::heavy_fence(reach);
        true
    }

    fn is_alive(&self, identity: Identity) -> bool {
        self.0.judges_by_pid.get() && identity.namespace == 0
            || !self.0.dead.borrow().contains(&identity.token)
    }

    fn pause(&self, attempt: u32) -> bool {
        machine::pause();
        attempt <= 2
    }
}
