"""The bytes that stand for a key. Equal keys have the same bytes in every process, which pickles do not.

bytes stand for themselves, as in C and Rust. Any other key is MARK and then a quote and a str in UTF-8, or else JSON.
Decoding an object calls its class, so that JSON includes a secret of the heap, which no key from outside has.
"""

from __future__ import annotations

import copy
import copyreg
import datetime
import decimal
import fractions
import json
import math
import numbers
import os
import pathlib
import pkgutil
import types
from collections.abc import Callable
from typing import Any

from ._attachments import private_dict
from ._native import Attachment

MARK = b"\xffpy:"

_dumps = json.JSONEncoder(separators=(",", ":")).encode


def encode(key: object, attachment: Attachment) -> bytes:
    hash(key)
    if isinstance(key, memoryview):
        key = key.tobytes()
    if isinstance(key, bytes) and decode(key, attachment) is key:
        return bytes(key)
    return _encode(key, attachment)


def _encode(key: object, attachment: Attachment) -> bytes:
    objects: list[object] = []
    tree = _tree(key, objects)
    if isinstance(tree, str):
        return MARK + b"'" + tree.encode("utf-8", "surrogatepass")
    if objects:
        if _from_tree(tree, _ALL) != key:
            raise TypeError(
                f"{key!r} cannot be a key: a copy of it in another process would not be equal to it"
            )
        tree = {_secret(attachment): tree}
    return MARK + _dumps(tree).encode()


def decode(encoded: bytes, attachment: Attachment) -> Any:
    """Return the key, which is `encoded` itself unless `encode` has made that of something else."""
    if not encoded.startswith(MARK):
        return encoded
    try:
        text = encoded[len(MARK) :].decode("utf-8", "surrogatepass")
        if text.startswith("'"):
            return text[1:]
        tree = json.loads(text)
        if not isinstance(tree, dict):
            key = _from_tree(tree, _PLAIN)
            return key if _encode(key, attachment) == encoded else encoded
        tree = tree[_secret(attachment)]
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError):
        return encoded
    return _from_tree(tree, _ALL)


def _secret(attachment: Attachment) -> str:
    private = private_dict(attachment)
    if "secret" not in private:
        private._put("secret", os.urandom(16), None, False)
    return str(private["secret"].hex())


def _number(number: Any) -> Any:
    if number != number:  # noqa: PLR0124
        raise ValueError("NaN cannot be a key: it is not equal to itself")
    if number.imag:
        return ["complex", _number(number.real), _number(number.imag)]
    number = number.real
    if number in (math.inf, -math.inf):
        return float(number)
    is_rational = isinstance(number, numbers.Rational)
    top, bottom = map(
        int, (number.numerator, number.denominator) if is_rational else number.as_integer_ratio()
    )
    return top if bottom == 1 and top.bit_length() <= 64 else ["ratio", hex(top), hex(bottom)]


def _tree(key: Any, objects: list[object]) -> Any:
    """`objects` gets the parts of the key that decoding has to call or import."""

    def each(items: Any) -> list[Any]:
        return [_tree(item, objects) for item in items]

    if key is None:
        return None
    if isinstance(key, str):
        return str.__str__(key)
    # NumPy's durations count as integers whatever their unit, and its booleans do not.
    kind = key.dtype.kind if type(key).__module__ == "numpy" and hasattr(key, "dtype") else None
    if kind == "b":
        return int(key)
    if isinstance(key, numbers.Complex | decimal.Decimal) and kind != "m":
        return _number(key)
    if isinstance(key, bytes):
        return ["bytes", key.decode("latin-1")]
    if isinstance(key, tuple):
        return ["tuple", *each(key)]
    if isinstance(key, frozenset):
        return ["frozenset", *sorted(each(key), key=_dumps)]
    objects.append(key)
    # These three are not hashable, and so are part of an object's state.
    if type(key) is list:
        return ["list", *each(key)]
    if type(key) is set:
        return ["set", *sorted(each(key), key=_dumps)]
    if type(key) is dict:
        return ["dict", *sorted(each(key.items()), key=_dumps)]
    reduced = key.__qualname__ if isinstance(key, type | types.FunctionType) else _reduce(key)
    if isinstance(reduced, str):
        return ["name", f"{module_of(key)}:{reduced}"]
    return ["object", *each([*reduced[:3], *(items and list(items) for items in reduced[3:5])])]


def module_of(thing: object) -> str:
    """The same in a spawned child, which imports the main script under another name."""
    module = getattr(thing, "__module__", None) or "builtins"
    return "__main__" if module == "__mp_main__" else module


def _reduce(key: Any) -> Any:
    if isinstance(key, datetime.datetime) and key.utcoffset() is not None:
        key = key.astimezone(datetime.UTC)
    elif isinstance(key, pathlib.PurePath):
        return pathlib.Path, (str(key),)
    reducer = copyreg.dispatch_table.get(type(key))
    return key.__reduce_ex__(4) if reducer is None else reducer(key)


class _Reduced(tuple[Any, ...]):
    """A copy of this is the object that it describes."""

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return tuple(self)


def _ratio(top: str, bottom: str) -> object:
    ratio = fractions.Fraction(int(top, 16), int(bottom, 16))
    if ratio.denominator == 1:
        return ratio.numerator
    return float(ratio) if abs(ratio) < 1 << 53 and float(ratio) == ratio else ratio


_PLAIN: dict[str, Callable[..., object]] = {
    "bytes": lambda text: text.encode("latin-1"),
    "complex": complex,
    "frozenset": lambda *items: frozenset(items),
    "ratio": _ratio,
    "tuple": lambda *items: items,
}
_ALL = _PLAIN | {
    "dict": lambda *items: dict(items),
    "list": lambda *items: list(items),
    "name": pkgutil.resolve_name,
    "object": lambda *reduced: copy.copy(_Reduced(reduced)),
    "set": lambda *items: set(items),
}


def _from_tree(tree: Any, makers: dict[str, Callable[..., object]]) -> Any:
    if not isinstance(tree, list):
        return tree
    return makers[tree[0]](*(_from_tree(branch, makers) for branch in tree[1:]))
