"""Reads what all versions of the format share: statistics, blocks and allocations."""

import re
from collections.abc import Iterable
from itertools import pairwise
from operator import attrgetter

from pyvma.dump._json import Node
from pyvma.dump._model import (
    KINDS,
    Algorithm,
    Allocation,
    Block,
    Kind,
    Pool,
    Statistics,
    UnusedRange,
)

NOTHING = Statistics(0, 0, 0, 0, 0)

_KIND_BY_NAME: dict[str, Kind] = {kind: kind for kind in KINDS}
# What printf's %p gives with glibc and with Microsoft's C library.
_POINTER = re.compile("0x[0-9a-f]{1,16}|[0-9A-F]{16}|[0-9A-F]{8}")


def read_statistics(node: Node) -> Statistics:
    """Read statistics under version 3's names or version 2's."""
    if "UsedBytes" in node:
        used = node.number("UsedBytes")
        blocks, size = node.number("Blocks"), used + node.number("UnusedBytes")
        count, ranges = node.number("Allocations"), node.number("UnusedRanges")
    else:
        blocks, size = node.number("BlockCount"), node.number("BlockBytes")
        count, used = node.number("AllocationCount"), node.number("AllocationBytes")
        ranges = node.number("UnusedRangeCount")
    if used > size:
        raise node.error(f"{used} bytes are allocated in blocks of only {size} bytes")
    return Statistics(blocks, size, count, used, ranges)


def optional_statistics(parent: Node) -> Statistics:
    """VMA 2 leaves out the statistics of a heap or type that has no blocks."""
    return read_statistics(parent.child("Stats")) if "Stats" in parent else NOTHING


def add_up(parts: Iterable[Statistics]) -> Statistics:
    """The sum of statistics."""
    items = list(parts)
    return Statistics(
        sum(item.block_count for item in items),
        sum(item.block_bytes for item in items),
        sum(item.allocation_count for item in items),
        sum(item.allocation_bytes for item in items),
        sum(item.unused_range_count for item in items),
    )


def _type_name(node: Node) -> str:
    return (node.text("Type") or "").strip().upper()


def read_allocation(node: Node, offset: int = 0) -> Allocation:
    """Read an allocation. One in VMA's virtual blocks has no type."""
    name, custom_data = node.text("Name"), node.text("CustomData")
    if (user_data := node.text("UserData")) is not None:
        # VMA 2 prints a string and a pointer under the same key.
        if name is None and not _POINTER.fullmatch(user_data):
            name = user_data
        else:
            custom_data = user_data
    kind = _KIND_BY_NAME.get(_type_name(node), "UNKNOWN")
    usage = node.optional_number("Usage")
    return Allocation(offset, node.number("Size"), kind, name, usage, custom_data)


def read_block(block_id: int, node: Node) -> Block:
    """Read a block, and check that its ranges fit inside it side by side."""
    size = node.number("TotalBytes")
    if "Suballocations" not in node:  # the schema allows a block that gives only its totals
        used = size - node.number("UnusedBytes")
        if used < 0:
            raise node.error(f"more than the block's {size} bytes", "UnusedBytes")
        totals = Statistics(1, size, node.number("Allocations"), used, node.number("UnusedRanges"))
        return Block(block_id, size, totals, (), ())

    ranges: list[Allocation | UnusedRange] = []
    for item in node.array("Suballocations"):
        offset, length = item.number("Offset"), item.number("Size")
        if offset + length > size:
            raise item.error(f"ends at byte {offset + length}, beyond its block of {size} bytes")
        free = _type_name(item) == "FREE"
        ranges.append(UnusedRange(offset, length) if free else read_allocation(item, offset))
    ranges.sort(key=attrgetter("offset", "size"))
    for first, second in pairwise(ranges):
        if first.offset + first.size > second.offset:
            raise node.error(f"the ranges at offsets {first.offset} and {second.offset} overlap")

    allocations = tuple(item for item in ranges if isinstance(item, Allocation))
    unused = tuple(item for item in ranges if isinstance(item, UnusedRange))
    used = sum(allocation.size for allocation in allocations)
    totals = Statistics(1, size, len(allocations), used, len(unused))
    return Block(block_id, size, totals, allocations, unused)


def read_blocks(pool: Node) -> tuple[Block, ...]:
    """Read a pool's blocks."""
    return tuple(read_block(block_id, node) for block_id, node in pool.members("Blocks"))


def read_algorithm(pool: Node) -> Algorithm | None:
    """pyvma names a pool's algorithm among its flags; VMA 2 has a key for it."""
    flags, name = pool.flags(), pool.text("Algorithm")
    if "LINEAR_ALGORITHM" in flags or name == "Linear":
        return "linear"
    return "buddy" if "BUDDY_ALGORITHM" in flags or name == "Buddy" else None


def make_pool(
    memory_type: int,
    blocks: tuple[Block, ...],
    dedicated: Iterable[Node] = (),
    *,
    pool_id: int | None = None,
    name: str | None = None,
    algorithm: Algorithm | None = None,
    block_size: int | None = None,
) -> Pool:
    """Make a pool with its statistics, which no version of the format holds."""
    own = tuple(map(read_allocation, dedicated))
    size = sum(allocation.size for allocation in own)
    share = Statistics(len(own), size, len(own), size, 0)
    totals = add_up([share, *(block.statistics for block in blocks)])
    return Pool(memory_type, pool_id, name, algorithm, block_size, totals, blocks, own)
