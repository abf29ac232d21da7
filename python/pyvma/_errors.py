"""The exceptions. Bad arguments raise ValueError or TypeError, and a pinning view BufferError."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyvma._native import Allocation
    from pyvma._values import DefragmentationResult


class VmaError(Exception):
    """The base of pyvma's own errors."""

    __module__ = "pyvma"

    partial_result: DefragmentationResult[Allocation] | None = None
    """What had moved, if this error interrupted `defragment` or `finish`."""


class OutOfDeviceMemoryError(VmaError, MemoryError):
    """No permitted block, heap or virtual block has room."""

    __module__ = "pyvma"


class NoMemoryTypeError(VmaError):
    """No memory type has the required properties, or a pool's type is excluded."""

    __module__ = "pyvma"


class StateError(VmaError):
    """An object is freed, closed, lost or busy, or the device lacks a feature."""

    __module__ = "pyvma"


class CorruptionError(VmaError):
    """An allocation has overrun its margin, or the bookkeeping contradicts itself."""

    __module__ = "pyvma"


class VulkanError(VmaError):
    """The driver or the loader failed."""

    __module__ = "pyvma"

    result: int
    """The VkResult."""

    def __init__(self, message: str, result: int) -> None:
        super().__init__(message, result)
        self.result = result

    def __str__(self) -> str:
        return str(self.args[0])


class VmaWarning(UserWarning):
    """A call is allowed, but is very likely a mistake. The message says what to write instead."""
