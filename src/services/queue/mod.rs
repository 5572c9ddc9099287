//! A bounded queue of blocks with any number of senders and receivers, found by name.

mod channel;
mod ring;
mod values;
mod waiting;

use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

use crate::services::typed::{Contents, describe, kind_of};
use crate::services::wait::{FOREVER, Watch, timed};
use crate::{Error, Fingerprint, Heap, Offset, ShmBox};
use channel::Channel;
pub(crate) use channel::{Site as QueueSite, place_of};
pub use values::{Message, recv_any, send_shared};

/// A bounded first-in, first-out queue of [`ShmBox`]es, for any number of threads and processes.
/// Only the box travels: its contents are not copied.
///
/// A party that is stopped or killed in a call wedges nothing, loses at most its own message, which
/// is then freed, and causes no second delivery. A queued message outlives its sender. Dropping the handle leaves the
/// queue as it is. C programs share a `Queue<[u8]>`.
///
/// ```
/// use shm_alloc::{Error, Queue, ShmBox};
/// let heap = shm_alloc::Options::new().anonymous()?;
/// let sender = Queue::<str>::find_or_create(&heap, "jobs", 100)?;
/// sender.push(ShmBox::from_str(&heap, "build")?)?;
/// sender.close();
///
/// let receiver = Queue::<str>::find(&heap, "jobs")?;
/// assert_eq!(&*receiver.recv()?, "build");
/// assert_eq!(receiver.recv().unwrap_err(), Error::Closed);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Queue<'h, T: ?Sized = [u8]> {
    channel: Channel<'h>,
    for_message: Watch,
    for_room: Watch,
    messages: PhantomData<fn(&T) -> &T>,
}

// A panic cannot leave a queue half changed, any more than a kill can.
impl<T: ?Sized> std::panic::UnwindSafe for Queue<'_, T> {}

/// A message that was not sent, and why. `?` turns it into an [`Error`], which frees the message.
#[non_exhaustive]
pub struct SendError<M> {
    /// The cause.
    pub error: Error,
    /// The message, which is still the sender's.
    pub message: M,
}

impl<'h, T: Contents + Fingerprint + ?Sized> Queue<'h, T> {
    const KIND: u64 = kind_of(describe("<queue>", &[T::FINGERPRINT]));

    /// The queue called `name`, made with room for `capacity` messages if there is none. An
    /// existing one keeps its capacity. Any other root of that name is [`Error::WrongType`].
    pub fn find_or_create(heap: &'h Heap, name: impl AsRef<[u8]>, capacity: usize) -> Result<Self, Error> {
        Channel::find_or_create(heap, name.as_ref(), Self::KIND, capacity as u64).map(Self::new)
    }

    #[inline]
    fn new(channel: Channel<'h>) -> Self {
        Self { channel, for_message: Watch::default(), for_room: Watch::default(), messages: PhantomData }
    }

    /// The queue called `name`, or [`Error::NoSuchRoot`].
    pub fn find(heap: &'h Heap, name: impl AsRef<[u8]>) -> Result<Self, Error> {
        // SAFETY: a root of this kind is a queue, and only unsafe code frees one.
        unsafe { Self::from_offset(heap, heap.find_root(name.as_ref(), Self::KIND)?) }
    }

    /// The queue whose [`offset`](Self::offset) this is. It need not have a name any more.
    ///
    /// # Safety
    /// If a live block starts at `offset`, it is a queue and is not freed while the handle is used.
    pub unsafe fn from_offset(heap: &'h Heap, offset: Offset) -> Result<Self, Error> {
        // SAFETY: by this function's contract.
        unsafe { Channel::at(heap, offset, Self::KIND) }.map(Self::new)
    }

    /// Removes the name, and frees the queue and the messages in it.
    ///
    /// # Safety
    /// No process uses the queue during or after this call.
    pub unsafe fn destroy(heap: &'h Heap, name: impl AsRef<[u8]>) -> Result<(), Error> {
        let queue = Self::find(heap, &name)?;
        // The name goes last, so that a kill leaves no message out of reach.
        while queue.receive_any(Duration::ZERO).is_ok() {}
        // SAFETY: by this function's contract.
        unsafe { heap.destroy_root(name.as_ref(), queue.offset()) }
    }

