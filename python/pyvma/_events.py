"""Passes the allocator's dealings with the driver on to `logging` and to the caller's callbacks."""

import logging
from collections.abc import Callable

Callback = Callable[[int, int, int], object]

_log = logging.getLogger("pyvma")


def allocated(callback: Callback | None, fields: tuple[int, int, int]) -> None:
    _log.debug("vkAllocateMemory: type %d, memory %#x, %d bytes", *fields)
    if callback is not None:
        callback(*fields)


def freed(callback: Callback | None, fields: tuple[int, int, int]) -> None:
    _log.debug("vkFreeMemory: type %d, memory %#x, %d bytes", *fields)
    if callback is not None:
        callback(*fields)


def refused(memory_type: int, size: int, reason: str) -> None:
    _log.debug("falling back from %d bytes of type %d: %s", size, memory_type, reason)
