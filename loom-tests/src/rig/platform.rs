//! An operating system for the core: backing by the byte, and deaths when the test says so.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use super::sync::{Op, Ordering, Region};
use super::trap;
use super::world::World;
use crate::core::{Error, Identity, Platform, Reach, header};
use crate::machine;

pub struct Mock(pub Rc<World>);

// The end of the header, which the core does not use, stands for memory outside the file.
/// The kernel's count of readers.
const READERS: u64 = header::BYTES - 16;
/// A bit for each token whose liveness lock was taken, and one for each whose lock was then let go.
const LOCKED: u64 = READERS - 8;
const UNLOCKED: u64 = LOCKED - 8;
/// Each process's own memory lies below those.
const PRIVATE_BYTES: u64 = 64;

/// A `T` in the private memory of process `index`, where its threads can race on it. It starts as zeros.
///
/// # Safety
/// `T` consists of the rig's atomics and cells of integers, and each `index` is used with one type.
pub unsafe fn private_memory<T>(world: &World, index: u64) -> &T {
    assert!(size_of::<T>() as u64 <= PRIVATE_BYTES && align_of::<T>() <= 8 && index < 4);
    // SAFETY: inside the header and aligned, as tested above; the world keeps the memory.
    unsafe { world.memory.region().place(UNLOCKED - (index + 1) * PRIVATE_BYTES).get(0) }
}

/// The lock whose end tells others that a process is dead: the bit of its token, or 0.
#[derive(Default)]
pub struct LivenessLock(Cell<u64>);

impl LivenessLock {
    pub fn hold(&self, platform: &Mock, token: u64) -> Identity {
        let memory = &platform.0.memory;
        self.0.set(1 << token);
        memory.set(LOCKED, 8, memory.get(LOCKED, 8) | self.0.get());
        Identity { token, pid: token as u32, namespace: 1 }
    }

    pub fn pass_to(&self, other: &Self) {
        assert_eq!(other.0.replace(self.0.take()), 0, "a lock is overwritten");
    }

    pub fn cut(&self, platform: &Mock) {
        // Release: pairs with `is_alive`, as two system calls on one lock would.
        platform.0.memory.region().u64(UNLOCKED).fetch_or(self.0.take(), Ordering::Release);
    }
}

impl Mock {
    /// How many [`LivenessLock`]s are held.
    pub fn locks_held(&self) -> usize {
        (self.0.memory.get(LOCKED, 8) & !self.0.memory.get(UNLOCKED, 8)).count_ones() as usize
    }
}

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

    fn is_prefaulted(&self) -> bool {
        false
    }

    fn now(&self) -> u64 {
        self.0.clock.get()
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

    fn word(&self, position: u64) -> &crate::sync::AtomicU64 {
        // SAFETY: `place` tests the bound, and the world keeps its memory.
        unsafe { self.0.memory.region().place(position).get(0) }
    }

    fn address(&self, range: Range<u64>) -> Option<std::ptr::NonNull<u8>> {
        self.0.memory.require_backed(range.clone());
        Some(std::ptr::NonNull::from(self.0.memory.bytes(range)).cast())
    }

    fn position(&self, word: &crate::sync::AtomicU64) -> Option<u64> {
        Some(self.0.memory.position(std::ptr::from_ref(word).addr()))
    }

    #[track_caller]
    fn heavy_fence(&self, reach: Reach) -> bool {
        machine::heavy_fence(reach);
        true
    }

    fn is_alive(&self, identity: Identity) -> bool {
        // Acquire: pairs with `LivenessLock::cut`.
        let unlocked = self.0.memory.region().u64(UNLOCKED).load(Ordering::Acquire);
        let is_unlocked = unlocked.checked_shr(identity.token as u32).is_some_and(|bits| bits & 1 != 0);
        self.0.judges_by_pid.get() && identity.namespace == 0
            || !is_unlocked && !self.0.dead.borrow().contains(&identity.token)
    }

    fn pause(&self, attempt: u32) -> bool {
        machine::pause();
        attempt <= 2
    }
}
