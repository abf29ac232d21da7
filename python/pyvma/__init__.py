"""A Vulkan device-memory allocator.

    with pyvma.Device.open() as device, pyvma.Allocator(device) as allocator:
        with allocator.create_buffer(4096, pyvma.BufferUsage.STORAGE_BUFFER) as buffer:
            buffer.write(b"hello")

`pyvma.dump` reads and draws dumps, and `pyvma.testing` is a kit for property tests.
"""

import typing as _typing

from pyvma import _native
from pyvma._enums import (
    AllocationFlags,
    BufferUsage,
    ExternalMemoryHandleType,
    Format,
    ImageLayout,
    ImageTiling,
    ImageUsage,
    MemoryProperty,
    MemoryUsage,
    ResourceKind,
)
from pyvma._errors import (
    CorruptionError,
    NoMemoryTypeError,
    OutOfDeviceMemoryError,
    StateError,
    VmaError,
    VmaWarning,
    VulkanError,
)
from pyvma._native import (
    Allocation,
    Allocator,
    Arena,
    Buffer,
    Device,
    Image,
    Mapping,
    Pool,
    Readback,
    RecordedDefragmentation,
    Simulator,
    Slice,
    Ticket,
    TransferBatch,
    VirtualAllocation,
    VirtualBlock,
)
from pyvma._options import AllocationOptions, ImageRegion
from pyvma._passes import Defragmentation, DefragmentationPass, Move
from pyvma._values import (
    AllocatorStatistics,
    ArenaStatistics,
    Budget,
    DefragmentationResult,
    Heap,
    Limits,
    MemoryType,
    Statistics,
)
from pyvma.dump import load_dump

__version__: str = _native.VERSION

__all__ = [
    "Allocation",
    "AllocationFlags",
    "AllocationOptions",
    "Allocator",
    "AllocatorStatistics",
    "Arena",
    "ArenaStatistics",
    "Budget",
    "Buffer",
    "BufferUsage",
    "CorruptionError",
    "Defragmentation",
    "DefragmentationPass",
    "DefragmentationResult",
    "Device",
    "ExternalMemoryHandleType",
    "Format",
    "Heap",
    "Image",
    "ImageLayout",
    "ImageRegion",
    "ImageTiling",
    "ImageUsage",
    "Limits",
    "Mapping",
    "MemoryProperty",
    "MemoryType",
    "MemoryUsage",
    "Move",
    "NoMemoryTypeError",
    "OutOfDeviceMemoryError",
    "Pool",
    "Readback",
    "RecordedDefragmentation",
    "ResourceKind",
    "Simulator",
    "Slice",
    "StateError",
    "Statistics",
    "Ticket",
    "TransferBatch",
    "VirtualAllocation",
    "VirtualBlock",
    "VmaError",
    "VmaWarning",
    "VulkanError",
    "load_dump",
]

if not _typing.TYPE_CHECKING:  # a type checker that saw this would accept any name

    def __getattr__(name: str) -> _typing.NoReturn:
        message = f"module 'pyvma' has no attribute {name!r}"
        if name.startswith(("vma", "Vma", "VMA_")):
            message += (
                "; this is pyvma-rs, not the pyvma of 2017 from PyPI. "
                "To port a program, see docs/from-pyvma-2017.md"
            )
        raise AttributeError(message)
