//! Publishing shared values to any number of subscribers, found by name.

mod broadcast;
mod subscription;

use std::fmt;
use std::marker::PhantomData;
use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::core::MAX_CAPACITY;
use crate::services::typed::{describe, kind_of};
use crate::services::wait::{Effort, FOREVER, Readiness, Watch, timed};
use crate::{Contents, Error, Fingerprint, Heap, Offset, ShmArc};
pub(crate) use broadcast::Broadcast;
use broadcast::Header;
pub use subscription::{Subscription, WhenSlow};

/// Where a queue has its capacity, which is smaller.
const MAGIC: u64 = u64::from_le_bytes(*b"shmtopic");

/// Sends each message to every subscriber, with no copy. Any number of threads and processes publish
/// and subscribe, and all subscribers see the messages in one order.
///
/// A party that is stopped or killed in a call wedges nothing and leaks nothing. The topic holds its
/// newest message, and up to `capacity` in all. It lets go of one of 4 KiB or more as soon as every
/// subscriber has passed it. C programs share a `Topic<[u8]>`.
///
/// ```
/// use shm_alloc::{ShmArc, Topic, WhenSlow};
/// let heap = shm_alloc::Options::new().anonymous()?;
/// let news = Topic::<str>::find_or_create(&heap, "news", 16)?;
/// let early = news.subscribe(WhenSlow::Wait)?;
/// for headline in ["first", "second"] {
///     news.publish(&ShmArc::from_str(&heap, headline)?)?;
/// }
/// let late = news.subscribe_from_last(WhenSlow::DropOldest)?;
/// assert_eq!((&*early.recv()?, &*late.recv()?), ("first", "second"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Topic<'h, T: ?Sized = [u8]> {
    heap: &'h Heap,
    ring: Broadcast<'h>,
    for_room: Watch,
    messages: PhantomData<fn(&T) -> &T>,
}

impl<'h> Broadcast<'h> {
    /// The topic of this kind in the block at `offset`. It only reads.
    ///
    /// # Safety
    /// If a live block starts at `offset`, it is not freed while the result is used.
    pub unsafe fn at(heap: &'h Heap, offset: Offset, kind: u64) -> Result<Self, Error> {
        let room = heap.usable_size(offset)?.checked_sub(size_of::<Header>()).ok_or(Error::WrongType)?;
        let start = heap.pointer(offset).cast::<Header>();
        // SAFETY: the block is aligned and long enough, and a header is atomics.
        let header = unsafe { &*start };
        // Relaxed: written before the topic got its name.
        let [found, magic, capacity] =
            [&header.kind, &header.magic, &header.capacity].map(|word| word.load(Relaxed));
        if (found, magic) != (kind, MAGIC) {
            return Err(Error::WrongType);
        }
        if !(1..=room as u64 / 8).contains(&capacity) {
            return Err(Error::Damaged);
        }
        // SAFETY: the block has room for these atomics too.
        let cells = unsafe { std::slice::from_raw_parts(start.add(1).cast(), capacity as usize) };
        Ok(Self { header, cells })
    }
}

impl<'h, T: Contents + Fingerprint + ?Sized> Topic<'h, T> {
    const KIND: u64 = kind_of(describe("<topic>", &[T::FINGERPRINT]));

    /// The topic called `name`. If there is none, it is made so that a subscriber can be `capacity`
    /// messages behind. An existing one keeps its capacity. Any other root is [`Error::WrongType`].
    pub fn find_or_create(heap: &'h Heap, name: impl AsRef<[u8]>, capacity: usize) -> Result<Self, Error> {
        let size = match capacity as u64 {
            0 => return Err(Error::BadCapacity),
            1..MAX_CAPACITY => size_of::<Header>() + 8 * capacity,
            _ => return Err(Error::TooLarge),
        };
        let offset = heap.find_or_create_root(name.as_ref(), Self::KIND, size, |start| {
            // SAFETY: the block is new, aligned, and longer than a header, which starts with these words.
            unsafe { start.cast::<[u64; 3]>().write([Self::KIND, MAGIC, capacity as u64]) }
        })?;
        // SAFETY: only unsafe code frees a root.
        unsafe { Self::from_offset(heap, offset) }
    }

    /// The topic called `name`, or [`Error::NoSuchRoot`].
    pub fn find(heap: &'h Heap, name: impl AsRef<[u8]>) -> Result<Self, Error> {
        // SAFETY: only unsafe code frees a root.
        unsafe { Self::from_offset(heap, heap.find_root(name.as_ref(), Self::KIND)?) }
    }

