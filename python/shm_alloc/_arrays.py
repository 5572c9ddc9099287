"""NumPy arrays in a heap. Only this module imports NumPy."""

from __future__ import annotations

import math
import operator
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import _transit
from ._native import Attachment, Buffer
from ._pickling import Copy, Packer

Order = Literal["C", "F"]


def new(attachment: Attachment, shape: Any, dtype: DTypeLike, order: Order, zeroed: bool) -> NDArray[Any]:
    # NumPy settles what the type means, such as the length of "U".
    sample = np.empty(0, dtype)
    if sample.dtype.hasobject:
        raise TypeError(f"an array of {sample.dtype} holds pointers, and so cannot lie in a heap")
    lengths = (*map(operator.index, shape if np.iterable(shape) else [shape]), *sample.shape[1:])
    if any(length < 0 for length in lengths):
        raise ValueError("negative dimensions are not allowed")
    buffer = attachment.allocate(min(math.prod(lengths) * sample.itemsize, 1 << 62), zeroed)
    return np.ndarray(lengths, sample.dtype, cast(Any, buffer), order=order)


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
    if (place := packer.place_of(array)) is not None:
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


def rebuild(
    buffer: Buffer, shape: tuple[int, ...], dtype: DTypeLike, offset: int, strides: Any, writeable: bool
) -> NDArray[Any]:
    return np.ndarray(shape, dtype, cast(Any, buffer if writeable else buffer.to_readonly()), offset, strides)


_transit.register(np.ndarray, _has_bytes, np.ndarray.__reduce__)
