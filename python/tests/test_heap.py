import gc
import os
import pickle
import re
import resource
import shutil
import signal

import numpy as np
import pytest
import shm_alloc
from conftest import die, fork, live_bytes, scribble, script, status_of


def test_arrays_have_the_shape_type_and_order_asked_for(heap):
    scribble(heap)
    for shape, dtype, order in [
        ((3, 4), "uint8", "C"),
        (5, float, "C"),
        ((2, 3), "c16", "F"),
        ((), "U", "C"),
    ]:
        array, model = heap.zeros(shape, dtype, order), np.zeros(shape, dtype, order)
        assert (array.shape, array.dtype, array.strides) == (model.shape, model.dtype, model.strides)
        assert (array == model).all() and array.ctypes.data % 64 == 0
    assert heap.array(np.ones((2, 3), order="F")).flags.f_contiguous
    assert heap.array([[1, 2]], "f4").tolist() == [[1.0, 2.0]]
    assert heap.empty((0, 3)).shape == (0, 3)
    assert heap.empty(2, "(3,)i4").shape == (2, 3)
    assert bytes(heap.buffer(5)) == bytes(5) and len(heap.buffer("1K")) == 1024 and len(heap.buffer(0)) == 0


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda heap: heap.empty(3, object), TypeError),
        (lambda heap: heap.zeros(3, [("a", object)]), TypeError),
        (lambda heap: heap.empty((-1, -1)), ValueError),
        (lambda heap: heap.empty(1.5), TypeError),
        (lambda heap: heap.empty((1 << 40, 1 << 40)), MemoryError),
        (lambda heap: heap.buffer(-1), ValueError),
        (lambda heap: heap.buffer(1 << 70), MemoryError),
        (lambda heap: heap.queue(""), ValueError),
        (lambda heap: heap.queue("q" * 200), ValueError),
        (lambda heap: heap.queue("q", 1 << 40), MemoryError),
        (lambda heap: heap.topic("t", 0), ValueError),
        (lambda heap: heap.dict("d", "plenty"), ValueError),
        (lambda heap: [heap.queue("x"), heap.dict("x")], TypeError),
        (lambda heap: heap.queue("q").get(timeout=float("nan")), ValueError),
        (lambda heap: heap.dict("d").set(1, 2, ttl=-1), ValueError),
        (lambda heap: shm_alloc.Heap(size=5), ValueError),
        (lambda heap: shm_alloc.Heap("/"), IsADirectoryError),
    ],
)
def test_bad_input_is_refused(heap, call, error):
    with pytest.raises(error):
        call(heap)


def test_a_full_heap_gives_the_figures_and_works_again(heap):
    ballast = heap.buffer("40M")
    with pytest.raises(
        MemoryError, match=rf"full: asked for {30 << 20} bytes, and about \d+ of its {64 << 20}"
    ) as error:
        heap.buffer("30M")
    assert 16 << 20 < int(re.search(r"about (\d+)", str(error.value))[1]) <= 24 << 20
    del ballast
    assert len(heap.buffer("60M")) == 60 << 20


def test_a_file_outlasts_its_users(tmp_path):
    path = tmp_path / "heap"
    with pytest.raises(FileNotFoundError):
        shm_alloc.Heap(path, create=False)
    with shm_alloc.Heap(path, size="8M", mode=0o640) as heap:
        heap.dict("d")["array"] = np.arange(5000)
    with pytest.raises(FileExistsError):
        shm_alloc.Heap(path, create=True)
    with pytest.raises(ValueError, match="closed"):
        heap.buffer(1)
    again = pickle.loads(pickle.dumps(shm_alloc.Heap(path)))
    assert (again.stats().capacity, again.path, path.stat().st_mode & 0o777) == (8 << 20, path, 0o640)
    again.unlink()
    assert not path.exists() and again.dict("d")["array"][-1] == 4999


def test_each_view_keeps_its_block_and_the_mapping():
    descriptors = len(os.listdir("/proc/self/fd"))
    heap = shm_alloc.Heap(size="16M")
    views = [heap.array(np.arange(size, dtype="uint8"))[1::2] for size in (4, 9000)]
    views += [
        memoryview(heap.array([1, 3], "uint8")),
        np.frombuffer(heap.array([1, 3], "uint8").data, "uint8"),
    ]
    gc.collect()
    scribble(heap)
    heap.close()
    del heap
    gc.collect()
    assert [list(view[:2]) for view in views] == [[1, 3]] * 4
    del views
    assert len(os.listdir("/proc/self/fd")) <= descriptors


