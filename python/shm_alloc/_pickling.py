"""Pickling an object so that its arrays and buffers stay apart, as the parts of a message."""

from __future__ import annotations

import io
import pickle
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from . import _numpy
from ._native import Attachment, Buffer, Dict, locate

Packed = tuple[bytes, list[Buffer], list[Any]]


class Copy(NamedTuple):
    """A part that has yet to be brought into the heap."""

    nbytes: int
    fill: Callable[[Buffer], object]


def place_in(attachment: Attachment, exporter: object) -> tuple[Buffer, int] | None:
    """Return the buffer and the offset of an array or view, if it lies in that heap."""
    place = locate(exporter)
    return place if place is not None and place[0].attachment is attachment else None


class Packer(pickle.Pickler):
    """The pickle asks for its parts in the order of `parts`."""

    attachment: Attachment
    parts: list[Buffer | Copy]
    # The arrays whose memory the receiver will share.
    arrays: list[Any]

    def stand_in(self, part: Buffer | Copy) -> pickle.PickleBuffer:
        """Return what loads as the buffer of `part`. It must be the next thing to be pickled."""
        self.parts.append(part)
        return pickle.PickleBuffer(_STAND_IN)

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is memoryview:
            return self._reduce_view(obj)
        if _is_array(obj):
            return _numpy.arrays().reduce(self, obj)
        if obj is self.attachment:
            # A part tells the receiver which heap the message lies in, also after the file is copied or enlarged.
            return _attachment_of, (self.stand_in(Copy(1, lambda _: None)),)
        return NotImplemented

    def _reduce_view(self, view: memoryview) -> tuple[Any, ...]:
        place = place_in(self.attachment, view) if view.c_contiguous else None
        layout = view.nbytes, view.format, view.shape
        # The receiver must not be the one to find that a memoryview cannot have this format.
        _cast(memoryview(bytes(view.itemsize)), view.format, (1,))
        if place is None:
            return _rebuild_view, (self.stand_in(_copy_of(view)), 0, False, *layout)
        return _rebuild_view, (self.stand_in(place[0]), place[1], view.readonly, *layout)


_STAND_IN = bytearray(1)


def _attachment_of(part: Buffer) -> Attachment:
    return part.attachment


def _cast(view: memoryview, format: Any, shape: tuple[int, ...]) -> memoryview:
    return view.cast(format, shape) if view.nbytes else view


def _copy_of(view: memoryview) -> Copy:
    def fill(buffer: Buffer) -> None:
        memoryview(buffer)[: view.nbytes] = (
            view.cast("B") if view.c_contiguous and view.nbytes else view.tobytes()
        )

    return Copy(view.nbytes, fill)


def _rebuild_view(
    buffer: Buffer, offset: int, readonly: bool, nbytes: int, format: str, shape: tuple[int, ...]
) -> memoryview:
    _numpy.notice()
    return _cast(
        memoryview(buffer.to_readonly() if readonly else buffer)[offset : offset + nbytes], format, shape
    )


def _is_array(obj: object) -> bool:
    kind = type(obj)
    return kind.__name__ == "ndarray" and kind is getattr(sys.modules.get("numpy"), "ndarray", None)


def pack(obj: object, attachment: Attachment, cache: Dict | None) -> Packed:
    """Return the pickle, its parts, and the arrays that were not copied. A `cache` makes room for the copies."""
    packed: Packed | None = _numpy.arrays().pack_alone(obj, attachment) if _is_array(obj) else None
    return packed or pack_any(obj, attachment, cache)


def pack_any(obj: object, attachment: Attachment, cache: Dict | None) -> Packed:
    stream = io.BytesIO()
    # The buffers that other classes offer stay in the pickle, since they expect exactly their own length back.
    packer = Packer(stream, 5, buffer_callback=_stays_in_pickle)
    packer.attachment, packer.parts, packer.arrays = attachment, [], []
    packer.dump(obj)
    total = stream.tell() + sum(part.nbytes for part in packer.parts) if packer.parts else 0
    buffers = []
    for part in packer.parts:
        if isinstance(part, Copy):
            buffer = (
                attachment.allocate(part.nbytes) if cache is None else cache._allocate(part.nbytes, total)
            )
            part.fill(buffer)
            buffers.append(buffer)
        else:
            buffers.append(part)
    return stream.getvalue(), buffers, packer.arrays


def _stays_in_pickle(buffer: pickle.PickleBuffer) -> bool:
    return memoryview(buffer).obj is not _STAND_IN
