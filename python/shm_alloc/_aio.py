"""Waiting in an event loop. A wait takes nothing, so cancelling it loses nothing."""

from __future__ import annotations

import os
import queue
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# A wait looks this often for what makes no descriptor readable, such as a `close` in another task.
_GLANCE = 0.5


async def _until_readable(fd: int, seconds: float) -> None:
    # It takes longer to import than all the rest.
    import asyncio

    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    # A loop has one reader for each number, and several tasks may be waiting.
    own = os.dup(fd)
    timer = loop.call_later(seconds, ready.set)
    try:
        loop.add_reader(own, ready.set)
        await ready.wait()
    finally:
        timer.cancel()
        loop.remove_reader(own)
        os.close(own)


async def persist(attempt: Callable[[], T], fd: Callable[[], int], timeout: float | None) -> T:
    """Repeat `attempt` while it raises queue.Empty or queue.Full, each time that `fd` is readable."""
    start = time.monotonic()
    while True:
        try:
            return attempt()
        except (queue.Empty, queue.Full):
            left = _GLANCE if timeout is None else start + timeout - time.monotonic()
            if not left > 0:
                raise
        await _until_readable(fd(), min(left, _GLANCE))


async def send(
    has_room: Callable[[], bool], attempt: Callable[[], None], fd: Callable[[], int], timeout: float | None
) -> None:
    """As `persist`. It spares `attempt`, which copies its object, while there is no room."""

    def if_room() -> None:
        if not has_room():
            raise queue.Full
        attempt()

    await persist(if_room, fd, timeout)
