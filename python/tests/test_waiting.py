import asyncio
import os
import queue
import signal
import threading
import time

import pytest


def full_queue(heap):
    jobs = heap.queue("full", 1)
    jobs.put(0)
    return jobs


def held_up_topic(heap):
    news = heap.topic("held up", 1)
    subscription = news.subscribe("wait")
    news.publish(0)
    return news, subscription


@pytest.fixture(params=["get", "put", "subscribe", "publish"])
def wait(request, heap):
    """A call that has to wait, its asyncio form, its exception, and a call that lets it go on."""
    match request.param:
        case "get":
            jobs = heap.queue("empty")
            return jobs.get, jobs.get_async, queue.Empty, lambda: jobs.put(None)
        case "put":
            jobs = full_queue(heap)
            return lambda **t: jobs.put(1, **t), lambda **t: jobs.put_async(1, **t), queue.Full, jobs.get
        case "subscribe":
            news = heap.topic("news")
            subscription = news.subscribe()
            return subscription.get, subscription.get_async, queue.Empty, lambda: news.publish(None)
    news, subscription = held_up_topic(heap)
    return (
        lambda **t: news.publish(1, **t),
        lambda **t: news.publish_async(1, **t),
        queue.Full,
        subscription.get,
    )


def test_a_wait_times_out_no_sooner_than_asked(wait):
    call, call_async, refusal, _ = wait
    for timed in (lambda: call(timeout=0.12), lambda: asyncio.run(call_async(timeout=0.12))):
        start = time.monotonic()
        with pytest.raises(refusal):
            timed()
        assert time.monotonic() - start >= 0.12
    for options in ({"block": False}, {"timeout": 0}, {"timeout": -1}):
        with pytest.raises(refusal):
            call(**options)


def test_a_wait_lets_other_threads_run(wait):
    call, _, _, release = wait
    threading.Timer(0.05, release).start()
    assert call(timeout=60) is None


@pytest.mark.parametrize("catcher", ["process", "other thread"])
def test_a_wait_ends_on_ctrl_c(wait, catcher):
    interrupt = {
        "process": lambda: os.kill(os.getpid(), signal.SIGINT),
        "other thread": lambda: signal.raise_signal(signal.SIGINT),
    }
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.05, interrupt[catcher]).start()
            wait[0](timeout=60)
    finally:
        signal.signal(signal.SIGINT, before)


def test_tasks_are_woken_one_by_one_and_a_cancelled_one_takes_nothing(wait, monkeypatch):
    _, call_async, _, release = wait
    monkeypatch.setattr("shm_alloc._aio._GLANCE", 1000)

    async def main():
        tasks = {asyncio.create_task(call_async()) for _ in range(4)}
        await asyncio.sleep(0.02)
        tasks.pop().cancel()
        while tasks:
            release()
            done, tasks = await asyncio.wait(tasks, timeout=60, return_when=asyncio.FIRST_COMPLETED)
            assert [task.result() for task in done] == [None]

    asyncio.run(main())


def test_a_close_in_another_thread_ends_a_wait(heap):
    for source in heap.queue("jobs"), heap.topic("news").subscribe():
        threading.Timer(0.02, source.close).start()
        with pytest.raises(ValueError, match="closed"):
            source.get(timeout=60)


def test_async_iteration_ends_with_the_queue(heap):
    jobs = heap.queue("jobs", 2)

    async def produce():
        for number in range(100):
            await jobs.put_async(number)
        jobs.shutdown()

    async def main():
        producer = asyncio.create_task(produce())
        assert [number async for number in jobs] == list(range(100))
        await producer

    asyncio.run(main())
