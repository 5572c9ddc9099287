"""One attachment to each heap in a process, and finding the same heap in another process."""

from __future__ import annotations

import copyreg
import errno
import os
import weakref
from multiprocessing import util
from typing import Any, NamedTuple

from ._native import Attachment, Dict, note_exit

Identity = tuple[int, int]

# The map in which the package keeps what it needs for itself.
PRIVATE = "python"

_open: weakref.WeakValueDictionary[Identity, Attachment] = weakref.WeakValueDictionary()
# The heap that a pickle last led to. It stays open, so that a pool's worker does not map it anew for each task.
_recent: list[Attachment] = []


def _identity(file: int | str) -> Identity:
    status = os.stat(file)
    return status.st_dev, status.st_ino


def unique(attachment: Attachment) -> Attachment:
    """Return the attachment that this process already has to the same heap, or else this one."""
    return _open.setdefault(address(attachment).identity, attachment)


def forget_recent() -> None:
    _recent.clear()


def private_dict(attachment: Attachment) -> Dict:
    return Dict(attachment, PRIVATE, hands_over=True)


class Address(NamedTuple):
    identity: Identity
    path: str | None
    # The names under which living processes may have the file open.
    detours: tuple[str, ...]


def address(attachment: Attachment) -> Address:
    if (fd := attachment.fd) is None:
        # Under a limit on file size, an anonymous heap has no descriptor. Only a forked child finds it.
        return Address((-1, id(attachment)), None, ())
    path = attachment.path
    return Address(_identity(fd), None if path is None else str(path), (f"/proc/{os.getpid()}/fd/{fd}",))


def attach(where: Address, inherited: Any = None) -> Attachment:
    """Return this process's attachment to the heap. `inherited` has a descriptor for it that came through exec."""
    if inherited is not None:
        fd = inherited.detach()
        try:
            return attach(where._replace(detours=(f"/proc/self/fd/{fd}",)))
        finally:
            os.close(fd)
    if (known := _open.get(where.identity)) is not None:
        return known
    for source in filter(None, (where.path, *where.detours)):
        try:
            # A name may have come to stand for another file, which must not be opened as a heap.
            handle = os.open(source, os.O_PATH)
        except OSError:
            continue
        try:
            if _identity(handle) == where.identity:
                _recent[:] = [
                    found := unique(Attachment(f"/proc/self/fd/{handle}", where.path, create=False))
                ]
                return found
        finally:
            os.close(handle)
    cause = "the heap is out of reach: it has no file, and the process that sent it has closed it or ended"
    raise FileNotFoundError(errno.ENOENT, cause, where.path)


copyreg.pickle(Attachment, lambda attachment: (attach, (address(attachment),)))


def _note_exit_of_worker(_: object = None) -> None:
    """A child of multiprocessing leaves through _exit, after its finalizers."""
    util.Finalize(None, note_exit, exitpriority=-1000)


_note_exit_of_worker()
util.register_after_fork(_open, _note_exit_of_worker)
