"""Arranges a dump as the rows of a memory map, for the page and the pictures alike.

Each pool has its own scale. A block is a row; dedicated allocations lie end to end in a few more.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pyvma._text import format_bytes
from pyvma.dump._labels import flag_list, pool_title, totals_line
from pyvma.dump._model import Allocation, Contents, Pool
from pyvma.dump._report import fragmentation

_DEDICATED_ROWS = 8


@dataclass(frozen=True)
class Row:
    """A bar of `size` bytes in which allocation i begins at `starts[i]`."""

    label: str
    is_dedicated: bool
    size: int
    used: int
    starts: Sequence[int]
    allocations: Sequence[Allocation]

    @property
    def amount(self) -> str:
        """`44% of 64 MiB`. Only an empty block says 0%, and only a full one 100%."""
        if self.is_dedicated:
            return format_bytes(self.size)
        share = f"{self.used / (self.size or 1):.0%}"
        if 0 < self.used < self.size:
            share = {"0%": "<1%", "100%": ">99%"}.get(share, share)
        return f"{share} of {format_bytes(self.size)}"


@dataclass(frozen=True)
class Section:
    """A pool's rows. `scale` bytes fill the width of the map."""

    title: str
    place: str
    summary: str
    scale: int
    rows: Sequence[Row]


def lay_out(dump: Contents) -> list[Section]:
    """A section for each pool that holds memory."""
    places = {
        memory_type.index: f"heap {memory_type.heap}  {flag_list(memory_type.flags)}".rstrip()
        for memory_type in dump.memory_types
    }
    return [
        _section(pool, pool_title(dump, pool), "" if dump.is_virtual else places[pool.memory_type])
        for pool in dump.pools
        if pool.statistics.block_count
    ]


def _section(pool: Pool, title: str, place: str) -> Section:
    own = [allocation.size for allocation in pool.dedicated_allocations]
    scale = max(1, sum(own) // _DEDICATED_ROWS, *own, *(block.size for block in pool.blocks))
    rows = [
        Row(
            f"Block {block.id}",
            False,
            block.size,
            block.statistics.allocation_bytes,
            [allocation.offset for allocation in block.allocations],
            block.allocations,
        )
        for block in pool.blocks
    ]
    rows += _dedicated_rows(pool.dedicated_allocations, scale)
    summary = totals_line(pool.statistics)
    if free := pool.statistics.unused_bytes:
        summary += f"; {format_bytes(free)} free, {fragmentation([pool]):.0%} fragmented"
    return Section(title, place, summary, scale, rows)


def _dedicated_rows(allocations: Sequence[Allocation], scale: int) -> Iterator[Row]:
    first = end = 0
    starts: list[int] = []
    for index, allocation in enumerate(allocations):
        if end + allocation.size > scale:
            yield Row("Dedicated", True, end, end, starts, allocations[first:index])
            first, end, starts = index, 0, []
        starts.append(end)
        end += allocation.size
    if starts:
        yield Row("Dedicated", True, end, end, starts, allocations[first:])
