"""The keyword arguments that several calls share, for type checkers."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, SupportsFloat, SupportsIndex, TypeAlias, TypedDict

from pyvma._native import Pool

Algorithm: TypeAlias = Literal["tlsf", "linear", "buddy"]
DefragmentationAlgorithm: TypeAlias = Literal["fast", "balanced", "full", "extensive"]
Aspect: TypeAlias = Literal["color", "depth", "stencil", "plane_0", "plane_1", "plane_2"]


class AllocationOptions(TypedDict, total=False):
    """The keyword options of every allocating call."""

    memory_usage: SupportsIndex
    """A MemoryUsage; AUTO by default."""
    flags: SupportsIndex
    """AllocationFlags."""
    required: SupportsIndex
    """MemoryProperty flags that the memory type must have."""
    preferred: SupportsIndex
    """MemoryProperty flags that it should have."""
    memory_type_bits: SupportsIndex | None
    """One bit for each memory type that may be used. 0 allows all."""
    pool: Pool | None
    """A custom pool. It fixes the memory type, so the usage and properties are ignored."""
    min_alignment: SupportsIndex
    """For uses that need more alignment than the driver reports."""
    priority: SupportsFloat | None
    """From 0 to 1: the claim to video memory in `compact`. The driver hears of it if dedicated."""
    movable: bool | None
    """False keeps it in place against every move. True gives an image both transfer usages."""
    name: str | None
    """Shown in errors, leak reports and dumps."""
    user_data: Any
    """Any object, kept until the allocation is freed."""
    export: SupportsIndex
    """ExternalMemoryHandleType flags. Like the next three, it makes the memory dedicated."""
    import_fd: SupportsIndex | None
    """An exported file descriptor to adopt. The caller still owns it."""
    import_win32_handle: Any
    """An exported Win32 handle to adopt. The caller still owns it."""
    next: Any
    """A cffi or ctypes struct for the pNext chain of VkMemoryAllocateInfo."""


class BufferKeywords(TypedDict, total=False):
    create_flags: SupportsIndex
    queue_families: Iterable[SupportsIndex]


class ImageKeywords(BufferKeywords, total=False):
    image_type: SupportsIndex
    mip_levels: SupportsIndex
    array_layers: SupportsIndex
    samples: SupportsIndex
    tiling: SupportsIndex
    initial_layout: SupportsIndex


class BufferOptions(AllocationOptions, BufferKeywords, total=False): ...


class ImageOptions(AllocationOptions, ImageKeywords, total=False): ...


class ImageBox(TypedDict, total=False):
    layer_count: SupportsIndex | None
    extent: Sequence[SupportsIndex] | None
    aspect: Aspect | SupportsIndex | None


class ImageRegion(TypedDict, total=False):
    """The keywords that narrow a read or a write of an image, beside `mip_level` and `layer`."""

    layer_count: SupportsIndex | None
    """The number of layers: by default one, or all if the data that is written has all."""
    offset: Sequence[SupportsIndex] | None
    """(x, y) or (x, y, z) of the first texel."""
    extent: Sequence[SupportsIndex] | None
    """(width, height) or (width, height, depth); by default the rest of the level."""
    aspect: Aspect | SupportsIndex | None
    """A name or a VkImageAspectFlagBits, for a format with depth and stencil or with planes."""


class ImageWrite(ImageRegion, total=False):
    layout: SupportsIndex | None


class BatchRead(ImageBox, total=False):
    mip_level: SupportsIndex
    layer: SupportsIndex


class BatchWrite(BatchRead, total=False):
    layout: SupportsIndex | None


class DefragmentChoices(TypedDict, total=False):
    algorithm: DefragmentationAlgorithm
    max_bytes: SupportsIndex | None
    max_allocations: SupportsIndex | None
    max_host_bytes: SupportsIndex | None
    max_host_allocations: SupportsIndex | None
    max_device_bytes: SupportsIndex | None
    max_device_allocations: SupportsIndex | None
    prefer_device_copies: bool
    migrate: bool
