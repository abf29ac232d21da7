"""What `pyvma inspect` finds in a dump, as plain data that is also its JSON output."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from pyvma.dump._labels import heap_use
from pyvma.dump._model import Allocation, Contents, Heap, Pool

REPORT_VERSION = 1


def fragmentation(pools: Sequence[Pool]) -> float:
    """The share of free bytes that lie outside the largest free range of their block."""
    free = largest = 0
    for pool in pools:
        for block in pool.blocks:
            sizes = [unused.size for unused in block.unused_ranges]
            free += sum(sizes)
            largest += max(sizes, default=0)
    return (free - largest) / free if free else 0.0


def releasable_blocks(pool: Pool) -> int:
    """The blocks left over if the allocations filled the largest ones with no gap.

    No defragmentation releases more: alignment and a pool's minimum can only lower the number.
    """
    unplaced = sum(block.statistics.allocation_bytes for block in pool.blocks)
    spare = sorted(block.size for block in pool.blocks)
    while unplaced > 0:
        unplaced -= spare.pop()
    return len(spare)


def build_report(dump: Contents, top: int) -> dict[str, Any]:
    """Report on a dump. `pools` is in the order of `dump.pools`."""
    heap_of_type = {memory_type.index: memory_type.heap for memory_type in dump.memory_types}
    heaps = {heap.index: heap for heap in dump.heaps}
    pools_of_heap = defaultdict(list)
    for pool in dump.pools:
        pools_of_heap[heap_of_type[pool.memory_type]].append(pool)
    largest = heapq.nlargest(top, _placed_allocations(dump), key=lambda placed: placed[0].size)
    return {
        "version": REPORT_VERSION,
        "format": dump.format,
        "gpu": dump.gpu,
        "is_virtual": dump.is_virtual,
        "is_detailed": dump.is_detailed,
        "notes": list(dump.notes),
        "total": asdict(dump.statistics) | _packing(dump, dump.pools),
        "heaps": [_heap(heap) | _packing(dump, pools_of_heap[heap.index]) for heap in dump.heaps],
        "pools": [
            _pool(pool, heaps[heap_of_type[pool.memory_type]]) | _packing(dump, [pool])
            for pool in dump.pools
        ],
        "arenas": [asdict(arena) for arena in dump.arenas],
        "largest_allocations": [
            asdict(allocation) | {"pool": pool, "block": block}
            for allocation, pool, block in largest
        ],
        "names": _largest_names(dump, top) if dump.is_detailed else None,
    }


def _largest_names(dump: Contents, top: int) -> list[dict[str, Any]]:
    """Many small allocations of one name can outweigh the largest one."""
    counts: Counter[str | None] = Counter()
    sizes: Counter[str | None] = Counter()
    for allocation in dump.allocations():
        counts[allocation.name or None] += 1
        sizes[allocation.name or None] += allocation.size
    return [
        {"name": name, "allocation_count": counts[name], "allocation_bytes": size}
        for name, size in sizes.most_common(top)
    ]


def _placed_allocations(dump: Contents) -> Iterator[tuple[Allocation, int, int | None]]:
    for index, pool in enumerate(dump.pools):
        for block in pool.blocks:
            for allocation in block.allocations:
                yield allocation, index, block.id
        for allocation in pool.dedicated_allocations:
            yield allocation, index, None


def _heap(heap: Heap) -> dict[str, Any]:
    usage, limit = heap_use(heap)
    return {
        "index": heap.index,
        "flags": list(heap.flags),
        "size": heap.size,
        "usage": heap.usage,
        "budget": heap.budget,
        "budget_share": usage / limit if limit else None,
        **asdict(heap.statistics),
        "breakdown": heap.breakdown and asdict(heap.breakdown),
    }


def _pool(pool: Pool, heap: Heap) -> dict[str, Any]:
    _, limit = heap_use(heap)
    return {
        "memory_type": pool.memory_type,
        "heap": heap.index,
        "id": pool.id,
        "name": pool.name,
        "algorithm": pool.algorithm,
        "budget_share": pool.statistics.block_bytes / limit if limit else None,
        "dedicated_count": len(pool.dedicated_allocations),
        **asdict(pool.statistics),
    }


def _packing(dump: Contents, pools: Sequence[Pool]) -> dict[str, Any]:
    ranges = (unused for pool in pools for block in pool.blocks for unused in block.unused_ranges)
    figures = {
        "largest_unused_range": max((unused.size for unused in ranges), default=0),
        "fragmentation": fragmentation(pools),
        # A virtual block is its owner's to keep, however empty.
        "releasable_blocks": 0 if dump.is_virtual else sum(map(releasable_blocks, pools)),
    }
    return figures if dump.is_detailed else dict.fromkeys(figures)
