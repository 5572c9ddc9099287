//! A futex cannot be polled, so a thread sleeps on it, and then writes an eventfd and wakes futures.
//!
//! The thread watches only while it is *armed*, which a caller does on finding nothing. So a busy
//! receiver costs its senders no wake.

use std::future::poll_fn;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};
use std::time::Duration;

use rustix::event::{EventfdFlags, eventfd};

use super::waiters::{NAP, Waiters, is_pending};
use crate::core::Core;
use crate::generation::generation;
use crate::heap::View;
use crate::segment::{Segment, Ticker, Work, keeping_errno};
use crate::{Error, Heap};

/// An idle thread returns to its ticker this often, which ends it if the program's threads have ended.
const NAPS_PER_ROUND: u32 = 10;

type Test<'h> = Box<dyn Fn(&Core<Segment>) -> bool + Send + Sync + 'h>;

/// What a thread watches.
pub struct Readiness<'h> {
    heap: &'h Heap,
    waiters: &'h Waiters,
    is_ready: Test<'h>,
}

impl<'h> Readiness<'h> {
    /// # Safety
    /// `waiters` lies in the heap's mapping, and so does all that `is_ready` borrows.
    pub unsafe fn new(
        heap: &'h Heap,
        waiters: &'h Waiters,
        is_ready: impl Fn(&Core<Segment>) -> bool + Send + Sync + 'h,
    ) -> Self {
        Self { heap, waiters, is_ready: Box::new(is_ready) }
    }
}

#[derive(Default)]
struct State {
    /// The descriptor is readable exactly while this is false.
    is_armed: bool,
    is_ending: bool,
    /// Those of the pending futures, by the address of each one's `Ticket`.
    wakers: Vec<(usize, Waker)>,
}

struct Shared {
    view: View,
    waiters: &'static Waiters,
    is_ready: Test<'static>,
    event: OwnedFd,
    state: Mutex<State>,
    changed: Condvar,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn arm(&self, state: &mut State) {
        if !std::mem::replace(&mut state.is_armed, true) {
            let _ = keeping_errno(|| rustix::io::read(&self.event, &mut [0; 8]));
            self.changed.notify_one();
        }
    }

    fn fire(&self) {
        let mut state = self.state();
        state.is_armed = false;
        let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        wakers.into_iter().for_each(|(_, waker)| waker.wake());
    }
}

impl Work for Shared {
    fn period(&self) -> Option<Duration> {
        None
    }

    fn round(&self) {
        let is_ready = || (self.is_ready)(self.view.core());
        for _ in 0..NAPS_PER_ROUND {
            let is_idle = |state: &mut State| !state.is_armed && !state.is_ending;
            let (state, _) = (self.changed.wait_timeout_while(self.state(), NAP * NAPS_PER_ROUND, is_idle))
                .unwrap_or_else(PoisonError::into_inner);
            if state.is_ending || !state.is_armed {
                return;
            }
            drop(state);
            let (found, _) = self.waiters.sleep(NAP, || (is_ready() || self.state().is_ending).then_some(()));
            if found.is_some() || is_ready() {
                self.fire();
            }
        }
    }

    fn interrupt(&self) {
        self.state().is_ending = true;
        self.changed.notify_one();
        self.waiters.notify();
    }
}

struct Watcher {
    generation: u64,
    _thread: Ticker,
    shared: Arc<Shared>,
}

/// A thread and a descriptor that are made on first use, and again in a forked child.
#[derive(Default)]
pub struct Watch(AtomicPtr<Watcher>);

/// A pending future's place among the wakers.
struct Ticket<'a>(Option<&'a Shared>);

impl Ticket<'_> {
    fn forget(&self, state: &mut State) {
        state.wakers.retain(|&(ticket, _)| ticket != std::ptr::from_ref(self).addr());
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        if let Some(shared) = self.0 {
            self.forget(&mut shared.state());
        }
    }
}

impl Watch {
    #[inline]
    fn running(&self) -> Option<&Shared> {
        // SAFETY: null, or a box that lives as long as `self`. Acquire: pairs with `start`.
        let watcher = unsafe { self.0.load(Acquire).as_ref() }?;
        (generation() == Ok(watcher.generation)).then_some(&watcher.shared)
    }

    fn start<'h>(&self, readiness: impl FnOnce() -> Readiness<'h>) -> Result<&Shared, Error> {
        let old = self.0.load(Acquire);
        if let Some(shared) = self.running() {
            return Ok(shared);
        }
        let Readiness { heap, waiters, is_ready } = readiness();
        let event =
            eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).map_err(|_| Error::NoResources)?;
        // SAFETY: only the thread and its ticker use these, and they borrow nothing but the mapping,
        // which outlives the thread.
        let (view, waiters, is_ready) = unsafe {
            (
                heap.view(),
                &*std::ptr::from_ref(waiters),
                std::mem::transmute::<Test<'h>, Test<'static>>(is_ready),
            )
        };
        let state = Mutex::new(State { is_armed: true, ..State::default() });
        let shared = Arc::new(Shared { view, waiters, is_ready, event, state, changed: Condvar::new() });
        if (shared.is_ready)(heap.core()) {
            shared.fire();
        }
        let _thread =
            heap.start_thread(c"shm_alloc watch", shared.clone()).map_err(|_| Error::NoResources)?;
        let new = Box::into_raw(Box::new(Watcher { generation: generation()?, _thread, shared }));
        // AcqRel: publishes the watcher. A parent's is leaked, since its descriptor may be borrowed.
        if self.0.compare_exchange(old, new, AcqRel, Acquire).is_err() {
            // SAFETY: boxed above, and never published.
            drop(unsafe { Box::from_raw(new) });
        }
        self.running().ok_or(Error::NoResources)
    }

    pub fn fd<'h>(&self, readiness: impl FnOnce() -> Readiness<'h>) -> Result<BorrowedFd<'_>, Error> {
        Ok(self.start(readiness)?.event.as_fd())
    }

    /// Passes on the outcome of a try. If that found no message or no room, the descriptor stops being readable.
    #[inline]
    pub fn after<T>(&self, outcome: Result<T, Error>) -> Result<T, Error> {
        if let Err(Error::Empty | Error::Full | Error::TimedOut) = outcome
            && let Some(shared) = self.running()
        {
            shared.arm(&mut shared.state());
        }
        outcome
    }

    /// Repeats `attempt` while it is pending. It runs only in `poll`, so dropping the future loses nothing.
    pub async fn persist<'h, T>(
        &self,
        readiness: impl Fn() -> Readiness<'h>,
        mut attempt: impl FnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut ticket = Ticket(None);
        poll_fn(|task| match attempt() {
            Err(error) if is_pending(error) => {
                let shared = self.start(&readiness)?;
                let (waker, mut state) = (task.waker().clone(), shared.state());
                ticket.0 = Some(shared);
                ticket.forget(&mut state);
                state.wakers.push(((&raw const ticket).addr(), waker));
                shared.arm(&mut state);
                Poll::Pending
            }
            outcome => Poll::Ready(outcome),
        })
        .await
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let watcher = std::mem::replace(self.0.get_mut(), null_mut());
        if !watcher.is_null() {
            // SAFETY: `start` boxed it, and nothing borrows from `self` any more.
            drop(unsafe { Box::from_raw(watcher) });
        }
    }
}
