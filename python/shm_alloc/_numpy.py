"""Loading the part of the package that needs NumPy, once that is wanted."""

from __future__ import annotations

import functools
import importlib
import os
import sys
import threading
from typing import Any

# A child that is forked in the middle of an import would wait for its end for ever.
_importing = threading.RLock()
os.register_at_fork(
    before=_importing.acquire, after_in_parent=_importing.release, after_in_child=_importing.release
)


@functools.cache
def arrays() -> Any:
    """Return the module `_arrays`."""
    with _importing:
        return importlib.import_module("._arrays", __package__)


def notice() -> None:
    """If the program uses NumPy, have multiprocessing pass the arrays that it makes of a heap's buffers."""
    if sys.modules.get("numpy") is not None:
        arrays()
