"""Sending each object to every subscriber."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator
from typing import Any, Literal, Self

from . import _aio, _native


class Topic(_native.Topic):
    """A topic in a heap, from Heap.topic. Any number of processes publish, and all subscribers see one order."""

    __slots__ = ()

    def subscribe(
        self, when_slow: Literal["drop_oldest", "wait"] = "drop_oldest", *, from_last: bool = False
    ) -> Subscription:
        """Receive what is published from now on or, with `from_last`, from the last object on.

        A subscriber that is `maxsize` objects behind loses its oldest, or with "wait" holds the publishers up.
        """
        if when_slow not in ("drop_oldest", "wait"):
            raise ValueError(f'when_slow is "drop_oldest" or "wait", not {when_slow!r}')
        return Subscription(self, when_slow == "wait", from_last)

    async def publish_async(self, obj: Any, timeout: float | None = None) -> None:
        """As `publish`, for asyncio. If it is cancelled, nothing was published."""
        await _aio.send(self._has_room, lambda: self.publish(obj, False), self._room_fd, timeout)

    def __reduce__(self) -> tuple[Any, ...]:
        return Topic, (self._attachment, self.name, self.maxsize)

    def __repr__(self) -> str:
        return f"<shm_alloc.Topic {self.name!r}>"


class Subscription(_native.Subscription):
    """One subscriber's place in a topic. It belongs to the process that subscribed, and ends with that."""

    __slots__ = ()

    async def get_async(self, timeout: float | None = None) -> Any:
        """As `get`, for asyncio. Cancelling it loses no object."""
        return await _aio.persist(self.get_nowait, self._message_fd, timeout)

    def __iter__(self) -> Iterator[Any]:
        while True:
            yield self.get()

    async def __aiter__(self) -> AsyncIterator[Any]:
        while True:
            yield await self.get_async()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a subscription stays in its process: pass the topic, and subscribe there")
