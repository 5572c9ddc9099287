import gc
import multiprocessing
import os
import signal
import subprocess
import sys
import textwrap
import traceback

import pytest
import shm_alloc


@pytest.fixture
def heap():
    with shm_alloc.Heap(size="64M") as heap:
        yield heap
        heap.check()
    for child in multiprocessing.active_children():
        child.kill()
        child.join()


@pytest.fixture(params=["fork", "spawn", "forkserver"])
def context(request):
    return multiprocessing.get_context(request.param)


def live_bytes(heap):
    gc.collect()
    assert heap.recover()
    return heap.stats().live_bytes


def scribble(heap):
    """Overwrite all the memory that is free."""
    heap.recover()
    blocks = []
    for size in (1 << 20, 1 << 16, 1 << 12, 64):
        try:
            while len(blocks) < 4000:
                blocks.append(heap.empty(size, "uint8"))
                blocks[-1].fill(0xEE)
        except MemoryError:
            pass


def fork(work):
    pid = os.fork()
    if pid == 0:
        try:
            work()
            os._exit(0)
        finally:
            traceback.print_exc()
            os._exit(1)
    return pid


def status_of(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def script(folder, text, *arguments, **options):
    """Run a program that must succeed and warn of nothing, and return its output."""
    path = folder / "program.py"
    path.write_text(textwrap.dedent(text))
    command = [sys.executable, path, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100, check=False, **options)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout
