"""Margins, corruption detection and fill patterns."""

import itertools

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import CorruptionError, StateError
from rig.scenarios import (
    ALGORITHMS,
    DEVICE,
    KIB,
    MIB,
    NON_COHERENT,
    assert_disjoint,
    assert_intact,
    checkerboard,
    free,
    gpu,
    offsets,
    one_block,
    place,
)

GUARDED = {"debug_margin": 16}
every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)


def overrun(allocator, allocation, distance=0):
    offset = allocation.offset + allocation.size + distance
    allocator.device.simulator.write_device(allocation.memory, offset, b"\x01")


@pytest.mark.parametrize(
    ("algorithm", "expected"),
    [("tlsf", [0, 80, 160]), ("linear", [0, 80, 160]), ("buddy", [0, 128, 256])],
)
def test_a_margin_follows_each_allocation_and_counts_as_waste(simulate, algorithm, expected):
    allocator = simulate(gpu(), debug_margin=16)
    pool = one_block(allocator, 4096, algorithm=algorithm)
    assert offsets(allocator.allocate(64, pool=pool) for _ in range(3)) == expected
    counts = pool.statistics()
    assert (counts.allocation_bytes, counts.wasted_bytes) == (192, 3 * (expected[1] - 64))


def test_the_upper_stack_has_margins_too(simulate):
    allocator = simulate(gpu(), **GUARDED)
    pool = one_block(allocator, 1000, algorithm="linear")
    made = [allocator.allocate(100, pool=pool, flags=Flags.UPPER_ADDRESS) for _ in range(2)]
    assert offsets(made) == [884, 768]


@every_algorithm
def test_margins_do_not_stop_free_ranges_from_merging(simulate, algorithm):
    allocator = simulate(gpu(), debug_margin=16)
    with one_block(allocator, 4 * MIB, algorithm=algorithm) as pool:
        for order in itertools.permutations(range(4)):
            made = [allocator.allocate(size, 16, pool=pool) for size in (64, 16, 4, MIB, 20)]
            free(made[1::2])
            made = [*made[::2], allocator.allocate(196596, 16, pool=pool)]
            assert_disjoint(made, gap=16)
            free(made[index] for index in order)
            counts = pool.statistics()
            assert (counts.unused_range_count, counts.unused_range_size_max) == (1, 4 * MIB)


@every_algorithm
@pytest.mark.parametrize("distance", [0, 15])
def test_an_overrun_is_reported_with_the_name_and_offset(simulate, algorithm, distance):
    allocator = simulate(gpu(), **GUARDED)
    pool, innocent = (one_block(allocator, 4096, algorithm=algorithm) for _ in range(2))
    made = [allocator.allocate(101, pool=pool, name=name) for name in ("left", "culprit", "right")]
    for allocation in made:
        allocation.write(b"\xff" * 101)
    allocator.check_corruption()
    overrun(allocator, made[1], distance)
    innocent.check_corruption()
    report = rf"culprit.*offset {made[1].offset + 101 + distance}\b"
    for check in (pool.check_corruption, allocator.check_corruption, made[1].free):
        with pytest.raises(CorruptionError, match=report):
            check()
    assert made[1].is_freed
    allocator.check_corruption()


def test_the_default_pools_are_guarded(simulate):
    allocator = simulate(**GUARDED)
    allocation = allocator.allocate(100, flags=Flags.HOST_ACCESS_RANDOM)
    overrun(allocator, allocation)
    with pytest.raises(CorruptionError):
        allocation.free()


@pytest.mark.parametrize("choices", [{}, {"prefer_device_copies": True}])
def test_guards_move_with_their_allocations(simulate, choices):
    allocator = simulate(gpu(), **GUARDED)
    pool = allocator.create_pool(0, block_size=8 * KIB)
    contents = checkerboard(lambda: allocator.allocate(1000, pool=pool), 32)
    moved = allocator.defragment(pools=[pool], algorithm="full", **choices).moved
    allocator.check_corruption()
    assert_intact(contents)
    assert_disjoint(contents, gap=16)
    overrun(allocator, moved[0])
    with pytest.raises(CorruptionError):
        moved[0].free()


@pytest.mark.parametrize("choices", [{}, {"prefer_device_copies": True}])
def test_moving_an_allocation_does_not_hide_its_overrun(simulate, choices):
    allocator = simulate(gpu(), **GUARDED)
    pool = one_block(allocator, 4096)
    hole, culprit = (allocator.allocate(1000, pool=pool, name="culprit") for _ in range(2))
    hole.free()
    overrun(allocator, culprit)
    with pytest.raises(CorruptionError, match="culprit"):
        allocator.defragment(pools=[pool], **choices)
        culprit.free()


def test_a_check_that_could_find_nothing_says_so(simulate):
    with pytest.raises(StateError, match="detect_corruption"):
        simulate(debug_margin=16, detect_corruption=False).check_corruption()
    with pytest.raises(StateError, match=r"(?i)host.visible"):
        simulate(**GUARDED).create_pool(DEVICE).check_corruption()
    with pytest.raises(ValueError, match="debug_margin"):
        simulate(detect_corruption=True)


@every_algorithm
@pytest.mark.parametrize("memory_type", [1, NON_COHERENT])
def test_memory_is_filled_when_allocated_and_when_freed(simulate, algorithm, memory_type):
    allocator = simulate("mobile", debug_fill=True)
    pool = one_block(allocator, 4096, memory_type, algorithm=algorithm)
    allocation, neighbour = (allocator.allocate(100, pool=pool) for _ in range(2))
    where, read = place(allocation), allocator.device.simulator.read_device
    assert read(*where, 100) == b"\xdc" * 100
    allocation.free()
    assert read(*where, 100) == b"\xef" * 100
    assert neighbour.read() == b"\xdc" * 100


def test_with_debugging_off_memory_is_never_mapped(simulate):
    allocator = simulate(gpu())
    allocator.allocate(100).free()
    assert allocator.device.simulator.calls["vkMapMemory"] == 0


def test_an_overrun_allocation_is_skipped_with_that_reason(simulate):
    allocator = simulate(gpu(), **GUARDED)
    pool = one_block(allocator, 4096)
    hole, culprit = (allocator.allocate(1000, pool=pool) for _ in range(2))
    hole.free()
    overrun(allocator, culprit)
    result = allocator.defragment(pools=[pool])
    assert (result.moved, result.skipped) == ([], {culprit: "overrun"})
