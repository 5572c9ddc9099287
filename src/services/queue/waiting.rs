//! Waiting for a queue in an event loop, or where a signal must end the wait.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use super::Queue;
use crate::services::wait::Readiness;
use crate::{Contents, Error, Fingerprint, ShmBox};

impl<'h, T: ?Sized> Queue<'h, T> {
    /// Waits until a receive would not: there is a message, or the queue is closed. It takes nothing,
    /// so another receiver may be first. A signal handler ends it with [`Error::Interrupted`].
    pub fn wait(&self, timeout: Option<Duration>) -> Result<(), Error> {
        self.channel.receivers().until(timeout, |_| self.channel.ring().first() != Err(Error::Empty))
    }

    /// As [`wait`](Self::wait), until a send would not wait.
    pub fn wait_for_room(&self, timeout: Option<Duration>) -> Result<(), Error> {
        let has_room = |_| self.channel.ring().vacancy() != Err(Error::Full);
        self.for_room.after(self.channel.senders().until(timeout, has_room))
    }

    /// A descriptor for `poll` and `epoll`. It becomes readable when a receive would not wait, and
    /// stays so until a receive through this handle finds the queue empty.
    ///
    /// The first call starts a thread, which ends with the handle. A forked child must ask again.
    pub fn fd(&self) -> Result<BorrowedFd<'_>, Error> {
        self.for_message.fd(|| self.has_message())
    }

    /// As [`fd`](Self::fd), for room: it stays readable until a send or a wait through this handle
    /// finds the queue full.
    pub fn room_fd(&self) -> Result<BorrowedFd<'_>, Error> {
        self.for_room.fd(|| self.has_room())
    }

    /// As [`wait_for_room`](Self::wait_for_room), on any async runtime. Follow it with
    /// [`try_send`](Self::try_send), so that cancelling loses no message.
    pub async fn room(&self) -> Result<(), Error> {
        self.for_room.persist(|| self.has_room(), || self.channel.ring().vacancy().map(drop)).await
    }

    fn has_room(&self) -> Readiness<'h> {
        let (channel, site) = (&self.channel, self.channel.site);
        // SAFETY: the waiters and the ring lie in the queue's block, which outlives the handle's thread.
        unsafe {
            Readiness::new(channel.heap, channel.senders(), move |core| {
                site.ring(core.sharing()).vacancy() != Err(Error::Full)
            })
        }
    }

    fn has_message(&self) -> Readiness<'h> {
        let (channel, site) = (&self.channel, self.channel.site);
        // SAFETY: as in `has_room`.
        unsafe {
            Readiness::new(channel.heap, channel.receivers(), move |core| {
                site.ring(core.sharing()).first() != Err(Error::Empty)
            })
        }
    }
}

impl<'h, T: Contents + Fingerprint + ?Sized> Queue<'h, T> {
    /// As [`recv`](Self::recv), on any async runtime. Dropping the future loses no message. The first
    /// one that has to wait starts the thread of [`fd`](Self::fd).
    pub async fn recv_async(&self) -> Result<ShmBox<'h, T>, Error> {
        self.for_message.persist(|| self.has_message(), || self.try_recv()).await
    }
}
