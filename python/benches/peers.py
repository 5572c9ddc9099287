"""The package beside other ways to share data between Python processes.

usage: python peers.py [ROUNDS] [JOB...]      (after pip install -r requirements.txt)

It prints each contestant's median time, and the median of its ratios to ours within a round.
"""

import contextlib
import ctypes
import functools
import importlib
import multiprocessing
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from multiprocessing.shared_memory import SharedMemory
from typing import Any

import numpy as np
import shm_alloc

SECONDS, DEPTH, KEYS = 1.0, 8, 10_000
SMALL, FRAME = bytes(64), np.ones((1080, 1920, 3), "uint8")
FORK = multiprocessing.get_context("fork")

Contestant = Callable[[], float]
# Gives the call that receives a message and returns its first byte, which for the last is END.
Receiver = Callable[[], Callable[[], Any]]
END = 255


def per_call(call: Callable[[], object], finish: Callable[[], object] = lambda: None) -> float:
    count, batch, start = 0, 1, time.perf_counter()
    while time.perf_counter() - start < SECONDS:
        for _ in range(batch):
            call()
        count, batch = count + batch, min(2 * batch, max(count // 16, 1))
    finish()
    return (time.perf_counter() - start) / count


def stream(send: Callable[[Any], object], message: Any, receiver: Receiver) -> float:
    """Seconds per message until another process has read the first byte of the last."""
    ready, done = FORK.Event(), FORK.Event()

    def drain() -> None:
        receive = receiver()
        ready.set()
        for _ in range(2):
            while receive() != END:
                pass
            done.set()

    last = bytes([END] * 64) if isinstance(message, bytes) else np.full_like(message, END)

    def finish() -> None:
        send(last)
        done.wait()
        done.clear()

    child = FORK.Process(target=drain)
    child.start()
    ready.wait()
    for _ in range(4 * DEPTH):
        send(message)
    finish()
    seconds = per_call(functools.partial(send, message), finish)
    child.join()
    return seconds


def through(queue: Any, message: Any, put: Callable[[Any], object] | None = None) -> float:
    get = queue.get
    first_byte = (lambda: get()[0]) if isinstance(message, bytes) else (lambda: get()[0, 0, 0])
    return stream(put or queue.put, message, lambda: first_byte)


def depth(message: Any) -> int:
    return 1024 if isinstance(message, bytes) else DEPTH


def ours(message: Any) -> float:
    return through(shm_alloc.Heap().queue("messages", depth(message)), message)


def ours_in_place() -> float:
    heap = shm_alloc.Heap()
    queue = heap.queue("frames", DEPTH)

    def put(model: Any) -> None:
        frame = heap.empty(FRAME.shape, "uint8")
        frame[0, 0, 0] = model[0, 0, 0]
        queue.put(frame)

    return through(queue, FRAME, put)


def standard(message: Any) -> float:
    return through(FORK.Queue(depth(message)), message)


def faster_fifo(message: Any) -> float:
    size = depth(message) * (memoryview(message).nbytes + 256)
    return through(importlib.import_module("faster_fifo").Queue(size), message)


def segment_each() -> float:
    names = FORK.Queue(DEPTH)
    importlib.import_module("multiprocessing.resource_tracker").ensure_running()

    def put(frame: Any) -> None:
        segment = SharedMemory(create=True, size=frame.nbytes)
        np.ndarray(frame.shape, frame.dtype, segment.buf)[...] = frame
        segment.close()
        names.put(segment.name)

    def get() -> int:
        with contextlib.closing(SharedMemory(names.get())) as segment:
            segment.unlink()
            return segment.buf[0] if segment.buf else END

    return stream(put, FRAME, lambda: get)


def iceoryx(message: Any, in_place: bool = False) -> float:
    iox, size, name = (
        importlib.import_module("iceoryx2"),
        memoryview(message).nbytes,
        f"bench-{os.getpid()}-{time.time_ns()}",
    )
    iox.set_log_level(iox.LogLevel.Error)
    ports: list[Any] = []

    def service() -> Any:
        ports.append(node := iox.NodeBuilder.new().create(iox.ServiceType.Ipc))
        builder = node.service_builder(iox.ServiceName.new(name)).publish_subscribe(iox.Slice[ctypes.c_uint8])
        builder = (
            builder.enable_safe_overflow(False).max_subscribers(1).subscriber_max_buffer_size(depth(message))
        )
        return builder.open_or_create()

    publisher = None

    def put(data: Any) -> None:
        nonlocal publisher
        publisher = publisher or service().publisher_builder().initial_max_slice_len(size).create()
        sample = publisher.loan_slice_uninit(size)
        ctypes.memmove(
            sample.payload_ptr, data if isinstance(data, bytes) else data.ctypes.data, 1 if in_place else size
        )
        sample.assume_init().send()

    def receiver() -> Callable[[], int]:
        subscriber = service().subscriber_builder().create()

        def get() -> int:
            while (sample := subscriber.receive()) is None:
                os.sched_yield()
            return ctypes.c_uint8.from_address(sample.payload_ptr).value

        return get

    return stream(put, message, receiver)


@contextlib.contextmanager
def local_ray() -> Iterator[Any]:
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    ray = importlib.import_module("ray")
    options = {"include_dashboard": False, "logging_level": "ERROR", "_node_ip_address": "127.0.0.1"}
    ray.init(address="local", num_cpus=1, object_store_memory=1 << 30, **options)
    try:
        yield ray
    finally:
        ray.shutdown()


def object_store() -> float:
    class Reader:
        def read(self, frame: Any) -> int:
            return int(frame[0, 0, 0])

    with local_ray() as ray:
        reader = ray.remote(Reader).remote()
        pending: list[Any] = []

        def put() -> None:
            pending.append(reader.read.remote(ray.put(FRAME)))
            if len(pending) > DEPTH:
                ray.get(pending.pop(0))

        per_call(put, lambda: ray.get(pending))
        return per_call(put, lambda: ray.get(pending))


def look_ups(table: Any, writes: int) -> float:
    """Seconds per call of each of two processes, of whose calls `writes` in 100 are stores."""
    keys = [f"key {number}" for number in range(KEYS)]
    table.update(dict.fromkeys(keys, bytes(100)))
    chosen = [keys[index] for index in np.random.default_rng(1).integers(KEYS, size=100_000)]
    batches = [
        (chosen[at : at + writes], chosen[at + writes : at + 100]) for at in range(0, len(chosen), 100)
    ]
    results, turn = FORK.SimpleQueue(), 0

    def hundred() -> None:
        nonlocal turn
        stores, loads = batches[(turn := turn + 1) % len(batches)]
        for key in stores:
            table[key] = bytes(100)
        for key in loads:
            table[key]

    children = [
        FORK.Process(target=lambda: results.put(per_call(hundred) / 100)) for _ in range(2 if writes else 1)
    ]
    for child in children:
        child.start()
    for child in children:
        child.join()
    return statistics.mean(float(results.get()) for _ in children if not results.empty())


def managed(writes: int) -> float:
    with FORK.Manager() as manager:
        return look_ups(manager.dict(), writes)


def ultra(writes: int) -> float:
    table = importlib.import_module("UltraDict").UltraDict(buffer_size=64 << 20)
    try:
        return look_ups(table, writes)
    finally:
        table.unlink()


def dicts(writes: int) -> dict[str, Contestant]:
    return {
        "shm_alloc": lambda: look_ups(shm_alloc.Heap().dict("table"), writes),
        "Manager": lambda: managed(writes),
        "UltraDict": lambda: ultra(writes),
    }


def queues(message: Any) -> dict[str, Contestant]:
    ways: dict[str, Callable[[Any], float]] = {
        "shm_alloc": ours,
        "multiprocessing": standard,
        "faster-fifo": faster_fifo,
        "iceoryx2": iceoryx,
    }
    return {name: functools.partial(way, message) for name, way in ways.items()}


JOBS: dict[str, dict[str, Contestant]] = {
    "small": queues(SMALL),
    "frame": queues(FRAME) | {"SharedMemory": segment_each, "Ray": object_store},
    "in-place": {
        "shm_alloc": ours_in_place,
        "multiprocessing": lambda: standard(FRAME),
        "iceoryx2": lambda: iceoryx(FRAME, in_place=True),
    },
    "look-up": dicts(0),
    "look-up-and-store": dicts(5),
}


def isolated(contestant: Contestant) -> float:
    """No contestant inherits another's threads or memory."""
    result = FORK.SimpleQueue()
    child = FORK.Process(target=lambda: result.put(contestant()))
    child.start()
    child.join()
    return float("nan") if result.empty() else float(result.get())


def main(arguments: list[str]) -> None:
    rounds = int(arguments.pop(0)) if arguments and arguments[0].isdigit() else 5
    for job in arguments or JOBS:
        results = [
            {name: isolated(contestant) for name, contestant in JOBS[job].items()} for _ in range(rounds)
        ]
        for name in JOBS[job]:
            seconds = statistics.median(result[name] for result in results)
            ratio = statistics.median(result[name] / result["shm_alloc"] for result in results)
            print(f"{job:18}{name:16}{seconds * 1e6:12.2f} us {ratio:10.2f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
