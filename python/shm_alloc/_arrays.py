"""NumPy arrays in a heap. Only this module imports NumPy."""

from __future__ import annotations

import functools
import math
import operator
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import _transit
from ._native import Attachment, Buffer
from ._pickling import Copy, Packed, Packer, pack_any, place_in

Order = Literal["C", "F"]


def _layout(shape: Any, dtype: DTypeLike) -> tuple[tuple[int, ...], np.dtype[Any], int]:
    # NumPy settles what the type means, such as the length of "U".
    sample = np.empty(0, dtype)
    if sample.dtype.hasobject:
        raise TypeError(f"an array of {sample.dtype} holds pointers, and so cannot lie in a heap")
    lengths = (*map(operator.index, shape if np.iterable(shape) else [shape]), *sample.shape[1:])
    if any(length < 0 for length in lengths):
        raise ValueError("negative dimensions are not allowed")
    return lengths, sample.dtype, min(math.prod(lengths) * sample.itemsize, 1 << 62)


_known_layout = functools.lru_cache(_layout)


def new(attachment: Attachment, shape: Any, dtype: Any, order: Order, zeroed: bool) -> NDArray[Any]:
    is_plain = type(shape) is tuple and type(dtype) in (str, type) and {*map(type, shape)} == {int}
    lengths, dtype, nbytes = (_known_layout if is_plain else _layout)(shape, dtype)
    return np.ndarray(lengths, dtype, cast(Any, attachment.allocate(nbytes, zeroed)), order=order)


def _order(array: NDArray[Any]) -> Order:
    return "F" if array.flags.fnc else "C"


def copy_of(attachment: Attachment, values: ArrayLike, dtype: DTypeLike | None) -> NDArray[Any]:
    source = np.asarray(values, dtype)
    array = new(attachment, source.shape, source.dtype, _order(source), zeroed=False)
    array[...] = source
    return array


def _has_bytes(array: NDArray[Any]) -> bool:
    return array.nbytes > 0 and not array.dtype.hasobject


def reduce(packer: Packer, array: NDArray[Any]) -> Any:
    if not _has_bytes(array):
        return NotImplemented
    # A name is much quicker to pickle than a dtype.
    dtype = array.dtype.char if array.dtype.isbuiltin == 1 else array.dtype
    if (place := place_in(packer.attachment, array)) is not None:
        packer.arrays.append(array)
        return rebuild, (
            packer.stand_in(place[0]),
            array.shape,
            dtype,
            place[1],
            array.strides,
            array.flags.writeable,
        )
    strides = array.strides if array.flags.fnc else None
    copy = Copy(
        array.nbytes, lambda buffer: np.copyto(rebuild(buffer, array.shape, dtype, 0, strides, True), array)
    )
    return rebuild, (packer.stand_in(copy), array.shape, dtype, 0, strides, True)


# The pickles of arrays that were sent alone, by all that such a pickle says.
_pickles: dict[tuple[Any, ...], bytes] = {}
_MOST_PICKLES = 256


def pack_alone(array: NDArray[Any], attachment: Attachment) -> Packed | None:
    """Return what `pack` would for a common array of this heap, in a fraction of the time."""
    place = place_in(attachment, array) if array.dtype.isbuiltin == 1 and _has_bytes(array) else None
    if place is None:
        return None
    layout = array.shape, array.dtype.char, place[1], array.strides, array.flags.writeable
    if (pickled := _pickles.get(layout)) is None:
        if len(_pickles) >= _MOST_PICKLES:
            _pickles.clear()
        pickled = _pickles[layout] = pack_any(array, attachment, None)[0]
    return pickled, [place[0]], [array]


def rebuild(
    buffer: Buffer, shape: tuple[int, ...], dtype: DTypeLike, offset: int, strides: Any, writeable: bool
) -> NDArray[Any]:
    return np.ndarray(shape, dtype, cast(Any, buffer if writeable else buffer.to_readonly()), offset, strides)


_transit.register(np.ndarray, _has_bytes, np.ndarray.__reduce__)
