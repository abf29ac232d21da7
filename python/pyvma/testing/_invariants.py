"""`check_invariants`: the caller's allocations against the kit's model of memory.

`pyvma check` uses it too, so it imports neither hypothesis nor pytest.
"""

from collections.abc import Iterable
from typing import NamedTuple

from pyvma import (
    Allocation,
    Allocator,
    Buffer,
    Device,
    Image,
    Pool,
    ResourceKind,
    VirtualAllocation,
    VirtualBlock,
)
from pyvma.testing import _layout as layout
from pyvma.testing._layout import Rules, Span, require


def check_driver(device: Device) -> None:
    """Fails if the simulator or the validation layer has seen a rule of Vulkan broken."""
    __tracebackhide__ = True
    broken = (device.simulator.violations if device.simulator else []) + device.validation_messages
    require(not broken, "Vulkan's rules were broken:\n  " + "\n  ".join(broken))


def span_of(allocation: Allocation) -> Span:
    return Span(
        allocation.memory,
        allocation.offset,
        allocation.size,
        allocation.alignment,
        allocation.kind,
        allocation.name,
        allocation.is_dedicated,
    )


class ArenaBuffer(NamedTuple):
    size: int
    memory_type: int
    span: Span


def arena_buffers(allocator: Allocator) -> dict[int, ArenaBuffer]:
    """The buffers of the open arenas, by generation. They have no Python object to be listed."""
    return {
        generation: ArenaBuffer(size, memory_type, span_at(place, "an arena's buffer"))
        for generation, size, memory_type, place in allocator._arena_buffers()
    }


def span_at(place: tuple[int, int, int, int, int, bool], name: str | None = None) -> Span:
    memory, offset, size, alignment, kind, is_dedicated = place
    return Span(memory, offset, size, alignment, ResourceKind(kind), name, is_dedicated)


def placed(items: Iterable[Allocation | Buffer | Image]) -> list[Allocation]:
    """The allocations behind `items` that have memory now, each once: aliases share one."""
    found = (item.allocation if isinstance(item, Buffer | Image) else item for item in items)
    return [one for one in dict.fromkeys(found) if not one.is_freed and not one.is_lost]


def virtual_spans(allocations: Iterable[VirtualAllocation]) -> list[Span]:
    live = (one for one in dict.fromkeys(allocations) if not one.is_freed)
    return [Span(0, one.offset, one.size, name=one.name) for one in live]


def check_invariants(
    owner: Allocator | VirtualBlock,
    allocations: Iterable[Allocation | Buffer | Image | VirtualAllocation],
    *,
    ignore_granularity: Iterable[Pool] = (),
) -> None:
    """Raise AssertionError unless `allocations` are sound, and are all that `owner` holds.

    It works out overlap, bounds, alignment, granularity and statistics from each allocation's
    place, without the allocator's `validate()`. It also fails on what the simulator or the
    validation layer has reported. Freed, retired and lost allocations are passed over.
    `ignore_granularity` lists the pools that were created with that setting.
    """
    __tracebackhide__ = True
    items = list(allocations)
    virtual = [item for item in items if isinstance(item, VirtualAllocation)]
    real = [item for item in items if not isinstance(item, VirtualAllocation)]
    if isinstance(owner, VirtualBlock) and not real:
        _check_virtual_block(owner, virtual_spans(virtual))
    elif isinstance(owner, Allocator) and not virtual:
        _check_allocator(owner, placed(real), list(ignore_granularity))
    else:
        raise TypeError(
            "give an Allocator with its allocations, buffers and images, "
            "or a VirtualBlock with its virtual allocations"
        )


def _check_count(held: int, listed: int) -> None:
    cause = "a leak, or an incomplete list" if held > listed else "some are not its own"
    require(held == listed, f"{held} allocation(s) are live, but {listed} were listed: {cause}")


def _check_virtual_block(block: VirtualBlock, spans: list[Span]) -> None:
    groups, statistics = layout.by_memory(spans), block.statistics()
    layout.check_block(groups.get(0, []), block.size, Rules())
    _check_count(statistics.allocation_count, len(spans))
    layout.check_statistics(statistics, layout.count_blocks({0: block.size}, groups), "the block")


def _check_allocator(allocator: Allocator, live: list[Allocation], unpaged: list[Pool]) -> None:
    device, statistics = allocator.device, allocator.statistics()
    check_driver(device)
    spans = [span_of(allocation) for allocation in live]
    residents = {allocation.memory: allocation for allocation in live}
    of_arenas = arena_buffers(allocator).values()
    groups = layout.by_memory([*spans, *(buffer.span for buffer in of_arenas)])
    for memory, resident in residents.items():
        page = 1 if resident.pool in unpaged else device.limits.buffer_image_granularity
        layout.check_block(groups[memory], resident.memory_size, Rules(granularity=page))
    # What is retired is in the statistics, and in nobody's list.
    retired = allocator._retired()
    _check_count(statistics.allocation_count - len(retired) - len(of_arenas), len(spans))
    typed = [(residents[span.memory].memory_type, span) for span in spans]
    typed += [(index, Span(0, 0, size, is_dedicated=alone)) for index, size, alone in retired]
    typed += [(buffer.memory_type, buffer.span) for buffer in of_arenas]
    everything = [span for _, span in typed]
    layout.check_statistics(statistics, layout.count_allocations(everything), "the allocator")
    for index, reported in enumerate(statistics.memory_types):
        own = [span for memory_type, span in typed if memory_type == index]
        layout.check_statistics(reported, layout.count_allocations(own), f"memory type {index}")
    # Empty blocks show in no allocation, so they are bounded here rather than counted.
    occupied = sum(resident.memory_size for resident in residents.values())
    require(
        statistics.block_count >= len(residents) and statistics.block_bytes >= occupied,
        f"{statistics} misses some of the {len(residents)} blocks in use ({occupied} bytes)",
    )
