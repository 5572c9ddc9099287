"""The heap, from which everything else is made."""

from __future__ import annotations

import operator
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, SupportsIndex, cast

from . import _attachments, _native, _numpy, _transit
from ._dict import Dict
from ._queue import Queue
from ._topic import Topic

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, DTypeLike, NDArray

Shape = SupportsIndex | Sequence[SupportsIndex]

# A queue with no maxsize has room for this many objects, at 8 bytes each, but takes at most 1/32 of its heap.
_ROOMY = 65_000


@dataclass(frozen=True, slots=True)
class Stats:
    """A summary of a heap, in bytes but for live_blocks. It is exact if the heap is quiet."""

    capacity: int
    live_blocks: int
    live_bytes: int
    free_bytes: int
    lost_bytes: int
    resident_bytes: int


def _bytes(size: SupportsIndex | str) -> int:
    count = _native.parse_size(size) if isinstance(size, str) else operator.index(size)
    if count < 0:
        raise ValueError(f"a size cannot be negative, as {count} is")
    # No heap is this large, so the call that follows refuses it in its own words.
    return min(count, 1 << 62)


class Heap:
    """Memory that any number of processes use at once.

    With no `path` it is anonymous: it has no file, and ends with the last process that has it. Otherwise it lies in
    that file, which stays until `unlink`, and which C and Rust programs can open too. `create` is True to insist on
    a new file and False to insist on an existing one.

    `size`, such as "2G", and the permissions `mode` apply to a new heap. The default is 1 GiB, of which only what
    is used takes memory.
    """

    def __init__(
        self,
        path: str | bytes | os.PathLike[str] | None = None,
        size: SupportsIndex | str | None = None,
        *,
        create: bool | None = None,
        mode: int | None = None,
    ) -> None:
        _transit.forget_claimed()
        name = None if path is None else os.fsdecode(path)
        capacity = None if size is None else _bytes(size)
        opened = _native.Attachment(name, name and os.path.abspath(name), capacity, create, mode)
        self._attachment: _native.Attachment | None = _attachments.unique(opened)
        self._path = opened.path
        _transit.free_abandoned(self._open)

    @property
    def _open(self) -> _native.Attachment:
        if (attachment := self._attachment) is None:
            raise ValueError("the heap is closed")
        return attachment

    @property
    def path(self) -> Path | None:
        """The heap's file, or None if it is anonymous."""
        return self._path

    def empty(self, shape: Shape, dtype: DTypeLike = float, order: Literal["C", "F"] = "C") -> NDArray[Any]:
        """Return a NumPy array in the heap, with unspecified contents."""
        return cast("NDArray[Any]", _numpy.arrays().new(self._open, shape, dtype, order, zeroed=False))

    def zeros(self, shape: Shape, dtype: DTypeLike = float, order: Literal["C", "F"] = "C") -> NDArray[Any]:
        """Return a NumPy array of zeros in the heap."""
        return cast("NDArray[Any]", _numpy.arrays().new(self._open, shape, dtype, order, zeroed=True))

    def array(self, values: ArrayLike, dtype: DTypeLike | None = None) -> NDArray[Any]:
        """Return a copy of `values` as a NumPy array in the heap. One in Fortran order stays so."""
        return cast("NDArray[Any]", _numpy.arrays().copy_of(self._open, values, dtype))

    def buffer(self, size: SupportsIndex | str) -> memoryview:
        """Return `size` zero bytes in the heap. They travel as arrays do, and need no NumPy."""
        count = _bytes(size)
        _numpy.notice()
        return memoryview(self._open.allocate(count, zeroed=True))[:count]

    def queue(self, name: str, maxsize: int = 0) -> Queue:
        """Return the queue called `name`, which is made if there is none. An existing one keeps its maxsize.

        A `maxsize` of 0 or less stands for 65,000, or for less in a heap under 16 MiB or with
        a small SHM_MAX_ALLOC.
        """
        attachment = self._open
        # A queue has a power of two of cells, a few of them spare, and a header.
        roomy = min(_ROOMY, max(1, min(attachment.capacity // 256, attachment.max_alloc // 16) - 64))
        return Queue(attachment, name, maxsize if maxsize > 0 else roomy)

    def topic(self, name: str, maxsize: int = 16) -> Topic:
        """Return the topic called `name`, which is made if there is none. An existing one keeps its maxsize.

        A subscriber can be `maxsize` objects behind.
        """
        if maxsize < 1:
            raise ValueError("the maxsize of a topic is at least 1")
        return Topic(self._open, name, maxsize)

    def dict(self, name: str, max_bytes: SupportsIndex | str | None = None) -> Dict:
        """Return the dict called `name`, which is made if there is none. An existing one keeps its max_bytes.

        With `max_bytes`, such as "256M", it is a cache, which evicts to stay within that and when the heap is full.
        """
        return Dict(self._open, name, None if max_bytes is None else _bytes(max_bytes) or None)

    def stats(self) -> Stats:
        """Count what the heap holds. What dead processes held counts until `recover`."""
        return Stats(*self._open.stats())

    def recover(self) -> bool:
        """Free now what dead processes held, and return whether that is all. A full heap does so by itself."""
        _transit.free_abandoned(self._open)
        return self._open.recover()

    def trim(self) -> int:
        """Return free pages to the system, and say how many bytes that was."""
        return self._open.trim()

    def check(self) -> None:
        """Verify the heap's own tables, and raise OSError at the first fault."""
        self._open.check()

    def close(self) -> None:
        """End this object's use of the heap. All that was made from it stays valid, and keeps the heap open."""
        self._attachment = None
        _attachments.forget_recent()
        _transit.forget_claimed()

    def unlink(self) -> None:
        """Remove the heap's file, if it has one. Those who have it open go on using it."""
        if self._path is not None:
            _native.remove(self._path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> tuple[_native.Attachment, Path | None]:
        return self._open, self._path

    def __setstate__(self, state: tuple[_native.Attachment, Path | None]) -> None:
        self._attachment, self._path = state

    def __repr__(self) -> str:
        state = "closed" if self._attachment is None else f"of {self._attachment.capacity} bytes"
        return f"<shm_alloc.Heap {self._path or '(anonymous)'}, {state}>"
