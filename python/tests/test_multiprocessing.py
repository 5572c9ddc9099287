import os
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.reduction import ForkingPickler
from pathlib import Path

import numpy as np
import pytest
import shm_alloc
from conftest import die, fork, live_bytes, scribble, script, status_of

MIB = 1 << 20


def use_everything(heap, jobs, news, table, array, view):
    array[1:] += 1
    view[0] += 1
    table.add("calls")
    news.publish("news")
    jobs.put(heap.array([1, 2]))
    result = heap.zeros(MIB, "uint8")
    table["result"] = result[:]
    return result[::2]


def hold_and_die(array):
    die()


@pytest.mark.parametrize("way", ["process", "pool", "executor"])
@pytest.mark.parametrize("has_file", [False, True])
def test_everything_passes_to_a_child_with_no_copy(context, way, has_file, tmp_path):
    heap = shm_alloc.Heap(tmp_path / "heap" if has_file else None, "32M")
    things = heap, heap.queue("jobs"), heap.topic("news"), heap.dict("table"), heap.zeros(3), heap.buffer(1)
    _, jobs, news, table, array, view = things
    subscription, result = news.subscribe(), None
    if way == "process":
        child = context.Process(target=use_everything, args=things)
        child.start()
        child.join()
    elif way == "pool":
        with context.Pool(1, maxtasksperchild=1) as pool:
            result = pool.apply(use_everything, things)
    else:
        with ProcessPoolExecutor(1, context) as executor:
            result = executor.submit(use_everything, *things).result()
    scribble(heap)
    assert (array.tolist(), view[0], table["calls"]) == ([0, 1, 1], 1, 1)
    assert (jobs.get_nowait().tolist(), subscription.get_nowait()) == ([1, 2], "news")
    if result is not None:
        assert np.shares_memory(result, table["result"]) and result.flags.writeable and not result.any()
    del result, table["result"]
    assert live_bytes(heap) < MIB


def test_a_pool_gets_a_heap_that_is_newer_and_that_its_sender_has_dropped(context):
    with context.Pool(2) as pool:
        arrays = (shm_alloc.Heap(size="1M").array([number, 1]) for number in range(8))
        assert list(pool.imap(np.sum, arrays)) == list(range(1, 9))
        assert pool.apply(np.sum, [np.arange(4)]) == 6


def test_what_a_killed_worker_held_comes_back(heap, context):
    with (
        ProcessPoolExecutor(1, context) as executor,
        pytest.raises(RuntimeError, match="terminated abruptly"),
    ):
        executor.submit(int).result()
        executor.submit(hold_and_die, heap.zeros(8 * MIB, "uint8")).result()
    assert live_bytes(heap) < MIB


def test_an_array_in_a_pipe_outlasts_its_sender_but_not_its_process_group(heap, tmp_path):
    def send(has_own_group):
        if has_own_group:
            os.setpgid(0, 0)
        (tmp_path / str(has_own_group)).write_bytes(ForkingPickler.dumps(heap.array(np.full(MIB, 7))))
        die()

    assert [status_of(fork(lambda: send(own))) for own in (False, True)] == [-9, -9]  # noqa: B023
    scribble(heap)
    assert 8 * MIB < live_bytes(heap) < 9 * MIB
    assert (pickle.loads((tmp_path / "False").read_bytes()) == 7).all()
    with pytest.raises(pickle.UnpicklingError, match="only once"):
        pickle.loads((tmp_path / "False").read_bytes())
    assert live_bytes(heap) < MIB


def test_a_plain_pickle_copies_an_array(heap):
    array = heap.array([1, 2])
    assert not np.shares_memory(pickle.loads(pickle.dumps(array)), array)


def test_a_heap_whose_file_was_replaced_is_not_mistaken(tmp_path):
    with shm_alloc.Heap(tmp_path / "heap", "1M") as old, open(old.path, "rb"):
        pickled = pickle.dumps(old)
        old.close()
        old.unlink()
        with shm_alloc.Heap(old.path, "1M"), pytest.raises(FileNotFoundError, match="out of reach"):
            pickle.loads(pickled)


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_nothing_is_left_behind_and_nothing_warns(tmp_path, method):
    output = script(
        tmp_path,
        """
        import multiprocessing, sys, shm_alloc
        def files():
            return [line for line in open("/proc/self/maps") if "/dev/shm" in line and "/sem." not in line]
        def double(array):
            array *= 2
            return array, files()
        if __name__ == "__main__":
            heap = shm_alloc.Heap()
            with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
                print(pool.map(double, [heap.array([1]), heap.array([2])]), files())
        """,
        method,
    )
    assert output == "[(array([2]), []), (array([4]), [])] []\n"


def test_the_example_survives_its_kill(tmp_path):
    image = pytest.importorskip("PIL.Image")
    for number in range(200):
        image.new("RGB", (40, 30), (number, 10, 255)).save(tmp_path / f"{number}.png")
    (tmp_path / "notes.txt").write_text("no image")
    example = Path(__file__).parents[1] / "examples/batches.py"
    done = subprocess.run([sys.executable, example, tmp_path], capture_output=True, text=True, check=True)
    killed, mean, left = done.stdout.splitlines()
    assert "was killed, and is replaced" in killed and "notes.txt" in done.stderr
    assert mean == "200 images, mean colour [99.5, 10.0, 255.0]" and int(left.split()[0]) < 64


def test_the_programs_in_the_docs_run(tmp_path):
    root = Path(__file__).parents[2]
    pages = [(root / name).read_text() for name in ("docs/python.md", "python/README.md", "README.md")]
    programs = [block.split("```")[0] for page in pages for block in page.split("```python\n")[1:]]
    assert len(programs) >= 3
    for program in programs:
        expected = [line.split("# prints ")[1] for line in program.splitlines() if "# prints " in line]
        assert script(tmp_path, program).splitlines() == expected


def test_a_pool_shares_an_array_made_of_a_buffer_or_says_that_it_cannot(tmp_path):
    output = script(
        tmp_path,
        """
        import contextlib, multiprocessing, shm_alloc, numpy
        heap = shm_alloc.Heap(size="4M")
        array, ballast = numpy.frombuffer(heap.buffer(8), "u1"), []
        with multiprocessing.get_context("fork").Pool(1) as pool:
            pool.apply(numpy.copyto, (array, 7))
            for size in (1 << 16, 1 << 10, 1):
                with contextlib.suppress(MemoryError):
                    while True:
                        ballast.append(heap.buffer(size))
            try:
                pool.apply(numpy.copyto, (array, 8))
            except MemoryError:
                array += 1
        print(array[0])
        """,
    )
    assert output == "8\n"
