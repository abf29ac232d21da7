"""What a dump holds, whichever program wrote it.

A block's ranges are sorted by offset, lie inside it and do not overlap. Every memory type that a
pool names, and every heap that a memory type names, is in the dump.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, get_args

Kind = Literal["BUFFER", "IMAGE_OPTIMAL", "IMAGE_LINEAR", "IMAGE_UNKNOWN", "UNKNOWN"]
Algorithm = Literal["linear", "buddy"]
KINDS: tuple[Kind, ...] = get_args(Kind)


@dataclass(frozen=True, slots=True)
class Statistics:
    """Totals over some blocks. A dedicated allocation counts as a block."""

    block_count: int
    block_bytes: int
    allocation_count: int
    allocation_bytes: int
    unused_range_count: int

    @property
    def unused_bytes(self) -> int:
        """Bytes of the blocks that no allocation holds."""
        return self.block_bytes - self.allocation_bytes


@dataclass(frozen=True, slots=True)
class Breakdown:
    """What the bytes of a heap's blocks are for, as in `pyvma.Statistics`. The rest are gaps."""

    live_bytes: int
    retired_bytes: int
    staging_bytes: int
    empty_bytes: int


@dataclass(frozen=True, slots=True)
class Allocation:
    """One allocation. A dedicated one has offset 0."""

    offset: int
    size: int
    kind: Kind
    name: str | None
    usage: int | None
    """The buffer's or image's Vulkan usage bits."""
    custom_data: str | None
    """The user-data pointer, as the writer printed it."""


@dataclass(frozen=True, slots=True)
class UnusedRange:
    """A stretch of a block that no allocation holds."""

    offset: int
    size: int


@dataclass(frozen=True, slots=True)
class Block:
    """One memory object that allocations share."""

    id: int
    size: int
    statistics: Statistics
    allocations: tuple[Allocation, ...] = field(repr=False)
    unused_ranges: tuple[UnusedRange, ...] = field(repr=False)


@dataclass(frozen=True, slots=True)
class Pool:
    """A custom pool, or the default pool of a memory type."""

    memory_type: int
    id: int | None
    """None for a default pool. VMA 3 numbers the pools of each memory type from 0."""
    name: str | None
    algorithm: Algorithm | None
    """None for the general algorithm, and where the dump does not say (VMA 3's never do)."""
    preferred_block_size: int | None
    statistics: Statistics
    blocks: tuple[Block, ...] = field(repr=False)
    dedicated_allocations: tuple[Allocation, ...] = field(repr=False)

    def allocations(self) -> Iterator[Allocation]:
        """The allocations of each block, then the dedicated ones."""
        for block in self.blocks:
            yield from block.allocations
        yield from self.dedicated_allocations


@dataclass(frozen=True, slots=True)
class MemoryType:
    """A Vulkan memory type. `flags` are names such as `HOST_VISIBLE`."""

    index: int
    heap: int
    flags: tuple[str, ...]
    statistics: Statistics


@dataclass(frozen=True, slots=True)
class Heap:
    """A Vulkan memory heap. What the dump leaves out is None."""

    index: int
    size: int | None
    flags: tuple[str, ...]
    usage: int | None
    budget: int | None
    statistics: Statistics
    breakdown: Breakdown | None = None


@dataclass(frozen=True, slots=True)
class Arena:
    """An arena, as in `pyvma.ArenaStatistics`."""

    name: str | None
    per_frame: bool
    buffer_count: int
    buffer_bytes: int
    slice_count: int
    slice_bytes: int


@dataclass(frozen=True, slots=True)
class Contents:
    """All that a dump says. Readers make one, and reports and renderers take one."""

    format: Literal["pyvma", "VMA 3", "VMA 2"]
    gpu: str | None
    is_virtual: bool
    is_detailed: bool
    """False for a brief dump, which has statistics but no pools."""
    statistics: Statistics
    heaps: tuple[Heap, ...] = field(repr=False)
    memory_types: tuple[MemoryType, ...] = field(repr=False)
    pools: tuple[Pool, ...] = field(repr=False)
    notes: tuple[str, ...] = field(default=(), compare=False)
    """What the reader had to assume or found odd, as sentences to show to the user."""
    arenas: tuple[Arena, ...] = field(default=(), repr=False)
    """Their buffers are among the allocations."""

    def allocations(self) -> Iterator[Allocation]:
        """Every allocation, pool by pool."""
        for pool in self.pools:
            yield from pool.allocations()
