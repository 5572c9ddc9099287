//! One thread of a process, which keeps the ledger up to date as it uses the heap.

use std::cell::Cell;
use std::rc::Rc;

use super::platform::Mock;
use super::sync::Ordering::Relaxed;
use super::world::World;
use crate::core::{
    Caller, Context, Core, Error, Fit, Identity, Process, Recovery, Request, ThreadCache, Wait,
};

pub struct Client {
    pub core: Rc<Core<Mock>>,
    pub world: Rc<World>,
    token: u64,
    process: Cell<Option<Process>>,
    cache: Cell<Option<ThreadCache>>,
    /// Blocks that would outlive this process, in calls that have not returned.
    in_hand: Cell<usize>,
}

impl Client {
    /// A process that has mapped the heap and no more.
    pub fn new(world: &Rc<World>) -> Self {
        Self::with_fit(world, Fit::Pow2)
    }

    pub fn with_fit(world: &Rc<World>, fit: Fit) -> Self {
        let mut place = Box::new_uninit();
        // SAFETY: the region spans the whole file, and the platform keeps it alive. `build` fills the place.
        let core = unsafe {
            Core::build(&mut place, world.memory.region(), world.layout.clone(), fit, Mock(world.clone()));
            place.assume_init()
        };
        Self {
            token: core.processes().fresh_token(),
            core: Rc::from(core),
            world: world.clone(),
            process: Cell::default(),
            cache: Cell::default(),
            in_hand: Cell::default(),
        }
    }

    pub fn join(world: &Rc<World>) -> Self {
        Self::join_with(world, Fit::Pow2)
    }

    pub fn join_with(world: &Rc<World>, fit: Fit) -> Self {
        let client = Self::with_fit(world, fit);
        client.attach().unwrap();
        client
    }

    /// Another thread of this process, which has joined. It has no cache yet.
    pub fn new_thread(&self) -> Self {
        Self {
            core: self.core.clone(),
            world: self.world.clone(),
            token: self.token,
            process: Cell::new(Some(self.process())),
            cache: Cell::default(),
            in_hand: Cell::default(),
        }
    }

    pub fn attach(&self) -> Result<(), Error> {
        let identity = Identity { token: self.token, pid: self.token as u32, namespace: 1 };
        self.core.reaper().join(identity).map(|process| self.process.set(Some(process)))
    }

    pub fn acquire_cache(&self) {
        self.cache.set(Some(self.core.acquire_cache(self.process()).expect("a thread cache is vacant")));
    }

    /// Takes over the cache of a thread of this process that has finished.
    pub fn adopt_cache(&self, finished: &Self) {
        self.cache.set(finished.cache.take());
    }

    /// The token of this process, which is also its pid.
    pub fn token(&self) -> u64 {
        self.token
    }

    pub fn format(&self) {
        self.core.format(self.process()).unwrap();
    }

    pub fn process(&self) -> Process {
        self.process.get().expect("the client has joined")
    }

    pub fn caller(&self) -> Caller {
        Caller { process: self.process(), cache: self.cache.get() }
    }

