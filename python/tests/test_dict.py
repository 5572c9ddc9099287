import dataclasses
import datetime as dt
import enum
import math
import random
import uuid
from collections import namedtuple
from collections.abc import MutableMapping
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePosixPath

import numpy as np
import pytest
from conftest import fork, live_bytes, script, status_of
from shm_alloc import _keys

Pair = namedtuple("Pair", "a b")
Colour = enum.Enum("Colour", "RED GREEN")
Level = enum.IntEnum("Level", "ONE")


@dataclasses.dataclass(frozen=True)
class Point:
    x: object
    y: object


NOON = dt.datetime(2020, 1, 1, 12, tzinfo=dt.UTC)
# The keys of a row are equal, and differ from those of every other row.
EQUALS = [
    [1, 1.0, True, Level.ONE, Decimal(1), Fraction(1), 1 + 0j, np.int8(1), np.float32(1)],
    [0, -0.0, False],
    [0.5, Decimal("0.50"), Fraction(1, 2)],
    [0.1],
    [Decimal("0.1"), Fraction(1, 10)],
    [-(1 << 63), -(2.0**63)],
    [1 << 64, 2.0**64],
    [7**9000],
    [math.inf, Decimal("inf")],
    [2j],
    ["1", np.str_("1")],
    ["\udc80"],
    [""],
    [b"1", memoryview(b"1")],
    [b""],
    [_keys.MARK + b"1"],
    [_keys.MARK + b" 1"],
    [_keys.MARK + b'{"guess":["name","os:abort"]}'],
    [_keys.MARK + b'["object",["name","os:abort"],["tuple"]]'],
    [None],
    [()],
    [("ab", "ab"), ("ab", "".join("ab")), Pair("ab", "ab")],
    [frozenset([0, 8, "a"]), frozenset(["a", 8.0, 0])],
    [Colour.RED],
    [Point(1, ("a",)), Point(1.0, ("a",))],
    [Point(2, ("a",))],
    [NOON, NOON.astimezone(dt.timezone(dt.timedelta(hours=2)))],
    [NOON.date()],
    [uuid.UUID(int=5)],
    [PurePosixPath("a/b"), PurePosixPath("a", "b")],
    [range(3)],
    [len],
    [Point],
]


def test_equal_keys_are_one_key_and_come_back(heap):
    table = heap.dict("table")
    for number, row in enumerate(EQUALS):
        for key in row:
            table.add(key, number)
            assert _keys.encode(key, table._attachment) in table._encoded_keys()
    assert table == {row[0]: number * len(row) for number, row in enumerate(EQUALS)}


def test_keys_are_the_same_in_a_spawned_process_with_another_hash_seed(tmp_path):
    output = script(
        tmp_path,
        """
        import dataclasses, multiprocessing, shm_alloc
        @dataclasses.dataclass(frozen=True)
        class Tag:
            words: frozenset
        def count(table):
            table.add(Tag(frozenset("abcdefgh")))
            table.memoize(shout)("a")
        def shout(text):
            print("computed")
        if __name__ == "__main__":
            table = shm_alloc.Heap().dict("table")
            count(table)
            with multiprocessing.get_context("spawn").Pool(2) as pool:
                pool.map(count, [table] * 4)
                pool.close()
                pool.join()
            print(table[Tag(frozenset("hgfedcba"))], len(table))
        """,
    )
    assert output == "computed\n5 2\n"


@pytest.mark.parametrize(
    ("key", "error"), [([], TypeError), (object(), TypeError), ((1, math.nan), ValueError)]
)
def test_a_key_that_cannot_be_found_again_is_refused(heap, key, error):
    with pytest.raises(error):
        heap.dict("table")[key] = 1


def test_it_agrees_with_a_dict(heap):
    table, model, choose = heap.dict("table"), {}, random.Random(1)
    assert isinstance(table, MutableMapping)
    calls = [
        lambda d, k, v: d.__setitem__(k, v),
        lambda d, k, v: d.update({k: v}),
        lambda d, k, v: d.setdefault(k, v),
        lambda d, k, v: d[k],
        lambda d, k, v: d.get(k, v),
        lambda d, k, v: d.pop(k),
        lambda d, k, v: d.pop(k, v),
        lambda d, k, v: d.__delitem__(k),
        lambda d, k, v: (k in d, len(d), v in d.values(), (k, v) in d.items()),
    ]
    for _ in range(3000):
        call, key = choose.choice(calls), choose.choice([1, "1", b"1", (1,), None, "k" * 5000])
        value, outcomes = choose.choice([None, 5, False, b"12345678", "text", [1], b"v" * 9000]), []
        for mapping in table, model:
            try:
                outcomes.append(repr(call(mapping, key, value)))
            except KeyError as error:
                outcomes.append(error.args)
        assert outcomes[0] == outcomes[1]
    assert dict(table.popitem() for _ in range(len(model))) == model and not table


def test_entries_expire_and_counters_add(heap):
    table = heap.dict("table")
    table.set("gone", 1, ttl=0)
    table.set("count", 5, ttl=math.inf)
    table["text"] = "abcdefgh"
    assert (table.add("count", -7), table.add("gone", ttl=1000), table["count"]) == (-2, 1, -2)
    for key, delta in ("text", 1), ("gone", (1 << 63) - 1):
        with pytest.raises(ValueError, match="cannot add"):
            table.add(key, delta)


def test_of_processes_that_race_one_pops_each_value(heap):
    table = heap.dict("table")

    def work():
        for _ in range(2000):
            table.add("put", table._put("slot", heap.zeros(8), None, False))
            table.add("popped", table.pop("slot", None) is not None)

    assert [status_of(worker) for worker in [fork(work) for _ in range(3)]] == [0] * 3
    assert table["put"] == table["popped"] >= 2000


@pytest.mark.parametrize("budget", ["8M", "1G"])
def test_a_cache_evicts_for_arrays_within_its_budget_and_in_a_full_heap(heap, budget):
    cache = heap.dict("cache", budget)
    for number in range(100):
        cache[number] = np.full(1 << 20, number, "uint8")
        assert cache[number][0] == number and cache.nbytes <= cache.max_bytes
    evictions = cache.evictions
    assert evictions == 100 - len(cache) > 30 and live_bytes(heap) < cache.nbytes * 1.1
    with pytest.raises(ValueError, match="max_bytes"):
        cache["huge"] = np.broadcast_to(0, 1 << 30)
    assert cache.evictions == evictions


def test_memoize_shares_results_and_passes_on_what_is_too_large(heap):
    cache, calls = heap.dict("cache", "1M"), heap.dict("calls")

    @cache.memoize(ttl=1000)
    def ramp(length, *, step=1, start=0):
        """Count."""
        calls.add(length)
        return None if length == 0 else np.arange(length) * step + start

    assert status_of(fork(lambda: [ramp(3, step=2, start=1), ramp(0), ramp(1 << 20)])) == 0
    assert (ramp(3, start=1, step=2).tolist(), ramp(0), len(ramp(1 << 20))) == ([1, 3, 5], None, 1 << 20)
    assert (calls, ramp.__doc__) == ({3: 1, 0: 1, 1 << 20: 2}, "Count.")
    with pytest.raises(TypeError, match="name="):
        cache.memoize(lambda: 0)


def test_numpy_scalars_are_one_key_only_if_equal(heap):
    table = heap.dict("table")
    table.update({True: "true", np.timedelta64(1, "Y"): "year", np.timedelta64(1, "s"): "second"})
    assert (table[np.True_], table[np.timedelta64(1, "Y")], table.get(np.timedelta64(1, "M"))) == (
        "true",
        "year",
        None,
    )
