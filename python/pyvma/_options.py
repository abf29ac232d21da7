"""The keyword arguments that several calls share, for type checkers."""

from collections.abc import Iterable
from typing import Any, Literal, TypeAlias, TypedDict

from pyvma._native import Pool

Algorithm: TypeAlias = Literal["tlsf", "linear", "buddy"]
DefragmentationAlgorithm: TypeAlias = Literal["fast", "balanced", "full", "extensive"]


class AllocationOptions(TypedDict, total=False):
    """The keyword options of every allocating call."""

    memory_usage: int
    """A MemoryUsage; AUTO by default."""
    flags: int
    """AllocationFlags."""
    required: int
    """MemoryProperty flags that the memory type must have."""
    preferred: int
    """MemoryProperty flags that it should have."""
    memory_type_bits: int | None
    """One bit for each memory type that may be used. 0 allows all."""
    pool: Pool | None
    """A custom pool. It fixes the memory type, so the usage and properties are ignored."""
    min_alignment: int
    """For uses that need more alignment than the driver reports."""
    priority: float | None
    """From 0 to 1. It applies only to dedicated memory."""
    name: str | None
    """Shown in errors, leak reports and dumps."""
    user_data: Any
    """Any object, kept until the allocation is freed."""
    export: int
    """ExternalMemoryHandleType flags. Like the next three, it makes the memory dedicated."""
    import_fd: int | None
    """An exported file descriptor to adopt. The caller still owns it."""
    import_win32_handle: Any
    """An exported Win32 handle to adopt. The caller still owns it."""
    next: Any
    """A cffi or ctypes struct for the pNext chain of VkMemoryAllocateInfo."""


class BufferKeywords(TypedDict, total=False):
    create_flags: int
    queue_families: Iterable[int]


class ImageKeywords(BufferKeywords, total=False):
    image_type: int
    mip_levels: int
    array_layers: int
    samples: int
    tiling: int
    initial_layout: int


class BufferOptions(AllocationOptions, BufferKeywords, total=False): ...


class ImageOptions(AllocationOptions, ImageKeywords, total=False): ...


class DefragmentChoices(TypedDict, total=False):
    algorithm: DefragmentationAlgorithm
    max_bytes: int | None
    max_allocations: int | None
    max_host_bytes: int | None
    max_host_allocations: int | None
    max_device_bytes: int | None
    max_device_allocations: int | None
    prefer_device_copies: bool
    migrate: bool
