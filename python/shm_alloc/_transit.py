"""Passing heaps and their arrays through the pipes of multiprocessing.

A pipe carries only a ticket. The array waits under that in the heap, where it outlasts its sender, until the
receiver claims it. If no process is left in the sender's process group, nobody will.
"""

from __future__ import annotations

import collections
import contextlib
import functools
import os
import pickle
from collections.abc import Callable
from multiprocessing import context, reduction
from pathlib import Path
from typing import Any

from . import _attachments, _keys, _native
from ._attachments import Address, address, attach, private_dict
from ._native import Attachment

_TICKET = "ticket"

# The tickets that this process has sent, oldest first. Each keeps its heap open, so that the receiver finds it.
_sent: collections.deque[tuple[_native.Dict, str]] = collections.deque()
os.register_at_fork(after_in_child=_sent.clear)


@functools.cache
def _boot() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


def _pid_namespace() -> str:
    return str(os.stat("/proc/self/ns/pid").st_ino)


def _deposit(attachment: Attachment, thing: object) -> str:
    """Return a ticket for `thing`."""
    forget_claimed(oldest_only=True)
    ticket = f"{_TICKET} {_boot()} {_pid_namespace()} {os.getpgrp()} {os.urandom(12).hex()}"
    waiting = private_dict(attachment)
    waiting[ticket] = thing
    _sent.append((waiting, ticket))
    return ticket


def forget_claimed(oldest_only: bool = False) -> None:
    """Stop keeping heaps open for tickets that have been claimed."""
    with contextlib.suppress(IndexError):
        for _ in range(min(len(_sent), 2) if oldest_only else len(_sent)):
            waiting, ticket = _sent.popleft()
            if ticket in waiting:
                _sent.append((waiting, ticket))


def _is_abandoned(ticket: str) -> bool:
    _, boot, namespace, group, _ = ticket.split()
    if boot == _boot() and namespace == _pid_namespace():
        try:
            os.killpg(int(group), 0)
        except OSError as error:
            return isinstance(error, ProcessLookupError)
    return boot != _boot()


def free_abandoned(attachment: Attachment) -> None:
    if attachment.has_root(_attachments.PRIVATE):
        waiting = private_dict(attachment)
        for key in (_keys.decode(encoded, attachment) for encoded in waiting._encoded_keys()):
            if isinstance(key, str) and key.startswith(_TICKET) and _is_abandoned(key):
                with contextlib.suppress(KeyError):
                    del waiting[key]


def _claim(attachment: Attachment, ticket: str) -> Any:
    try:
        return private_dict(attachment)._take(ticket)
    except KeyError:
        raise pickle.UnpicklingError(
            "an array of a heap that multiprocessing has pickled loads only once"
        ) from None


def _arrive(where: Address, ticket: str | None) -> Attachment:
    attachment = attach(where)
    if ticket is not None:
        with contextlib.suppress(KeyError):
            del private_dict(attachment)[ticket]
    return attachment


def _send_attachment(attachment: Attachment) -> tuple[Any, ...]:
    if context.get_spawning_popen() is not None and attachment.fd is not None:
        return attach, (address(attachment), reduction.DupFd(attachment.fd))
    try:
        return _arrive, (address(attachment), _deposit(attachment, b""))
    except MemoryError:
        return _arrive, (address(attachment), None)


def register(kind: type, can_locate: Callable[[Any], bool], copy: Callable[[Any], Any]) -> None:
    """Have multiprocessing send a ticket for an object of this kind that lies in a heap, and `copy` any other."""

    def send(thing: Any) -> Any:
        place = _native.locate(thing) if can_locate(thing) else None
        if place is not None:
            return _claim, (place[0].attachment, _deposit(place[0].attachment, thing))
        return copy(thing)

    reduction.ForkingPickler.register(kind, send)


reduction.ForkingPickler.register(Attachment, _send_attachment)
register(memoryview, lambda view: True, lambda view: view.__reduce_ex__(pickle.DEFAULT_PROTOCOL))
