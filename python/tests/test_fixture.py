"""Heaps that released versions of the package wrote. Run this file with a path to write one."""

import datetime as dt
import gzip
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import shm_alloc

KEYS = [
    b"bytes",
    "text",
    7,
    1 << 70,
    0.5,
    Fraction(1, 3),
    None,
    (1, "a"),
    frozenset([1, 2]),
    dt.date(2000, 1, 2),
]
GRID = np.arange(12).reshape(3, 4)


def write(path):
    heap = shm_alloc.Heap(path, size="4M")
    heap.dict("dict").update({key: [index] for index, key in enumerate(KEYS)} | {"number": 41})
    view = heap.buffer(3)
    view[:] = b"abc"
    queue = heap.queue("queue", 4)
    queue.put({"slice": heap.array(GRID)[::2, ::-1], "copied": GRID.T, "view": view[1:]})
    queue.put(b"raw")


def test_what_a_release_wrote_is_read(tmp_path):
    fixtures = sorted(Path(__file__).parents[2].glob("tests/fixtures/format-*.python.heap.gz"))
    assert fixtures
    for fixture in fixtures:
        path = tmp_path / fixture.stem
        path.write_bytes(gzip.decompress(fixture.read_bytes()))
        heap = shm_alloc.Heap(path)
        table, queue = heap.dict("dict"), heap.queue("queue")
        assert [table[key] for key in KEYS] == [[index] for index in range(len(KEYS))]
        assert (set(table), table.add("number")) == ({*KEYS, "number"}, 42)
        message = queue.get_nowait()
        assert np.array_equal(message["slice"], GRID[::2, ::-1]) and np.array_equal(message["copied"], GRID.T)
        assert (bytes(message["view"]), queue.get_nowait()) == (b"bc", b"raw")
        heap.check()


if __name__ == "__main__":
    write(sys.argv[1])
