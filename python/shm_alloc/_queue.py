"""A queue with the calls of multiprocessing's."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import AsyncIterator, Iterator
from typing import Any

from . import _aio, _native

__all__ = ["Queue", "ShutDown"]

if sys.version_info >= (3, 13):
    from queue import ShutDown
else:

    class ShutDown(Exception):
        """Raised by a queue after its shutdown. From Python 3.13 on, this is queue.ShutDown."""


class Queue(_native.Queue):
    """A first-in, first-out queue in a heap, from Heap.queue, for any number of threads and processes.

    What was put stays valid if its sender ends or is killed. An array of the heap arrives as the same memory. The
    receiver may write to it if the sender could, so the sender should leave it alone after `put`.
    """

    __slots__ = ()

    def empty(self) -> bool:
        """Whether no object waits, at this moment."""
        return self.qsize() == 0

    def full(self) -> bool:
        """Whether `put` would wait, at this moment."""
        return self.qsize() >= self.maxsize

    async def put_async(self, obj: Any, timeout: float | None = None) -> None:
        """As `put`, for asyncio. If it is cancelled, nothing was sent."""
        await _aio.send(self._has_room, lambda: self.put_nowait(obj), self._room_fd, timeout)

    async def get_async(self, timeout: float | None = None) -> Any:
        """As `get`, for asyncio. Cancelling it loses no object."""
        return await _aio.persist(self.get_nowait, self._message_fd, timeout)

    def __iter__(self) -> Iterator[Any]:
        """Get objects until the queue is shut down and empty."""
        with contextlib.suppress(ShutDown):
            while True:
                yield self.get()

    async def __aiter__(self) -> AsyncIterator[Any]:
        with contextlib.suppress(ShutDown):
            while True:
                yield await self.get_async()

    def join_thread(self) -> None:
        """Do nothing: unlike multiprocessing's, `put` has sent the object by the time that it returns."""

    def cancel_join_thread(self) -> None:
        """Do nothing, as `join_thread`."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Queue, (self._attachment, self.name, self.maxsize)

    def __repr__(self) -> str:
        return f"<shm_alloc.Queue {self.name!r}, {self.qsize()} of {self.maxsize}>"
