import os
import pickle
import queue
import random
import signal
import time

import numpy as np
import pytest
import shm_alloc
from conftest import die, fork, live_bytes, scribble, status_of

GRID = np.arange(24.0).reshape(2, 3, 4)
RECORDS = np.array([(1, (2.5, 3), b"a"), (4, (5, 6), b"bc")], [("n", ">i2"), ("xy", "f4", 2), ("s", "S3")])
VIEWS = {
    "whole": lambda grid: grid,
    "fortran": lambda grid: grid.T,
    "strided": lambda grid: grid[:, ::2, 1::2],
    "reversed": lambda grid: grid[::-1, :, ::-1],
    "broadcast": lambda grid: np.broadcast_to(grid[0, 0], (5, 4)),
    "no dimensions": lambda grid: grid[1, 1, 1, ...],
    "dates": lambda grid: grid.view("M8[ns]"),
    "field": lambda grid: grid.view([("a", "f8"), ("b", "f8")])["b"],
}


def assert_same(found, sent):
    assert (type(found), found.dtype, found.shape) == (type(sent), sent.dtype, sent.shape)
    assert repr(found.tolist()) == repr(sent.tolist())


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_a_view_arrives_equal_and_is_copied_only_from_outside(heap, view):
    jobs, other = heap.queue("jobs"), shm_alloc.Heap(size="1M")
    for grid, is_shared in [(heap.array(GRID), True), (GRID, False), (other.array(GRID), False)]:
        sent = view(grid)
        jobs.put({"image": sent})
        found = jobs.get()["image"]
        assert_same(found, sent)
        assert np.shares_memory(found, sent) == is_shared
        assert found.flags.writeable == (sent.flags.writeable or not is_shared)
        assert found.flags.fnc == sent.flags.fnc


@pytest.mark.parametrize(
    "sent",
    [
        RECORDS,
        np.empty((0, 3)),
        np.array([{"a": 1}, None]),
        np.array(["é", "bc"]),
        np.ma.array([1, 2], mask=[0, 1]),
    ],
)
def test_other_arrays_arrive_equal(heap, sent):
    heap.queue("jobs").put(sent)
    assert_same(heap.queue("jobs").get(), sent)


@pytest.mark.parametrize(
    "sent",
    [b"", b"x" * 500_000, pickle.dumps(1), bytearray(b"a"), "é", None, True, 1 << 70, 1.5, [b"a", {1: ()}]],
    ids=type,
)
def test_objects_arrive_equal_in_every_structure(heap, sent):
    jobs, news, table = heap.queue("jobs"), heap.topic("news"), heap.dict("table")
    subscription = news.subscribe()
    jobs.put(sent)
    news.publish(sent)
    table["key"] = sent
    for found in jobs.get(), subscription.get(), table["key"]:
        assert (type(found), found) == (type(sent), sent)


def test_views_and_foreign_buffers_arrive_equal(heap):
    jobs, view = heap.queue("jobs"), heap.buffer(24)
    view[:] = bytes(range(24))
    for sent in [
        view[3:9],
        view[::2],
        view.cast("I", (2, 3)),
        view.toreadonly(),
        view[:0],
        memoryview(b"abc"),
    ]:
        jobs.put([pickle.PickleBuffer(b"other"), sent])
        assert jobs.get() == [b"other", sent]


def test_a_message_of_many_arrays_leaves_nothing(heap):
    jobs = heap.queue("jobs")
    before = live_bytes(heap)
    twice = heap.zeros(3)
    jobs.put([twice, twice, *(np.full(index * 10, index) for index in range(1, 500))])
    first, second, *rest = jobs.get()
    assert first is second and [array[-1] for array in rest] == list(range(1, 500))
    del twice, first, second, rest
    assert live_bytes(heap) == before


def test_a_failed_put_sends_and_keeps_nothing(heap):
    jobs = heap.queue("jobs", 1)
    before = live_bytes(heap)
    with pytest.raises((pickle.PicklingError, AttributeError)):
        jobs.put([GRID, lambda: 0])
    with pytest.raises(MemoryError, match="asked for"):
        jobs.put([np.zeros(40 << 20, "uint8"), np.zeros(40 << 20, "uint8")])
    jobs.put(b"")
    with pytest.raises(queue.Full):
        jobs.put_nowait(GRID)
    assert (jobs.full(), jobs.qsize(), jobs.get(), jobs.empty(), live_bytes(heap)) == (
        True,
        1,
        b"",
        True,
        before,
    )


