"""Sub-allocating offsets with no Vulkan."""

import pytest

from pyvma import OutOfDeviceMemoryError, StateError, VirtualBlock
from rig.scenarios import ALGORITHMS, assert_disjoint, free, offsets

every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)


def assert_merged(block):
    counts = block.statistics()
    assert block.is_empty
    assert (counts.unused_range_count, counts.unused_range_size_max) == (1, block.size)
    block.validate()


def test_a_hole_too_small_by_one_size_class_is_passed_over():
    block = VirtualBlock(50331648)
    first, second = block.allocate(576, 2), block.allocate(648, 2)
    first.free()
    third = block.allocate(720, 2)
    assert offsets([second, third]) == [576, 1224]
    free([second, third])
    assert_merged(block)


@pytest.mark.parametrize("step", [-1, 0, 1])
def test_holes_around_every_power_of_two_take_their_size_and_no_more(step):
    for size in [32400, *(2**k + step for k in range(1, 41))]:
        block = VirtualBlock(size + 2)
        left, hole, right = block.allocate(1), block.allocate(size), block.allocate(1)
        hole.free()
        with pytest.raises(OutOfDeviceMemoryError):
            block.allocate(size + 1)
        again = block.allocate(size)
        assert offsets([left, again, right]) == [0, 1, size + 1]
        free([left, right, again])
        assert_merged(block)


@every_algorithm
def test_a_size_of_zero_is_refused_and_changes_nothing(algorithm):
    block = VirtualBlock(1024, algorithm=algorithm)
    first = block.allocate(100)
    before = block.dump()
    with pytest.raises(ValueError, match="size"):
        block.allocate(0)
    assert block.dump() == before
    free([first, block.allocate(100)])
    assert_merged(block)


@every_algorithm
def test_offsets_have_64_bits(algorithm):
    block = VirtualBlock(2**63, algorithm=algorithm)
    assert offsets(block.allocate(2**61, 2**61) for _ in range(4)) == [n << 61 for n in range(4)]


def test_tlsf_takes_any_alignment():
    block = VirtualBlock(100)
    made = [block.allocate(5), block.allocate(24, 12), block.allocate(58, 7)]
    assert offsets(made) == [0, 12, 42]


@pytest.mark.parametrize("algorithm", ["linear", "buddy"])
def test_only_tlsf_grows_and_takes_odd_alignments(algorithm):
    block = VirtualBlock(1024, algorithm=algorithm)
    with pytest.raises(ValueError, match="power of two"):
        block.allocate(24, 12)
    with pytest.raises((ValueError, StateError), match=r"(?i)tlsf"):
        block.grow(2048)
    assert block.size == 1024


@pytest.mark.parametrize("used", [60, 100])
def test_growing_moves_nothing_and_extends_the_last_free_range(used):
    block = VirtualBlock(100)
    first = block.allocate(used)
    block.grow(2**40)
    assert offsets([first, block.allocate(2**40 - used)]) == [0, used]
    assert block.size == block.statistics().allocation_bytes == 2**40


def test_a_block_does_not_shrink():
    block = VirtualBlock(100)
    block.grow(100)
    with pytest.raises(ValueError, match="100"):
        block.grow(99)


@every_algorithm
def test_clearing_ends_every_allocation_and_old_handles_free_nothing_new(algorithm):
    block = VirtualBlock(1024, algorithm=algorithm)
    old = [block.allocate(256) for _ in range(4)]
    block.clear()
    assert_merged(block)
    new = block.allocate(1024)
    assert all(allocation.is_freed for allocation in old)
    free(old)
    assert (new.is_freed, block.statistics().allocation_count) == (False, 1)


@every_algorithm
def test_a_margin_separates_allocations(algorithm):
    block = VirtualBlock(1024, algorithm=algorithm, debug_margin=8)
    assert_disjoint([block.allocate(32) for _ in range(10)], gap=8)


def test_an_allocation_keeps_a_name_and_any_object():
    payload = object()
    with VirtualBlock(100).allocate(10, name="mesh", user_data=payload) as allocation:
        assert (allocation.name, allocation.user_data) == ("mesh", payload)
        allocation.name, allocation.user_data = None, 5
        assert (allocation.name, allocation.user_data) == (None, 5)
    assert allocation.is_freed


def test_out_of_memory_gives_the_numbers():
    with pytest.raises(OutOfDeviceMemoryError, match=r"(?s)1001.*1000"):
        VirtualBlock(1000).allocate(1001)
