"""Counts and sizes: in total, by heap, by memory type and by pool."""

import dataclasses

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Statistics
from rig.scenarios import BAR, DEVICE, MIB, UPLOAD, gpu, one_block


def test_a_new_allocator_counts_nothing(simulate):
    total = simulate().statistics()
    nothing = Statistics(*[0 for field in dataclasses.fields(Statistics) if not field.kw_only])
    assert (total.heaps, total.memory_types) == ((nothing,) * 2, (nothing,) * 4)


def test_a_pool_reports_every_figure_exactly(simulate):
    allocator = simulate(gpu())
    pool = one_block(allocator, 10000)
    made = [allocator.allocate(size, pool=pool) for size in (100, 200, 300, 400)]
    made[1].free()
    assert pool.statistics() == Statistics(
        block_count=1,
        block_bytes=10000,
        allocation_count=3,
        allocation_bytes=800,
        dedicated_count=0,
        dedicated_bytes=0,
        unused_range_count=2,
        wasted_bytes=0,
        allocation_size_min=100,
        allocation_size_max=400,
        unused_range_size_min=200,
        unused_range_size_max=9000,
    )


def test_totals_are_split_by_heap_and_type_and_a_dedicated_allocation_is_a_block(simulate):
    allocator = simulate(preferred_block_size=8 * MIB)
    allocator.allocate(100, memory_type_bits=1 << DEVICE)
    allocator.allocate(2000, memory_type_bits=1 << BAR, flags=Flags.DEDICATED_MEMORY)
    allocator.allocate(30, pool=one_block(allocator, 4096, UPLOAD))
    total = allocator.statistics()
    assert (total.block_count, total.block_bytes) == (3, MIB + 2000 + 4096)
    assert (total.dedicated_count, total.dedicated_bytes) == (1, 2000)
    assert (total.allocation_size_min, total.allocation_size_max) == (30, 2000)
    assert [part.allocation_bytes for part in total.memory_types] == [100, 30, 0, 2000]
    for parts in (total.heaps, allocator.budgets()):
        figures = [(part.block_bytes, part.allocation_bytes) for part in parts]
        assert figures == [(MIB + 2000, 2100), (4096, 30)]


def test_closing_with_allocations_left_names_them_and_frees_them(simulate):
    allocator = simulate()
    leak = allocator.allocate(1234, name="shadow map")
    allocator.allocate(16, name="returned").free()
    with pytest.warns(ResourceWarning, match="shadow map") as caught:
        allocator.close()
    assert "1234" in str(caught[0].message)
    assert "returned" not in str(caught[0].message)
    assert leak.is_freed
