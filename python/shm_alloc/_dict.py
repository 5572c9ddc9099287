"""A mapping that processes share, and that can serve as a cache."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, ItemsView, Iterator, MutableMapping, ValuesView
from typing import Any, ParamSpec, TypeVar, cast, overload

from . import _keys, _native

P = ParamSpec("P")
R = TypeVar("R")

_ABSENT: Any = object()


class Dict(_native.Dict, MutableMapping[Any, Any]):
    """A mapping in a heap, from Heap.dict. It has no lock, so no stopped or killed process can freeze it.

    Values are any picklable objects. Each look-up makes a new copy, but for arrays, which are read-only. An array of
    the heap is stored with no copy, and becomes read-only. Keys come in no particular order.
    """

    __slots__ = ()

    def set(self, key: Any, value: Any, ttl: float | None = None) -> None:
        """Give `key` the value, for `ttl` seconds or for good."""
        self._put(key, value, ttl, True)

    def setdefault(self, key: Any, default: Any = None, ttl: float | None = None) -> Any:
        """Return the value of `key`, after giving it `default` if it has none. Of callers that race, one decides."""
        while (value := self.get(key, _ABSENT)) is _ABSENT:
            if self._put(key, default, ttl, False):
                return self.get(key, default)
        return value

    def pop(self, key: Any, default: Any = _ABSENT) -> Any:
        """Remove `key` and return its value, or else `default`. Of callers that race, one gets the value."""
        try:
            return self._take(key)
        except KeyError:
            if default is _ABSENT:
                raise
            return default

    def popitem(self) -> tuple[Any, Any]:
        """Remove and return some key and its value."""
        for key in self:
            with contextlib.suppress(KeyError):
                return key, self._take(key)
        raise KeyError("the dict is empty")

    def __iter__(self) -> Iterator[Any]:
        return (_keys.decode(encoded, self._attachment) for encoded in self._encoded_keys())

    def items(self) -> ItemsView[Any, Any]:
        """The keys and values. Going through them passes over keys that are removed meanwhile."""
        return _Items(self)

    def values(self) -> ValuesView[Any]:
        """The values, as in `items`."""
        return _Values(self)

    @overload
    def memoize(self, function: Callable[P, R], /) -> Callable[P, R]: ...

    @overload
    def memoize(
        self, /, *, ttl: float | None = None, name: str | None = None
    ) -> Callable[[Callable[P, R]], Callable[P, R]]: ...

    def memoize(
        self, function: Callable[P, R] | None = None, /, *, ttl: float | None = None, name: str | None = None
    ) -> Any:
        """Decorate a function so that all processes share its results, each for `ttl` seconds or for good.

        Its arguments must be keys. Nothing is held while it runs, so callers that race may each run it. A result
        for which there is no room is returned, and not kept. Functions are told apart by their module and name, so
        give a `name` to a lambda, and to each closure of one function.
        """
        if function is None:
            return functools.partial(self.memoize, ttl=ttl, name=name)
        if name is None and getattr(function, "__name__", "<lambda>") == "<lambda>":
            raise TypeError("memoize needs name= for a function that has no name")
        label = name or f"{_keys.module_of(function)}:{function.__qualname__}"

        @functools.wraps(function)
        def remembering(*args: P.args, **kwargs: P.kwargs) -> R:
            key = label, args, tuple(sorted(kwargs.items()))
            if (result := self.get(key, _ABSENT)) is _ABSENT:
                result = function(*args, **kwargs)
                with contextlib.suppress(MemoryError, _native.OverBudget):
                    result = self.setdefault(key, result, ttl)
            return cast(R, result)

        return remembering

    def __reduce__(self) -> tuple[Any, ...]:
        return Dict, (self._attachment, self.name, self.max_bytes)

    def __repr__(self) -> str:
        return f"<shm_alloc.Dict {self.name!r}, {self.nbytes} bytes>"


class _Items(ItemsView[Any, Any]):
    _mapping: Dict

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        found = ((key, self._mapping.get(key, _ABSENT)) for key in self._mapping)
        return (item for item in found if item[1] is not _ABSENT)


class _Values(ValuesView[Any]):
    _mapping: Dict

    def __iter__(self) -> Iterator[Any]:
        return (value for _, value in _Items(self._mapping))

    def __contains__(self, value: object) -> bool:
        return value in iter(self)
