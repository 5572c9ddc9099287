"""The lines of the program that have called the package, for `shm-alloc leaks`."""

import itertools
import os
import sys
import traceback

_PACKAGE = os.path.dirname(__file__) + os.sep
_DEPTH = 4


def frames() -> bytes:
    """One to a line, innermost first: the function, a space, and the place."""
    stack = ((frame.f_code, line) for frame, line in traceback.walk_stack(sys._getframe()))
    own = (
        f"{code.co_qualname} {code.co_filename}:{line}"
        for code, line in stack
        if not code.co_filename.startswith(_PACKAGE)
    )
    return "\n".join(itertools.islice(own, _DEPTH)).encode(errors="backslashreplace")
