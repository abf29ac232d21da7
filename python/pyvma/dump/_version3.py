"""Reads VMA 3's layout, which pyvma writes too, and VMA 3's short form for a virtual block."""

import re
from collections.abc import Iterator

from pyvma._text import shorten
from pyvma.dump._blocks import (
    make_pool,
    optional_statistics,
    read_algorithm,
    read_block,
    read_blocks,
    read_statistics,
)
from pyvma.dump._json import Node
from pyvma.dump._model import Arena, Breakdown, Contents, Heap, MemoryType, Pool

NEWEST_VERSION = 1

_POOL_NAME = re.compile("([0-9]{1,20})(?: - (.*))?", re.DOTALL)


def read_version3(root: Node) -> Contents:
    """Read a dump of a VMA 3 allocator, or any dump of pyvma's."""
    general = root.child("General")
    version = general.optional_number("pyvmaDumpVersion")
    if version is not None and version > NEWEST_VERSION:
        cause = f"format version {version} is newer than this pyvma reads ({NEWEST_VERSION})"
        raise general.error(f"{cause}; upgrade pyvma-rs", "pyvmaDumpVersion")
    if (api := general.text("API")) not in (None, "Vulkan"):
        raise general.error(f"a dump of {shorten(str(api), 40)} memory, not Vulkan's", "API")

    totals = read_statistics(root.child("Total"))
    heaps, types = [], []
    info = root.child("MemoryInfo")
    for index, key in info.numbered_keys("Heap "):
        heap = info.child(key)
        budget = heap.optional_child("Budget")
        usage, limit = budget.optional_number("UsageBytes"), budget.optional_number("BudgetBytes")
        size = heap.optional_number("Size")
        figures = optional_statistics(heap), _breakdown(general, key)
        heaps.append(Heap(index, size, heap.flags(), usage, limit, *figures))
        members = heap.optional_child("MemoryPools")
        for number, name in members.numbered_keys("Type "):
            node = members.child(name)
            types.append(MemoryType(number, index, node.flags(), optional_statistics(node)))
    return Contents(
        format="VMA 3" if version is None else "pyvma",
        gpu=general.text("GPU"),
        is_virtual=general.fields.get("virtual") is True,
        is_detailed="DefaultPools" in root or "CustomPools" in root,
        statistics=totals,
        heaps=tuple(heaps),
        memory_types=tuple(types),
        pools=tuple(_pools(root)),
        arenas=tuple(map(_arena, general.array("pyvmaArenas"))),
    )


def _breakdown(general: Node, heap: str) -> Breakdown | None:
    heaps = general.optional_child("pyvmaBreakdown")
    if heap not in heaps:
        return None
    keys = ("LiveBytes", "RetiredBytes", "StagingBytes", "EmptyBytes")
    return Breakdown(*map(heaps.child(heap).number, keys))


def _arena(arena: Node) -> Arena:
    figures = map(arena.number, ("BufferCount", "BufferBytes", "SliceCount", "SliceBytes"))
    return Arena(arena.text("Name"), arena.fields.get("PerFrame") is True, *figures)


def _pools(root: Node) -> Iterator[Pool]:
    default, custom = root.optional_child("DefaultPools"), root.optional_child("CustomPools")
    for index, key in default.numbered_keys("Type "):
        yield _pool(index, default.child(key), None, None)
    for index, key in custom.numbered_keys("Type "):
        for position, node in enumerate(custom.array(key)):
            label = node.text("Name")
            if match := _POOL_NAME.fullmatch(label or ""):
                yield _pool(index, node, int(match[1]), match[2])
            else:
                yield _pool(index, node, position, label)


def _pool(memory_type: int, node: Node, pool_id: int | None, name: str | None) -> Pool:
    return make_pool(
        memory_type,
        read_blocks(node),
        node.array("DedicatedAllocations"),
        pool_id=pool_id,
        name=name,
        algorithm=read_algorithm(node),
        block_size=node.optional_number("PreferredBlockSize"),
    )


def read_virtual_block(root: Node) -> Contents:
    """Give VMA's virtual block the shape of pyvma's: one heap, one type and one pool."""
    totals = read_statistics(root.child("Stats"))
    pools: tuple[Pool, ...] = ()
    if "Details" in root:
        block = read_block(0, root.child("Details"))
        pools = (make_pool(0, (block,), block_size=block.size),)
    return Contents(
        format="VMA 3",
        gpu="virtual block",
        is_virtual=True,
        is_detailed=bool(pools),
        statistics=totals,
        heaps=(Heap(0, totals.block_bytes, (), None, None, totals),),
        memory_types=(MemoryType(0, 0, (), totals),),
        pools=pools,
    )
