//! A region's handle, and the way from it to its method, its discipline and its blocks.

mod blocks;
mod inspect;

use std::ffi::c_int;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI32, AtomicPtr};

use shm_alloc::Heap;

use crate::abi::{self, Discipline, MethodName};
use crate::arena::{Arena, Supply};
use crate::buddy::Buddy;
use crate::line::Site;
use crate::lock::{Guard, Lock};
use crate::method::{self, Call, Method, State};
use crate::{registry, system};

/// Starts a region's data. Its last byte is the version of the layout.
pub const MAGIC: usize = usize::from_le_bytes(*b"vmalloc\x01");
/// What segment sizes are multiples of if the discipline does not say.
const DEFAULT_ROUND: usize = 4096;

/// Relaxed: a setting, which carries nothing else.
pub static TRACE_OUTPUT: AtomicI32 = AtomicI32::new(-1);

#[repr(C)]
pub struct Body {
    pub arena: Arena,
    state: State,
}

impl Guard<'_, Body> {
    #[inline]
    pub fn mend_if_inherited(&mut self) {
        if self.inherited {
            self.arena.repair();
            self.state.forget_parked();
        }
    }
}

/// What `vm->data` points to: the start of the first segment.
#[repr(C, align(16))]
pub struct Data {
    pub magic: usize,
    pub method: c_int,
    /// Nonzero if the handle follows.
    pub has_handle: c_int,
    pub body: Lock<Body>,
}

// Clients keep this in persistent memory, so a change to it needs a new `MAGIC`.
const _: () = assert!(size_of::<Data>() == 2816 && size_of::<Region>() == 48);

impl Data {
    pub const fn new(method: c_int, has_handle: bool, secret: usize) -> Self {
        let body = Lock::new(Body { arena: Arena::new(secret), state: State::NEW });
        Self { magic: MAGIC, method, has_handle: has_handle as c_int, body }
    }
}

/// `Vmalloc_t`, of which C sees the first three fields.
#[repr(C, align(16))]
pub struct Region {
    pub meth: MethodName,
    /// Relaxed, like `flags`: the caller orders a change before the calls that are to see it.
    pub disc: AtomicPtr<Discipline>,
    pub data: *const Data,
    flags: AtomicI32,
    /// Whether the region is all `core`, so that `data` is only the address of its memory.
    pub is_mapped: bool,
    core: AtomicPtr<Heap>,
}

// SAFETY: `data` never changes in an open region, and what it points to is behind a lock.
unsafe impl Sync for Region {}

impl Region {
    pub const fn new(method: c_int, disc: *mut Discipline, data: *const Data, flags: c_int) -> Self {
        Self {
            meth: MethodName { meth: method },
            disc: AtomicPtr::new(disc),
            data,
            flags: AtomicI32::new(flags),
            is_mapped: false,
            core: AtomicPtr::new(std::ptr::null_mut()),
        }
    }

    /// # Safety
    /// `heap` outlives the region.
    pub unsafe fn attach_core(&self, heap: &Heap) {
        // Release: pairs with the Acquire in `core`.
        self.core.store(std::ptr::from_ref(heap).cast_mut(), Release);
    }

    pub fn core(&self) -> Option<Buddy<'_>> {
        // SAFETY: by the contract of `attach_core`.
        // Acquire: pairs with the Release there.
        unsafe { self.core.load(Acquire).as_ref() }.map(|heap| Buddy { heap, shared: self.is_mapped })
    }

    /// The core, if it is what answers for `address`.
    fn core_for(&self, address: usize) -> Option<Buddy<'_>> {
        self.core().filter(|core| self.is_mapped || core.contains(address))
    }

    pub fn address(&self) -> usize {
        std::ptr::from_ref(self) as usize
    }

    pub fn flags(&self) -> c_int {
        self.flags.load(Relaxed) | self.meth.meth
    }

    /// Returns the flags as they were.
    pub fn set_flags(&self, flags: c_int, on: bool) -> c_int {
        let flags = flags & abi::SETTABLE;
        self.meth.meth
            | if on { self.flags.fetch_or(flags, Relaxed) } else { self.flags.fetch_and(!flags, Relaxed) }
    }

    pub fn discipline(&self) -> *mut Discipline {
        let in_segment = self.flags() & abi::MEMORYF != 0;
        let own = in_segment.then(|| registry::with_entry(self.address(), |entry| entry.discipline));
        own.flatten().unwrap_or_else(|| self.disc.load(Relaxed))
    }

    fn rules(&self) -> Discipline {
        // SAFETY: the caller keeps a discipline valid while a region uses it.
        unsafe { self.discipline().read() }
    }

    /// Raises an event. Without `exceptf` the answer is 0.
    pub fn announce(&self, event: c_int, object: usize) -> c_int {
        // SAFETY: the caller's function, with the arguments that the manual promises it.
        self.rules()
            .exceptf
            .map_or(0, |exceptf| unsafe { exceptf(self.address() as _, event, object, self.discipline()) })
    }

    /// `vmdisc`: returns the discipline that the region had.
    ///
    /// # Safety
    /// `new` is null, or valid for as long as the region uses it.
    pub unsafe fn change_discipline(&self, new: *mut Discipline) -> *mut Discipline {
        let old = self.discipline();
        // SAFETY: by this function's contract, and that of the region's opening.
        let memoryf = |rules: *mut Discipline| unsafe { rules.as_ref() }?.memoryf.map(|it| it as usize);
        if memoryf(new) == memoryf(old) && self.announce(abi::DISC, new as usize) >= 0 {
            self.disc.store(new, Relaxed);
            registry::with_entry(self.address(), |entry| entry.discipline = new);
        }
        old
    }

    /// `None` for a region that has no arena.
    pub fn lock(&self) -> Option<&Lock<Body>> {
        // SAFETY: the data lives as long as the region is open.
        (!self.is_mapped && !self.data.is_null()).then(|| unsafe { &(*self.data).body })
    }

    /// Runs `work` with the lock, which the caller has taken.
    #[inline]
    pub fn enter<T>(
        &self,
        mut guard: Guard<'_, Body>,
        site: Site<'_>,
        work: impl FnOnce(&dyn Method, &mut Call<'_>) -> T,
    ) -> Option<T> {
        guard.mend_if_inherited();
        let Body { arena, state } = &mut *guard;
        let mut call = Call { arena, state, supply: self, region: self.address(), flags: self.flags(), site };
        Some(work(method::named(self.meth.meth)?, &mut call))
    }

    /// `None` without an arena, or if this thread is inside the region already.
    #[inline]
    pub fn locked<T>(&self, site: Site<'_>, work: impl FnOnce(&dyn Method, &mut Call<'_>) -> T) -> Option<T> {
        self.enter(self.lock()?.acquire()?, site, work)
    }
}

// SAFETY: the manual asks that of `memoryf`, and the system's maps private anonymous pages.
unsafe impl Supply for Region {
    fn change(&self, start: usize, from: usize, to: usize) -> usize {
        // SAFETY: the caller's function, asked for a new segment or about one of its own.
        self.rules()
            .memoryf
            .map_or(0, |memoryf| unsafe { memoryf(self.address() as _, start, from, to, self.discipline()) })
    }

    fn round(&self) -> usize {
        Some(self.rules().round).filter(|&round| round as isize > 0).unwrap_or(DEFAULT_ROUND)
    }

    fn is_system(&self) -> bool {
        system::is_system(&self.rules())
    }
}
