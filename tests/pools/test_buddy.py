"""The buddy algorithm: splitting, merging and rounding waste."""

import functools
import itertools
import json
from types import SimpleNamespace

import pytest

from pyvma import OutOfDeviceMemoryError, VirtualBlock
from rig.scenarios import MIB, free, gpu, offsets, one_block


@pytest.fixture(params=["pool", "virtual block"])
def buddy(request, simulate):
    def make(size):
        if request.param == "virtual block":
            return VirtualBlock(size, algorithm="buddy")
        allocator = simulate(gpu())
        pool = one_block(allocator, size, algorithm="buddy", min_blocks=1)
        allocate = functools.partial(allocator.allocate, pool=pool)
        return SimpleNamespace(allocate=allocate, statistics=pool.statistics, dump=allocator.dump)

    return make


def test_nodes_are_halved_until_the_request_just_fits(buddy):
    block = buddy(4096)
    made = [block.allocate(size) for size in (200, 1000, 256, 257, 2048)]
    assert offsets(made) == [0, 1024, 256, 512, 2048]
    assert [allocation.size for allocation in made] == [200, 1000, 256, 257, 2048]
    with pytest.raises(OutOfDeviceMemoryError):
        block.allocate(1)


def test_free_neighbours_merge_only_if_they_are_buddies(buddy):
    block = buddy(4096)
    made = [block.allocate(1024) for _ in range(4)]
    free(made[1:3])
    with pytest.raises(OutOfDeviceMemoryError):
        block.allocate(2048)
    made[3].free()
    assert block.allocate(2048).offset == 2048


def test_merging_goes_all_the_way_up_in_any_order(buddy):
    block = buddy(4096)
    for order in itertools.permutations(range(4)):
        made = [block.allocate(size) for size in (64, 100, 600, 2000)]
        free(made[index] for index in order)
        with block.allocate(4096) as whole:
            assert whole.offset == 0


def test_an_alignment_above_the_size_is_met(buddy):
    block = buddy(4096)
    assert offsets(block.allocate(64, 1024) for _ in range(4)) == [0, 1024, 2048, 3072]


def test_rounding_waste_counts_as_unused_in_the_summary_and_the_dump(buddy):
    size = MIB + 1023
    block = buddy(size)
    nodes = {300: 512, 5000: 8192, 70000: 131072}
    live = []

    def check():
        counts, total = block.statistics(), json.loads(block.dump())["Total"]
        used = sum(allocation.size for allocation in live)
        assert (counts.allocation_bytes, counts.unused_bytes) == (used, size - used)
        assert counts.wasted_bytes == 1023 + sum(nodes[a.size] - a.size for a in live)
        assert (total["AllocationBytes"], total["BlockBytes"]) == (used, size)
        assert total["UnusedRangeCount"] == counts.unused_range_count

    for request in nodes:
        live.append(block.allocate(request))
        check()
    while live:
        live.pop(0).free()
        check()
    with pytest.raises(OutOfDeviceMemoryError):
        block.allocate(MIB + 1)
    assert block.allocate(MIB).offset == 0


def test_a_buddy_pool_grows_by_whole_blocks(simulate):
    allocator = simulate(gpu())
    pool = allocator.create_pool(0, algorithm="buddy", block_size=4096)
    assert offsets(allocator.allocate(1025, pool=pool) for _ in range(5)) == [0, 2048, 0, 2048, 0]
    assert pool.statistics().block_count == 3