def test_close_is_for_one_object_and_shutdown_for_all(heap):
    jobs, closed = heap.queue("jobs"), heap.queue("jobs")
    closed.put(1)
    closed.close()
    with pytest.raises(ValueError, match="closed"):
        closed.put(2)
    jobs.put(3)
    jobs.shutdown()
    with pytest.raises(shm_alloc.ShutDown):
        jobs.put(4)
    assert list(jobs) == [1, 3]


def test_what_a_killed_sender_sent_stays_and_what_it_held_comes_back(heap):
    jobs = heap.queue("jobs")
    before = live_bytes(heap)

    def send():
        sent, _kept = heap.array(np.arange(100_000)), heap.zeros(100_000)
        jobs.put(sent)
        die()

    assert status_of(fork(send)) == -9
    scribble(heap)
    assert (jobs.get() == np.arange(100_000)).all()
    assert live_bytes(heap) == before


def test_what_several_read_is_read_only_for_all(heap):
    news, table, jobs = heap.topic("news"), heap.dict("table"), heap.queue("jobs")
    subscription, published, stored = news.subscribe(), heap.zeros(9), heap.zeros(9)
    news.publish([published, np.zeros(9), heap.buffer(9)])
    table["key"] = stored
    *arrays, view = subscription.get()
    jobs.put(arrays[0])
    assert view.readonly and np.shares_memory(arrays[0], published) and np.shares_memory(table["key"], stored)
    assert not published.flags.writeable and not stored.flags.writeable
    for array in [*arrays, table["key"], jobs.get()]:
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.flags.writeable = True


def test_a_slow_subscriber_loses_the_oldest_or_holds_publishers_up(heap):
    news = heap.topic("news", 2)
    lossy = news.subscribe()
    for number in range(5):
        news.publish(number)
    with news.subscribe("wait", from_last=True) as patient:
        assert (lossy.get(), lossy.missed, patient.get(), news.subscribers) == (3, 3, 4, 2)
        news.publish(5)
        news.publish(6)
        with pytest.raises(queue.Full):
            news.publish(7, timeout=0.01)
    news.publish(7, block=False)

    def in_child():
        with pytest.raises(RuntimeError, match="subscribe again"):
            lossy.get()

    assert status_of(fork(in_child)) == 0


def test_a_storm_of_kills_tears_and_leaks_nothing(heap):
    jobs, news, cache = heap.queue("jobs", 4), heap.topic("news", 4), heap.dict("cache", "2M")

    def work(seed):
        choose, subscription = random.Random(seed), news.subscribe()
        while True:
            stamp = choose.randrange(256)
            arrays = [heap.array(np.full(choose.choice([8, 5000, 90_000]), stamp, "uint8")) for _ in range(3)]
            try:
                news.publish(arrays)
                cache[stamp % 8] = arrays
                jobs.put_nowait(arrays)
            except queue.Full:
                for found in (
                    jobs.get(timeout=0.01) if not jobs.empty() else arrays,
                    subscription.get(),
                    cache.pop(0, arrays),
                ):
                    assert all((array == found[0][0]).all() for array in found)

    def patiently(seed):
        while True:
            try:
                work(seed)
            except queue.Empty:
                continue

    def emptied():
        while not jobs.empty():
            jobs.get()
        cache.clear()
        for _ in range(4):
            news.publish(b"")
        return live_bytes(heap)

    news.subscribe().close()
    before, choose = emptied(), random.Random(1)
    workers = [fork(lambda: patiently(seed)) for seed in range(3)]  # noqa: B023
    for seed in range(3, 203):
        time.sleep(choose.random() / 100)
        victim = workers.pop(choose.randrange(len(workers)))
        workers += [fork(lambda: patiently(seed))] if seed < 200 else []  # noqa: B023
        os.kill(victim, signal.SIGKILL)
        assert status_of(victim) == -9
    assert not workers
    # The map may have got a block for the totals of further threads.
    assert emptied() - before in (0, 1024) and heap.stats().lost_bytes == 0


def test_arrays_that_are_sent_alone_keep_their_own_layout_and_memory(heap):
    queue = heap.queue("queue")
    one, other = heap.array(np.arange(600).reshape(2, 300)), heap.zeros((2, 300), "int64")
    views = [one, other, one.T, one[::-1], one.view("float64"), *(one[0, start:] for start in range(300))]
    for view in views * 2:
        queue.put(view)
        got = queue.get()
        assert got.__array_interface__ == view.__array_interface__
