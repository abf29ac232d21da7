"""The kit's own model of memory: plain intervals, with none of the allocator's data structures.

It is slow and simple on purpose, so that it is unlikely to share a fault with what it checks.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from pyvma import ResourceKind, Statistics


def require(condition: object, message: str) -> None:
    """An assertion that `python -O` does not remove."""
    __tracebackhide__ = True
    if not condition:
        raise AssertionError(message)


class Span(NamedTuple):
    """Where an allocation is; or, before it has a place, what it needs."""

    memory: int
    offset: int
    size: int
    alignment: int = 1
    kind: ResourceKind = ResourceKind.BUFFER
    name: str | None = None
    is_dedicated: bool = False

    @property
    def end(self) -> int:
        return self.offset + self.size

    def __str__(self) -> str:
        name = "an allocation" if self.name is None else repr(self.name)
        memory = f" of memory {self.memory:#x}" if self.memory else ""
        return f"{name} at {self.offset}..{self.end}{memory}"


class Rules(NamedTuple):
    """What placement must respect in one pool or virtual block."""

    algorithm: str = "tlsf"
    granularity: int = 1
    margin: int = 0

    def extent(self, size: int) -> int:
        """The bytes that an allocation keeps from others."""
        size += self.margin
        return 1 << (size - 1).bit_length() if self.algorithm == "buddy" else size

    def capacity(self, block_size: int) -> int:
        """The bytes of a block that can be used."""
        return 1 << block_size.bit_length() - 1 if self.algorithm == "buddy" else block_size


def round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple


def conflict(a: Span, b: Span) -> bool:
    """Whether the two must keep to different pages of bufferImageGranularity."""
    kinds = {a.kind, b.kind}
    return ResourceKind.UNKNOWN in kinds or (ResourceKind.IMAGE_OPTIMAL in kinds and len(kinds) > 1)


def by_memory(spans: Iterable[Span]) -> dict[int, list[Span]]:
    """The spans of each memory object, in address order."""
    groups: dict[int, list[Span]] = {}
    for span in sorted(spans, key=lambda span: span.offset):
        groups.setdefault(span.memory, []).append(span)
    return groups


def check_block(spans: Sequence[Span], size: int, rules: Rules) -> None:
    """Checks bounds, alignment, overlap, margins and pages of spans in address order."""
    for span in spans:
        if span.offset % span.alignment:
            raise AssertionError(f"{span} is not aligned to {span.alignment}")
        if span.end + (0 if span.is_dedicated else rules.margin) > size:
            raise AssertionError(f"{span} reaches beyond its block of {size} bytes")
    page = rules.granularity
    for low, high in pairwise(spans):
        if low.end > high.offset:
            raise AssertionError(f"{low} overlaps {high}")
        if low.offset + rules.extent(low.size) > high.offset:
            raise AssertionError(f"{high} is in the margin or rounding of {low}")
        if (low.end - 1) // page == high.offset // page and conflict(low, high):
            raise AssertionError(
                f"{low} ({low.kind.name}) shares a {page}-byte page with {high} ({high.kind.name})"
            )


def neighbours(spans: Sequence[Span]) -> Iterator[tuple[Span | None, Span | None]]:
    """What lies below and above each gap, given spans in address order."""
    return pairwise([None, *spans, None])


def fits_between(low: Span | None, high: Span | None, size: int, need: Span, rules: Rules) -> bool:
    """Whether `need` fits one gap of a block of `size` bytes."""
    start, end, page = 0, rules.capacity(size), rules.granularity
    if low is not None:
        start = round_up(low.offset + rules.extent(low.size), page if conflict(low, need) else 1)
    if high is not None:
        end = high.offset - (high.offset % page if conflict(high, need) else 0)
    extent = rules.extent(need.size)
    alignment = max(need.alignment, extent) if rules.algorithm == "buddy" else need.alignment
    return round_up(start, alignment) + extent <= end


def fits(blocks: Mapping[int, int], spans: Iterable[Span], need: Span, rules: Rules) -> bool:
    """Whether `need` fits any gap of the blocks, which map memory objects to their sizes."""
    groups = by_memory(spans)
    return any(
        fits_between(low, high, size, need, rules)
        for memory, size in blocks.items()
        for low, high in neighbours(groups.get(memory, []))
    )


def fits_linear(
    blocks: Mapping[int, int],
    stacks: tuple[Sequence[Span], Sequence[Span]],
    need: Span,
    rules: Rules,
    *,
    is_ring: bool,
) -> bool:
    """Whether `need` fits where the linear algorithm may put it.

    `stacks` are the lower and the upper allocations, oldest first. `is_ring` allows wrapping round.
    """
    lower, upper = stacks
    groups = by_memory([*lower, *upper])
    if fits({memory: blocks[memory] for memory in blocks.keys() - groups}, [], need, rules):
        return True
    if not groups:
        return False
    newest = lower[-1] if lower else None
    memory = (newest or upper[-1]).memory
    spans = groups[memory]
    may_wrap = is_ring and not upper and newest == spans[-1]
    return any(
        fits_between(low, high, blocks[memory], need, rules)
        for low, high in neighbours(spans)
        if low == newest or (low is None and may_wrap)
    )


def has_wrapped(lower: Sequence[Span]) -> bool:
    """Whether a ring, given oldest first, has started again from the bottom."""
    return bool(lower) and lower[-1].offset < lower[0].offset


def count_allocations(spans: Sequence[Span]) -> dict[str, int]:
    """The fields of Statistics that follow from the allocations alone."""
    sizes = [span.size for span in spans]
    dedicated = [span.size for span in spans if span.is_dedicated]
    return {
        "allocation_count": len(sizes),
        "allocation_bytes": sum(sizes),
        "allocation_size_min": min(sizes, default=0),
        "allocation_size_max": max(sizes, default=0),
        "dedicated_count": len(dedicated),
        "dedicated_bytes": sum(dedicated),
    }


def count_blocks(blocks: Mapping[int, int], groups: Mapping[int, list[Span]]) -> dict[str, int]:
    """The fields of Statistics, but for waste, given every block and the spans `by_memory`."""
    gaps = [
        gap
        for memory, size in blocks.items()
        for low, high in neighbours(groups.get(memory, []))
        if (gap := (high.offset if high else size) - (low.end if low else 0))
    ]
    return {
        **count_allocations([span for memory in blocks for span in groups.get(memory, [])]),
        "block_count": len(blocks),
        "block_bytes": sum(blocks.values()),
        "unused_range_count": len(gaps),
        "unused_range_size_min": min(gaps, default=0),
        "unused_range_size_max": max(gaps, default=0),
    }


def count_waste(spans: Iterable[Span], size: int, rules: Rules) -> int:
    """The unused bytes of one block that no request can have."""
    waste = size - rules.capacity(size)
    for span in spans:
        if span.is_dedicated:
            return 0
        extent = rules.extent(span.size)
        if rules.algorithm == "buddy" and span.kind == ResourceKind.UNKNOWN:
            extent = max(extent, min(rules.granularity, rules.capacity(size)))
        waste += extent - span.size
    return waste


def check_statistics(reported: Statistics, expected: Mapping[str, int], what: str) -> None:
    for field, value in expected.items():
        if (found := getattr(reported, field)) != value:
            raise AssertionError(f"{what} reports {field}={found}, but it should be {value}")