@pytest.mark.parametrize("size", [100, 1 << 20])
def test_a_child_keeps_what_it_inherits_until_it_dies(heap, size):
    go = heap.queue("go", 1)
    before = live_bytes(heap)
    arrays = [heap.array(np.full(size, index, "uint8")) for index in range(20)]

    def read():
        go.get()
        assert all((array == index).all() for index, array in enumerate(arrays))
        die()

    children = [fork(read) for _ in range(6)]
    arrays.clear()
    scribble(heap)
    for _ in children:
        go.put(b"")
    assert [status_of(child) for child in children] == [-9] * 6
    assert live_bytes(heap) == before


def test_a_child_keeps_what_it_inherits_from_a_parent_that_is_killed_in_the_fork(heap):
    verdicts = heap.queue("verdicts", 1)

    def parent(delay):
        arrays = [heap.array([7] * 8) for _ in range(2000)]
        # SIGALRM ends the process wherever it is.
        signal.setitimer(signal.ITIMER_REAL, delay)
        if os.fork() == 0:
            scribble(heap)
            verdicts.put(all((array == 7).all() for array in arrays))
        os._exit(0)

    outcomes = []
    for step in range(1, 25):
        reader, writer = os.pipe()
        status_of(fork(lambda: parent(step / 4000)))  # noqa: B023
        os.close(writer)
        # The pipe ends with the last descendant.
        os.read(reader, 1)
        os.close(reader)
        outcomes += [] if verdicts.empty() else [verdicts.get()]
    assert outcomes and all(outcomes)


def test_the_interpreter_ends_cleanly_with_waiting_threads_and_late_readers(tmp_path):
    output = script(
        tmp_path,
        """
        import atexit, os, threading, shm_alloc
        class Late:
            def __del__(self, write=os.write):
                write(1, self.view)
        late = Late()
        heap = shm_alloc.Heap()
        late.view, late.cycle = heap.buffer(2), late
        late.view[:] = b"ok"
        for wait in (heap.queue("q").get, heap.topic("t").subscribe().get):
            threading.Thread(target=wait, daemon=True).start()
        atexit.register(heap.close)
        """,
    )
    assert output == "ok"


def test_numpy_is_optional(tmp_path):
    output = script(
        tmp_path,
        """
        import sys
        sys.modules["numpy"] = None
        import shm_alloc
        heap = shm_alloc.Heap()
        view = heap.buffer(8)
        heap.queue("q").put({"view": view.cast("I")[1:]})
        heap.queue("q").get()["view"][0] = 0x01010101
        print(bytes(view).hex())
        """,
    )
    assert output == "0000000001010101\n"


def test_a_heap_works_under_a_limit_on_file_size():
    def work():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))
        jobs = shm_alloc.Heap(size="64M").queue("jobs")
        assert status_of(fork(lambda: jobs.put(np.arange(3)))) == 0
        assert pickle.loads(pickle.dumps(jobs)).get_nowait().tolist() == [0, 1, 2]

    assert status_of(fork(work)) == 0


@pytest.mark.parametrize("call", ["q.put({'a': [1]}), q.get()", "d.get((1, 2))"])
def test_a_busy_daemon_thread_does_not_abort_the_exit(tmp_path, call):
    for _ in range(4):
        script(
            tmp_path,
            f"""
            import shm_alloc, threading, time
            heap = shm_alloc.Heap()
            q, d = heap.queue("q"), heap.dict("d")
            def busy():
                while True:
                    {call}
            threading.Thread(target=busy, daemon=True).start()
            time.sleep(0.05)
            """,
        )


def test_a_child_forked_during_a_first_call_goes_on(tmp_path):
    for _ in range(10):
        script(
            tmp_path,
            """
            import os, signal, threading, warnings, shm_alloc, numpy
            warnings.simplefilter("ignore")
            q = shm_alloc.Heap().queue("q")
            threading.Thread(target=q.put, args=([numpy.ones(1)],)).start()
            if os.fork() == 0:
                signal.alarm(20)
                q.put([numpy.ones(1)])
                os._exit(0)
            assert os.wait()[1] == 0
            """,
        )


def test_a_structure_that_is_stored_in_its_heap_follows_a_copy_of_the_file(tmp_path):
    with shm_alloc.Heap(tmp_path / "first", size="4M") as first:
        replies = first.queue("replies", 4)
        first.dict("table")["replies"] = replies
        first.queue("jobs", 4).put(("job", replies))
        shutil.copy(tmp_path / "first", tmp_path / "second")
        with shm_alloc.Heap(tmp_path / "second") as second:
            second.dict("table")["replies"].put(1)
            second.queue("jobs").get()[1].put(2)
            assert (second.queue("replies").qsize(), replies.qsize()) == (2, 0)


def test_a_queue_without_a_size_fits_the_largest_block(monkeypatch):
    monkeypatch.setenv("SHM_MAX_ALLOC", "256K")
    with shm_alloc.Heap(size="64M") as heap:
        assert heap.queue("jobs").maxsize > 10_000
