//! One subscriber's place in a topic.

use std::fmt;
use std::marker::PhantomData;
use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::broadcast::{Broadcast, Subscriber};
use crate::generation::generation;
use crate::services::wait::{FOREVER, Readiness, Watch, timed};
use crate::{Contents, Error, Fingerprint, Heap, ShmArc};

/// What happens when a subscriber is as many messages behind as its topic's capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum WhenSlow {
    /// It loses its oldest message, which [`Subscription::missed`] counts.
    DropOldest,
    /// The publishers wait until it reads, leaves or dies. They also do while it is stopped.
    Wait,
}

/// The messages of a [`Topic`](crate::Topic) for one subscriber, until it is dropped or its process dies.
///
/// Threads that share it each get some of the messages. In a forked child it fails with
/// [`Error::NotOwner`]: subscribe again there.
pub struct Subscription<'h, T: ?Sized = [u8]> {
    heap: &'h Heap,
    ring: Broadcast<'h>,
    at: Subscriber,
    /// The generation of the process that subscribed.
    holder: u64,
    /// The position of the first message that was published after that.
    start: u64,
    /// Relaxed: only counted.
    missed: AtomicU64,
    for_message: Watch,
    messages: PhantomData<fn(&T) -> &T>,
}

impl<'h, T: ?Sized> Subscription<'h, T> {
    pub(super) fn new(
        heap: &'h Heap,
        ring: Broadcast<'h>,
        when_slow: WhenSlow,
        last: bool,
    ) -> Result<Self, Error> {
        let holder = generation()?;
        let (at, start) = ring.subscribe(heap.context()?, when_slow == WhenSlow::Wait, last)?;
        let (missed, for_message) = Default::default();
        Ok(Self { heap, ring, at, holder, start, missed, for_message, messages: PhantomData })
    }

    #[inline]
    fn require_own(&self) -> Result<(), Error> {
        if generation()? == self.holder { Ok(()) } else { Err(Error::NotOwner) }
    }

    /// How many messages in all were dropped before one that this subscription has received.
    pub fn missed(&self) -> u64 {
        self.missed.load(Relaxed)
    }

    /// Waits until a receive would not. A signal handler ends it with [`Error::Interrupted`].
    pub fn wait(&self, timeout: Option<Duration>) -> Result<(), Error> {
        self.require_own()?;
        self.ring.header.receivers.until(timeout, |_| self.ring.has_message(self.heap.sharing(), self.at))
    }

    /// A descriptor for `poll` and `epoll`. It becomes readable when a message waits, and stays so until
    /// a receive finds none. The first call starts a thread, which ends with the subscription.
    pub fn fd(&self) -> Result<BorrowedFd<'_>, Error> {
        self.require_own()?;
        self.for_message.fd(|| self.has_message())
    }

    fn has_message(&self) -> Readiness<'h> {
        let (ring, at) = (self.ring, self.at);
        // SAFETY: the ring lies in the heap, and the thread ends with the subscription.
        unsafe {
            Readiness::new(self.heap, &ring.header.receivers, move |core| {
                ring.has_message(core.sharing(), at)
            })
        }
    }
}

impl<'h, T: Contents + Fingerprint + ?Sized> Subscription<'h, T> {
    #[inline]
    fn recv_within(&self, timeout: Duration) -> Result<ShmArc<'h, T>, Error> {
        let context = self.require_own().and_then(|()| self.heap.context())?;
        let skipped = |positions: std::ops::Range<u64>| {
            self.missed.fetch_add(positions.end.saturating_sub(positions.start.max(self.start)), Relaxed);
        };
        let held =
            self.ring.header.receivers.persist(timeout, |_| self.ring.receive(context, self.at, skipped));
        // SAFETY: only a `ShmArc<T>` goes into a topic of this type.
        unsafe { ShmArc::assemble(self.heap, context, self.for_message.after(held)?) }
    }

    /// The next message, sleeping while there is none. Signals do not end the wait.
    pub fn recv(&self) -> Result<ShmArc<'h, T>, Error> {
        self.recv_within(FOREVER)
    }

    /// As [`recv`](Self::recv), or [`Error::Empty`] at once.
    pub fn try_recv(&self) -> Result<ShmArc<'h, T>, Error> {
        self.recv_within(Duration::ZERO)
    }

    /// As [`recv`](Self::recv), or [`Error::TimedOut`] after `timeout`.
    pub fn recv_timeout(&self, timeout: Duration) -> Result<ShmArc<'h, T>, Error> {
        self.recv_within(timeout).map_err(timed)
    }

    /// As [`recv`](Self::recv), on any async runtime. Dropping the future loses no message. The first
    /// one that has to wait starts the thread of [`fd`](Self::fd).
    pub async fn recv_async(&self) -> Result<ShmArc<'h, T>, Error> {
        self.for_message.persist(|| self.has_message(), || self.try_recv()).await
    }
}

impl<T: ?Sized> Drop for Subscription<'_, T> {
    fn drop(&mut self) {
        if let Ok(context) = self.require_own().and_then(|()| self.heap.context()) {
            self.ring.unsubscribe(context, self.at);
        }
    }
}

impl<T: ?Sized> fmt::Debug for Subscription<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("missed", &self.missed()).finish_non_exhaustive()
    }
}
