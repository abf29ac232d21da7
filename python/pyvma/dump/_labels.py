"""The wording that the terminal, the page and the pictures share. All of it is printable."""

import os
import re
from collections.abc import Iterable

from pyvma._text import counted, format_bytes, shorten
from pyvma.dump._model import Contents, Heap, Kind, Pool, Statistics

BRIEF = "This is a brief dump: it has totals, but no pools, blocks or allocations."

KIND_LABELS: dict[Kind, str] = {
    "BUFFER": "Buffer",
    "IMAGE_OPTIMAL": "Optimal image",
    "IMAGE_LINEAR": "Linear image",
    "IMAGE_UNKNOWN": "Other image",
    "UNKNOWN": "Unknown kind",
}


_UP_TO_A_WORD = re.compile(r".*(?:[\s_/\\:|\])>]|(?<![0-9])[-.])", re.DOTALL)


def dump_title(dump: Contents) -> str:
    """The GPU's name, where the dump has it."""
    return "Virtual block" if dump.is_virtual else shorten(dump.gpu or "Unnamed GPU", 72)


def shared_prefix(names: Iterable[str | None]) -> str:
    """The words that every name starts with, or else nine names in ten: a label can do without.

    It is not printable yet. A name that starts with it always has more to follow.
    """
    distinct = {name for name in names if name}
    ordered = sorted(distinct)
    for most in (len(ordered), len(ordered) - len(ordered) // 10):
        # Names with one start are neighbours, so the ends of a run speak for all of it.
        for first, last in zip(ordered, ordered[most - 1 :], strict=False) if most > 1 else ():
            common = os.path.commonprefix([first[:-1], last])  # noqa: RUF071 (these are no paths)
            words = _UP_TO_A_WORD.match(common)
            if words and len(words[0]) >= 4 and words[0] not in distinct:
                return words[0]
    return ""


def prefix_line(prefix: str) -> str:
    """Tells the reader what the labels lack."""
    return f'Labels leave out the prefix "{shorten(prefix, 80)}".'


def pool_title(dump: Contents, pool: Pool) -> str:
    """Tells a pool from the others of its dump."""
    if dump.is_virtual:
        return "Virtual block"
    if pool.id is None:
        return f"Type {pool.memory_type} default pool"
    name = f' "{shorten(pool.name, 36)}"' if pool.name else ""
    algorithm = f" ({pool.algorithm})" if pool.algorithm else ""
    return f"Type {pool.memory_type} pool {pool.id}{name}{algorithm}"


def flag_list(flags: tuple[str, ...]) -> str:
    """Flags on one line."""
    return shorten(" ".join(flags), 96)


def totals_line(totals: Statistics) -> str:
    """`3 allocations, 1 KiB of 32 MiB in 1 block`."""
    return (
        f"{counted(totals.allocation_count, 'allocation')}, "
        f"{format_bytes(totals.allocation_bytes)} of {format_bytes(totals.block_bytes)} "
        f"in {counted(totals.block_count, 'block')}"
    )


def heap_use(heap: Heap) -> tuple[int, int | None]:
    """Usage and budget, for which older dumps have only the blocks' bytes and the heap's size."""
    usage = heap.statistics.block_bytes if heap.usage is None else heap.usage
    return usage, heap.size if heap.budget is None else heap.budget


def heap_line(heap: Heap) -> str:
    """`96 MiB of 6.28 GiB budget`."""
    usage, limit = heap_use(heap)
    if limit is None:
        return f"{format_bytes(usage)} in use"
    noun = "heap" if heap.budget is None else "budget"
    over = " (over)" if usage > limit else ""
    return f"{format_bytes(usage)} of {format_bytes(limit)} {noun}{over}"
