//! Shared values as the messages of a queue of bytes. A receiver that wants a block gets a copy.

use std::mem::ManuallyDrop;
use std::time::Duration;

use super::Queue;
use super::channel::Delivery;
use crate::core::sharing::Change;
use crate::core::{Held, Link};
use crate::services::wait::FOREVER;
use crate::{Error, Offset, ShmArc, ShmBox};

/// A message as it was sent.
#[derive(Debug)]
pub enum Message<'h> {
    /// A box or a block.
    Boxed(ShmBox<'h, [u8]>),
    /// One from [`send_shared`].
    Shared(ShmArc<'h, [u8]>),
}

/// Sends a shared value, on which the queue takes a hold of its own. [`recv_any`] gets that value, and every
/// other way to receive gets a copy of its bytes. The `timeout` is as for [`Queue::send_block`].
pub fn send_shared<'h>(
    queue: &Queue<'h>,
    value: &ShmArc<'h, [u8]>,
    timeout: Option<Duration>,
) -> Result<(), Error> {
    let heap = queue.channel.heap;
    let (link, context) = (ShmArc::link(value, heap)?, heap.context()?);
    let give = |change: Change<'_>, encoding| context.give(link, change, encoding);
    queue.for_room.after(queue.channel.send_value(link, timeout.unwrap_or(FOREVER), give))
}

/// The oldest message, with no copy. The `timeout` is as for [`Queue::send_block`].
pub fn recv_any<'h>(queue: &Queue<'h>, timeout: Option<Duration>) -> Result<Message<'h>, Error> {
    queue.receive_any(timeout.unwrap_or(FOREVER))
}

impl<'h, T: ?Sized> Queue<'h, T> {
    /// The bytes of the messages are read only if the queue is one of bytes.
    pub(super) fn receive_any(&self, timeout: Duration) -> Result<Message<'h>, Error> {
        let heap = self.channel.heap;
        let (context, maker) = (heap.context()?, ShmBox::<[u8]>::maker(heap)?);
        let take = |link, change: Change<'_>| context.take(link, change, || Ok(()));
        // SAFETY: only bytes are sent as a shared value. A block has `len` bytes, and is delivered once.
        unsafe {
            match self.for_message.after(self.channel.receive(timeout, true, take))? {
                Delivery::Value((held, ())) => ShmArc::assemble(heap, context, held).map(Message::Shared),
                Delivery::Block(offset, len) => {
                    ShmBox::assemble(heap, offset, len, maker).map(Message::Boxed).ok_or(Error::Damaged)
                }
            }
        }
    }

    #[inline]
    pub(super) fn receive_block(&self, timeout: Duration, own: bool) -> Result<(Offset, usize), Error> {
        let take = |link, change: Change<'_>| self.take_copy(link, change);
        Ok(match self.for_message.after(self.channel.receive(timeout, own, take))? {
            Delivery::Block(offset, len) | Delivery::Value((offset, len)) => (offset, len),
        })
    }

    /// It copies first, so that a full heap leaves the message in the queue.
    #[cold]
    fn take_copy(&self, link: Link, change: Change<'_>) -> Result<Option<(Offset, usize)>, Error> {
        let heap = self.channel.heap;
        let context = heap.context()?;
        let copy = || {
            // SAFETY: only bytes are sent as a shared value, and `take` protects it meanwhile.
            let value = unsafe { ShmArc::<[u8]>::assemble(heap, context, Held::borrowed(link)) }?;
            ShmBox::from_slice(heap, &ManuallyDrop::new(value))
        };
        Ok(context.take(link, change, copy)?.map(|(held, copy)| {
            context.let_go(held);
            let copy = ManuallyDrop::new(copy);
            (ShmBox::offset(&copy).offset(), copy.len())
        }))
    }
}
