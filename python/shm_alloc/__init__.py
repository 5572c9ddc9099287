"""NumPy arrays, queues, topics and dicts in memory that processes share.

Nothing is copied on the way, and what a killed process held comes back::

    heap = shm_alloc.Heap()
    frame = heap.empty((1080, 1920, 3), "uint8")
    jobs = heap.queue("jobs", maxsize=8)
    jobs.put({"id": 7, "image": frame})

Objects travel as pickles, so whoever can write to a heap can run code in its readers.
"""

from . import _native, _numpy
from ._dict import Dict
from ._heap import Heap, Stats
from ._native import VERSION, OverBudget
from ._queue import Queue, ShutDown
from ._topic import Subscription, Topic

__all__ = ["Dict", "Heap", "OverBudget", "Queue", "ShutDown", "Stats", "Subscription", "Topic"]
__version__ = VERSION

_native.prepare()
_numpy.notice()