    fn send_within(&self, message: ShmBox<'h, T>, timeout: Duration) -> Result<(), SendError<ShmBox<'h, T>>> {
        let sent = ShmBox::claim(&message, self.channel.heap).and_then(|offset| {
            // SAFETY: the box is this process's, lies in this heap, and is forgotten once sent.
            unsafe { self.channel.send(offset, size_of_val::<T>(&message), timeout) }
        });
        match self.for_room.after(sent) {
            Ok(()) => {
                std::mem::forget(message);
                Ok(())
            }
            Err(error) => Err(SendError { error, message }),
        }
    }

    /// Sends a box, sleeping while the queue is full. It fails with [`Error::Closed`], with
    /// [`Error::Foreign`] for a box of another [`Heap`] handle, and with [`Error::NotOwner`] for a
    /// box that was inherited through `fork`.
    pub fn send(&self, message: ShmBox<'h, T>) -> Result<(), SendError<ShmBox<'h, T>>> {
        self.send_within(message, FOREVER)
    }

    /// As [`send`](Self::send), but a message that is refused is freed. So the error borrows nothing,
    /// and `?` can turn it into a `Box<dyn Error>`.
    pub fn push(&self, message: ShmBox<'h, T>) -> Result<(), Error> {
        Ok(self.send(message)?)
    }

    /// As [`send`](Self::send), or [`Error::Full`] at once.
    pub fn try_send(&self, message: ShmBox<'h, T>) -> Result<(), SendError<ShmBox<'h, T>>> {
        self.send_within(message, Duration::ZERO)
    }

    /// As [`send`](Self::send), or [`Error::TimedOut`] after `timeout`.
    pub fn send_timeout(
        &self,
        message: ShmBox<'h, T>,
        timeout: Duration,
    ) -> Result<(), SendError<ShmBox<'h, T>>> {
        self.send_within(message, timeout)
            .map_err(|failure| SendError { error: timed(failure.error), ..failure })
    }

    fn recv_within(&self, timeout: Duration) -> Result<ShmBox<'h, T>, Error> {
        let maker = ShmBox::<T>::maker(self.channel.heap)?;
        let (offset, len) = self.receive_block(timeout, true)?;
        // SAFETY: the block was sent as a `T` of `len` bytes, and is delivered once.
        unsafe { ShmBox::assemble(self.channel.heap, offset, len, maker) }.ok_or(Error::Damaged)
    }

    /// The oldest message, sleeping while there is none. [`Error::Closed`] comes only after the
    /// last message.
    pub fn recv(&self) -> Result<ShmBox<'h, T>, Error> {
        self.recv_within(FOREVER)
    }

    /// As [`recv`](Self::recv), or [`Error::Empty`] at once.
    pub fn try_recv(&self) -> Result<ShmBox<'h, T>, Error> {
        self.recv_within(Duration::ZERO)
    }

    /// As [`recv`](Self::recv), or [`Error::TimedOut`] after `timeout`.
    pub fn recv_timeout(&self, timeout: Duration) -> Result<ShmBox<'h, T>, Error> {
        self.recv_within(timeout).map_err(timed)
    }
}

impl<T: ?Sized> Queue<'_, T> {
    /// Refuses all further messages and wakes everyone, for good. Those accepted can still be received.
    pub fn close(&self) {
        self.channel.close();
    }

    /// Whether anyone has closed the queue.
    pub fn is_closed(&self) -> bool {
        self.channel.ring().is_closed()
    }

    /// The messages that wait: exactly if the queue is quiet, approximately if it is busy.
    pub fn len(&self) -> usize {
        self.channel.ring().len() as usize
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The most messages that can wait.
    pub fn capacity(&self) -> usize {
        self.channel.site.capacity as usize
    }

    /// The queue's own block.
    pub fn offset(&self) -> Offset {
        self.channel.offset
    }
}

impl Queue<'_, [u8]> {
    /// Sends the first `len` bytes of a block, plain or owned by this process. It waits without
    /// limit for `None`, and is [`try_send`](Self::try_send) for a zero `timeout`.
    ///
    /// # Safety
    /// The caller may free the block, has written those bytes, and does not use it after a success.
    pub unsafe fn send_block(
        &self,
        block: Offset,
        len: usize,
        timeout: Option<Duration>,
    ) -> Result<(), Error> {
        if len > self.channel.heap.usable_size(block)? {
            return Err(Error::BadLength);
        }
        // SAFETY: by this function's contract and the test above.
        self.for_room.after(unsafe { self.channel.send(block, len, timeout.unwrap_or(FOREVER)) })
    }

    /// Receives a block and its length, for the caller to free. This process owns it if its sender
    /// did. The `timeout` is as for [`send_block`](Self::send_block).
    pub fn recv_block(&self, timeout: Option<Duration>) -> Result<(Offset, usize), Error> {
        self.receive_block(timeout.unwrap_or(FOREVER), false)
    }
}

impl<T: ?Sized> fmt::Debug for Queue<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue")
            .field("offset", &self.offset())
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}

impl<M> fmt::Debug for SendError<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SendError").field("error", &self.error).finish_non_exhaustive()
    }
}

impl<M> fmt::Display for SendError<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<M> std::error::Error for SendError<M> {}

impl<M> From<SendError<M>> for Error {
    fn from(failure: SendError<M>) -> Self {
        failure.error
    }
}