    /// The topic whose [`offset`](Self::offset) this is. It need not have a name any more.
    ///
    /// # Safety
    /// If a live block starts at `offset`, it is a topic, and is not freed while the handle or one of its
    /// subscriptions exists.
    #[inline]
    pub unsafe fn from_offset(heap: &'h Heap, offset: Offset) -> Result<Self, Error> {
        heap.require_writable()?;
        // SAFETY: by this function's contract.
        let ring = unsafe { Broadcast::at(heap, offset, Self::KIND) }?;
        Ok(Self { heap, ring, for_room: Watch::default(), messages: PhantomData })
    }

    /// Removes the name, lets go of the messages and frees the topic.
    ///
    /// # Safety
    /// No process uses the topic, or drops a subscription to it, during or after this call.
    pub unsafe fn destroy(heap: &'h Heap, name: impl AsRef<[u8]>) -> Result<(), Error> {
        let topic = Self::find(heap, &name)?;
        topic.ring.dismantle(heap.context()?)?;
        // SAFETY: by this function's contract.
        unsafe { heap.destroy_root(name.as_ref(), topic.offset()) }
    }

    #[inline]
    fn publish_within(&self, message: &ShmArc<'h, T>, timeout: Duration) -> Result<(), Error> {
        let (link, context) = (ShmArc::link(message, self.heap)?, self.heap.context()?);
        let publish = |effort| self.ring.publish(context, link, effort);
        self.for_room.after(self.ring.header.publishers.persist(timeout, publish))
    }

    /// Sends `message` to all who are subscribed. It sleeps while one that chose [`WhenSlow::Wait`] is
    /// `capacity` messages behind, and goes on within 100 ms if that one dies.
    pub fn publish(&self, message: &ShmArc<'h, T>) -> Result<(), Error> {
        self.publish_within(message, FOREVER)
    }

    /// As [`publish`](Self::publish), or [`Error::Full`] at once.
    pub fn try_publish(&self, message: &ShmArc<'h, T>) -> Result<(), Error> {
        self.publish_within(message, Duration::ZERO)
    }

    /// As [`publish`](Self::publish), or [`Error::TimedOut`] after `timeout`.
    pub fn publish_timeout(&self, message: &ShmArc<'h, T>, timeout: Duration) -> Result<(), Error> {
        self.publish_within(message, timeout).map_err(timed)
    }

    /// As [`publish`](Self::publish), on any async runtime. If the future is dropped, nothing was published.
    pub async fn publish_async(&self, message: &ShmArc<'h, T>) -> Result<(), Error> {
        self.for_room.persist(|| self.has_room(), || self.try_publish(message)).await
    }

    /// Subscribes to the messages that are published from now on.
    pub fn subscribe(&self, when_slow: WhenSlow) -> Result<Subscription<'h, T>, Error> {
        Subscription::new(self.heap, self.ring, when_slow, false)
    }

    /// As [`subscribe`](Self::subscribe), starting with the last message that was published, if any.
    pub fn subscribe_from_last(&self, when_slow: WhenSlow) -> Result<Subscription<'h, T>, Error> {
        Subscription::new(self.heap, self.ring, when_slow, true)
    }
}

impl<'h, T: ?Sized> Topic<'h, T> {
    /// A descriptor that becomes readable when publishing would not wait, as [`Queue::room_fd`](crate::Queue::room_fd).
    pub fn room_fd(&self) -> Result<BorrowedFd<'_>, Error> {
        self.for_room.fd(|| self.has_room())
    }

    fn has_room(&self) -> Readiness<'h> {
        let ring = self.ring;
        // SAFETY: the ring lies in the heap, and the thread ends with the handle.
        unsafe {
            Readiness::new(self.heap, &ring.header.publishers, move |core| {
                ring.vacancy(core, Effort::Thorough).is_ok()
            })
        }
    }

    /// Waits until publishing would not. A signal handler ends it with [`Error::Interrupted`].
    pub fn wait_for_room(&self, timeout: Option<Duration>) -> Result<(), Error> {
        let has_room = |effort| self.ring.vacancy(self.heap.core(), effort).is_ok();
        self.for_room.after(self.ring.header.publishers.until(timeout, has_room))
    }

    /// How many subscriptions living processes have.
    pub fn subscribers(&self) -> usize {
        let core = self.heap.core();
        self.ring
            .readers(core.sharing())
            .filter(|reader| !core.processes().has_ended(core.platform(), reader.life))
            .count()
    }

    /// How many messages a subscriber can be behind.
    pub fn capacity(&self) -> usize {
        self.ring.cells.len()
    }

    /// The topic's own block.
    pub fn offset(&self) -> Offset {
        self.heap.offset_of(self.ring.header)
    }
}

impl<T: ?Sized> fmt::Debug for Topic<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Topic")
            .field("offset", &self.offset())
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}
