"""Plain results. The native module fills these by position."""

from dataclasses import dataclass, field, fields
from typing import Any, Generic, Literal, TypeAlias, TypeVar

from pyvma._enums import MemoryProperty

A = TypeVar("A")

SkipReason: TypeAlias = Literal[
    "dedicated",
    "lost",
    "pinned",
    "busy",
    "not named",
    "not movable",
    "unknown layout",
    "not copyable",
    "external",
    "no queue",
    "overrun",
    "opaque",
    "protected",
    "queue family",
]


@dataclass(frozen=True, slots=True)
class Heap:
    """A memory heap: its size in bytes and its VkMemoryHeapFlags."""

    size: int
    flags: int


@dataclass(frozen=True, slots=True)
class MemoryType:
    """A memory type: the index of its heap, and its properties."""

    heap: int
    flags: MemoryProperty


@dataclass(frozen=True, slots=True)
class Limits:
    """The device's limits that bear on memory. A size that it does not state is 2**64 - 1."""

    buffer_image_granularity: int
    non_coherent_atom_size: int
    max_memory_allocation_count: int
    max_memory_allocation_size: int
    max_buffer_size: int
    min_imported_host_pointer_alignment: int
    min_uniform_buffer_offset_alignment: int = 256
    min_storage_buffer_offset_alignment: int = 256
    min_texel_buffer_offset_alignment: int = 256


@dataclass(frozen=True, slots=True)
class Statistics:
    """Counts and sizes. A dedicated allocation counts as a block; a lost one does not count.

    Allocations count with the size that was asked for. `wasted_bytes` is the part of the unused
    bytes that no request can have: margins, and what buddy blocks lose to rounding. A minimum or a
    maximum over nothing is 0.

    Four figures say what the blocks' bytes are for, and the rest are gaps between allocations.
    `live_bytes` have not been ended. `retired_bytes` have, but the GPU may still use them, so they
    count as allocated. `staging_bytes` serve transfers, and `empty_bytes` are the other empty
    blocks. `==` does not look at these four.
    """

    block_count: int
    block_bytes: int
    allocation_count: int
    allocation_bytes: int
    dedicated_count: int
    dedicated_bytes: int
    unused_range_count: int
    wasted_bytes: int
    allocation_size_min: int = field(repr=False)
    allocation_size_max: int = field(repr=False)
    unused_range_size_min: int = field(repr=False)
    unused_range_size_max: int = field(repr=False)
    live_bytes: int = field(default=0, kw_only=True, compare=False)
    retired_bytes: int = field(default=0, kw_only=True, compare=False)
    staging_bytes: int = field(default=0, kw_only=True, compare=False)
    empty_bytes: int = field(default=0, kw_only=True, compare=False)

    @property
    def unused_bytes(self) -> int:
        """Bytes of the blocks that no allocation uses."""
        return self.block_bytes - self.allocation_bytes


@dataclass(frozen=True, slots=True)
class ArenaStatistics:
    """An arena's buffers, and the slices in them. Slices count until they are freed or due."""

    name: str | None
    per_frame: bool
    buffer_count: int
    buffer_bytes: int
    slice_count: int
    slice_bytes: int


@dataclass(frozen=True, slots=True)
class AllocatorStatistics(Statistics):
    """An allocator's totals, and the same by heap index and by memory type index.

    In those an arena's buffers are allocations, and `arenas` says how much of them is in use.
    """

    heaps: tuple[Statistics, ...] = field(repr=False)
    memory_types: tuple[Statistics, ...] = field(repr=False)
    arenas: tuple[ArenaStatistics, ...] = field(default=(), kw_only=True, compare=False)


def _unpickle(self: Statistics, state: list[Any]) -> None:
    """Older pickles lack the fields that are keywords."""
    is_whole, values = len(state) == len(fields(self)), iter(state)
    for each in fields(self):
        is_stored = is_whole or not each.kw_only
        object.__setattr__(self, each.name, next(values) if is_stored else each.default)


for _class in (Statistics, AllocatorStatistics):
    setattr(_class, "__setstate__", _unpickle)  # noqa: B010  # `dataclass` may overwrite a method


def statistics(figures: tuple[int, ...], keywords: dict[str, int]) -> Statistics:
    return Statistics(*figures, **keywords)


def allocator_statistics(figures: tuple[Any, ...], keywords: dict[str, Any]) -> AllocatorStatistics:
    return AllocatorStatistics(*figures, **keywords)


@dataclass(frozen=True, slots=True)
class Budget:
    """One heap's use. `usage` and `budget` are for the whole process, the rest for this allocator.

    Without VK_EXT_memory_budget, `usage` is `block_bytes` and `budget` is 80% of the heap.
    """

    usage: int
    budget: int
    block_bytes: int
    allocation_bytes: int


@dataclass(frozen=True, repr=False)
class DefragmentationResult(Generic[A]):
    """What a defragmentation has done.

    `moved` lists each allocation once, while `bytes_moved` counts every move. `skipped` says why
    others could not move. `complete` is false if a limit, an error or the caller stopped it early.
    `bytes_freed` and `blocks_freed` are what went back to the driver, less what was taken from it.
    """

    # The native module keeps something of its own in `_guard`, which copies must not share.
    __slots__ = ("__dict__", "__weakref__", "_guard")

    moved: list[A]
    skipped: dict[A, SkipReason]
    complete: bool
    bytes_moved: int
    bytes_freed: int
    blocks_freed: int

    def __getstate__(self) -> dict[str, object]:
        return vars(self)

    def __repr__(self) -> str:
        return (
            f"<pyvma.DefragmentationResult {'complete' if self.complete else 'incomplete'}: "
            f"{len(self.moved)} moved ({self.bytes_moved} bytes), {len(self.skipped)} skipped, "
            f"{self.blocks_freed} blocks freed ({self.bytes_freed} bytes)>"
        )