    pub fn context(&self) -> Context<'_, Mock> {
        Context { core: &self.core, caller: self.caller() }
    }

    pub fn die(&self) {
        self.world.strays.set(self.world.strays.get() + self.in_hand.take());
        self.world.forfeit(self.token);
        self.world.dead.borrow_mut().push(self.token);
    }

    pub fn leave(&self) {
        self.world.forfeit(self.token);
        self.core.reaper().leave(self.process());
        self.die();
    }

    /// Runs a call that may leave one block live if it is cut short, unless this process owns it.
    fn carrying<T>(&self, owner: Option<u64>, call: impl FnOnce() -> T) -> T {
        let blocks = usize::from(owner != Some(self.token));
        self.in_hand.set(self.in_hand.get() + blocks);
        let result = call();
        self.in_hand.set(self.in_hand.get() - blocks);
        result
    }

    /// As `Heap` does it: the fast path first, if that can serve.
    pub fn request(&self, request: Request) -> Result<u64, Error> {
        let owner = request.owned.then_some(self.token);
        let cache = self.cache.get().filter(|_| !request.zeroed && request.align == 1);
        let offset = self.carrying(owner, || {
            let cached = cache.and_then(|cache| match request.owned {
                true => self.core.allocate_owned_cached(self.caller().process, cache, request.size),
                false => self
                    .core
                    .allocate_cached(cache, request.size)
                    .or_else(|| self.core.allocate_large_cached(cache, request.size)),
            });
            cached.map_or_else(|| self.core.allocate(self.caller(), request), Ok)
        })?;
        let natural = if self.core.fit() == Fit::Pow2 { request.size.next_power_of_two() } else { 1 };
        assert!(offset.is_multiple_of(natural.max(request.align)), "{offset} is not aligned");
        if request.zeroed {
            self.world.require_filled(offset, request.size, 0);
        }
        self.world.hold(offset, request.size, owner);
        Ok(offset)
    }

    pub fn try_allocate(&self, size: u64) -> Result<u64, Error> {
        self.request(Request::plain(size))
    }

    #[track_caller]
    pub fn allocate(&self, size: u64) -> u64 {
        self.try_allocate(size).unwrap()
    }

    pub fn try_allocate_owned(&self, size: u64) -> Result<u64, Error> {
        self.request(Request { owned: true, ..Request::plain(size) })
    }

    pub fn allocate_owned(&self, size: u64) -> u64 {
        self.try_allocate_owned(size).unwrap()
    }

    pub fn allocate_zeroed(&self, size: u64) -> u64 {
        self.request(Request { zeroed: true, ..Request::plain(size) }).unwrap()
    }

    /// Allocates, and fails if the first quick search did not find the block. The steps that a
    /// request takes in a shortage would hide a merge or an offer that went missing.
    #[track_caller]
    pub fn allocate_listed(&self, size: u64) -> u64 {
        let shortages = || self.core.header().shortages.load(Relaxed);
        let before = shortages();
        let offset = self.allocate(size);
        assert_eq!(shortages(), before, "no stack led to a free block of {size} bytes");
        offset
    }

    pub fn free(&self, offset: u64) {
        self.carrying(self.world.let_go(offset).owner, || {
            let cached =
                |cache| self.core.free_cached(cache, offset) || self.core.free_large_cached(cache, offset);
            if !self.cache.get().is_some_and(cached) {
                self.core.free(self.caller(), offset).unwrap();
            }
        });
    }

    /// The ledger has what the old block keeps until the copy, and the new block from then on.
    pub fn try_resize(&self, offset: u64, size: u64) -> Result<u64, Error> {
        let owner = self.world.owner_of(offset);
        self.world.shorten(offset, size);
        let rehold = |new: u64| {
            self.world.let_go(offset);
            self.world.hold(new, size, owner.map(|owner| if new == offset { owner } else { self.token }));
        };
        let resize = || self.core.resize(self.caller(), offset, size, |_, new, _| rehold(new));
        let new = self.carrying(owner, resize)?;
        if new == offset {
            rehold(new);
        }
        Ok(new)
    }

    #[track_caller]
    pub fn resize(&self, offset: u64, size: u64) -> u64 {
        self.try_resize(offset, size).unwrap()
    }

    pub fn adopt(&self, offset: u64) {
        let held = self.world.let_go(offset);
        self.carrying(held.owner, || self.adopt_forfeit(offset, held.size)).unwrap();
    }

    /// Adopts a block that is not in the ledger, such as one whose owner has died.
    pub fn adopt_forfeit(&self, offset: u64, size: u64) -> Result<(), Error> {
        self.core.adopt(self.process(), offset).map(|()| self.world.hold(offset, size, Some(self.token)))
    }

    pub fn disown(&self, offset: u64) {
        assert_eq!(self.core.disown(self.process(), offset), Ok(true));
        self.world.hold(offset, self.world.let_go(offset).size, None);
    }

    pub fn trim(&self) {
        self.core.trim(self.caller(), |_, _| {});
    }

    /// A purge that is due, whatever the clock says.
    pub fn purge(&self) {
        self.core.purge(self.process(), 0);
    }

    pub fn recover(&self) -> Recovery {
        self.core.reaper().recover(self.process(), Wait::Briefly)
    }

    #[track_caller]
    pub fn check(&self) {
        if let Err(damage) = self.core.inspect().check(|_, _| {}) {
            panic!("{damage}");
        }
    }
}
