"""Reads VMA 2's layout: heaps at the top level, and dedicated allocations apart from pools."""

from collections.abc import Iterator

from pyvma.dump._blocks import (
    make_pool,
    optional_statistics,
    read_algorithm,
    read_blocks,
    read_statistics,
)
from pyvma.dump._json import Node
from pyvma.dump._model import Contents, Heap, MemoryType, Pool


def read_version2(root: Node) -> Contents:
    """Read a dump of a VMA 2 allocator."""
    totals = read_statistics(root.child("Total"))
    heaps, types = [], []
    for index, key in root.numbered_keys("Heap ", only=False):
        heap = root.child(key)
        budget = heap.optional_child("Budget")  # since VMA 2.3
        usage, limit = budget.optional_number("Usage"), budget.optional_number("Budget")
        size = heap.optional_number("Size")
        heaps.append(Heap(index, size, heap.flags(), usage, limit, optional_statistics(heap)))
        for number, name in heap.numbered_keys("Type ", only=False):
            node = heap.child(name)
            types.append(MemoryType(number, index, node.flags(), optional_statistics(node)))
    pools = (*_default_pools(root), *_custom_pools(root))
    return Contents(
        format="VMA 2",
        gpu=None,
        is_virtual=False,
        # Empty sections are left out, so an empty allocator's two dumps are the same.
        is_detailed=bool(pools) or totals.block_count == 0,
        statistics=totals,
        heaps=tuple(heaps),
        memory_types=tuple(types),
        pools=pools,
    )


def _default_pools(root: Node) -> Iterator[Pool]:
    shared = root.optional_child("DefaultPools")
    dedicated = root.optional_child("DedicatedAllocations")
    for index, key in sorted({*shared.numbered_keys("Type "), *dedicated.numbered_keys("Type ")}):
        node = shared.optional_child(key)
        block_size = node.optional_number("PreferredBlockSize")
        yield make_pool(index, read_blocks(node), dedicated.array(key), block_size=block_size)


def _custom_pools(root: Node) -> Iterator[Pool]:
    for pool_id, node in root.members("Pools"):
        yield make_pool(
            node.number("MemoryTypeIndex"),
            read_blocks(node),
            node.array("DedicatedAllocations"),
            pool_id=pool_id,
            name=node.text("Name"),
            algorithm=read_algorithm(node),
            block_size=node.optional_number("BlockSize"),
        )
