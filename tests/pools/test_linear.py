"""The linear algorithm as free-at-once, stack, double stack and ring buffer."""

import collections
import functools

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import OutOfDeviceMemoryError, StateError, VirtualBlock
from pyvma import ResourceKind as Kind
from rig.scenarios import MIB, assert_disjoint, free, gpu, offsets, one_block, place

UPPER = Flags.UPPER_ADDRESS


@pytest.fixture(params=["pool", "virtual block"])
def linear(request, simulate):
    """Makes one linear block and returns its `allocate`."""

    def make(size):
        if request.param == "virtual block":
            return VirtualBlock(size, algorithm="linear").allocate
        allocator = simulate(gpu())
        pool = one_block(allocator, size, algorithm="linear")
        return functools.partial(allocator.allocate, pool=pool)

    return make


def assert_full(allocate, size, **options):
    with pytest.raises(OutOfDeviceMemoryError):
        allocate(size, **options)


def test_each_allocation_follows_the_last_at_its_alignment(linear):
    allocate = linear(1000)
    made = [allocate(10), allocate(10, 64), allocate(1), allocate(5, 4)]
    assert offsets(made) == [0, 64, 74, 76]


def test_a_hole_in_the_middle_is_not_reused_until_all_is_free(linear):
    allocate = linear(400)
    made = [allocate(100) for _ in range(3)]
    made[1].free()
    made.append(allocate(100))
    assert made[-1].offset == 300
    assert_full(allocate, 1)
    free([made[2], made[0], made[3]])
    assert allocate(400).offset == 0


def test_a_stack_reuses_its_top_and_the_holes_just_below(linear):
    allocate = linear(1000)
    made = [allocate(100) for _ in range(4)]
    made[3].free()
    top = allocate(50)
    assert top.offset == 300
    free([made[1], made[2], top])
    assert allocate(10).offset == 100


def test_the_upper_stack_grows_down_and_aligns_down(linear):
    allocate = linear(1000)
    made = [allocate(100, flags=UPPER), allocate(10, 64, flags=UPPER), allocate(2, flags=UPPER)]
    assert offsets(made) == [900, 832, 830]
    free(made[1:])
    assert allocate(50, flags=UPPER).offset == 850


@pytest.mark.parametrize("flags", [0, UPPER])
def test_two_stacks_meet_exactly_and_then_fail(linear, flags):
    allocate = linear(1000)
    assert offsets([allocate(300), allocate(500, flags=UPPER)]) == [0, 500]
    assert_full(allocate, 201, flags=flags)
    assert allocate(200, flags=flags).offset == 300
    assert_full(allocate, 1, flags=flags)


def test_a_ring_wraps_only_when_the_end_is_too_small_and_stops_at_its_front(linear):
    allocate = linear(1000)
    made = [allocate(300) for _ in range(3)]
    made[0].free()
    assert offsets([allocate(50), allocate(200), allocate(100)]) == [900, 0, 200]
    assert_full(allocate, 1)
    made[1].free()
    assert allocate(300).offset == 300


def test_a_ring_goes_round_for_ever(linear):
    allocate = linear(1000)
    queue = collections.deque(allocate(300) for _ in range(3))
    for turn in range(3000):
        queue.popleft().free()
        queue.append(allocate(300))
        assert queue[-1].offset == turn % 3 * 300


def test_one_block_serves_as_ring_then_double_stack_with_no_switch(linear):
    allocate = linear(1000)
    first, second = allocate(400), allocate(400)
    first.free()
    wrapped = allocate(400)
    assert wrapped.offset == 0
    second.free()
    assert offsets([allocate(100, flags=UPPER), allocate(100)]) == [900, 400]


def test_a_wrapped_ring_has_no_upper_stack(linear):
    allocate = linear(1000)
    first, _ = allocate(400), allocate(400)
    first.free()
    allocate(400)
    with pytest.raises(StateError, match="wrapped"):
        allocate(100, flags=UPPER)


@pytest.mark.parametrize("flags", [0, UPPER])
def test_an_emptied_block_refuses_more_than_its_size(linear, flags):
    allocate = linear(8 * MIB)
    allocate(MIB).free()
    for size in (10_000_000, 80_000_000, 2**64 - 1):
        assert_full(allocate, size, flags=flags)
    assert allocate(8 * MIB, flags=flags).offset == 0


def test_granularity_holds_in_the_upper_stack_and_where_the_stacks_meet(simulate):
    allocator = simulate(gpu(buffer_image_granularity=1024))
    pool = one_block(allocator, 4096, algorithm="linear")
    allocate = functools.partial(allocator.allocate, pool=pool)
    assert allocate(100, kind=Kind.BUFFER, flags=UPPER).offset == 3996
    image = allocate(100, kind=Kind.IMAGE_OPTIMAL, flags=UPPER)
    assert 2048 <= image.offset <= 3072 - 100
    assert_full(allocate, 2049, kind=Kind.BUFFER)
    assert allocate(2048, kind=Kind.BUFFER).offset == 0


def test_granularity_holds_where_a_ring_meets_its_front(simulate):
    allocator = simulate(gpu(buffer_image_granularity=1024))
    pool = one_block(allocator, 4096, algorithm="linear")
    first, _ = (allocator.allocate(size, kind=Kind.BUFFER, pool=pool) for size in (1500, 2596))
    first.free()
    assert_full(allocator.allocate, 1025, kind=Kind.IMAGE_OPTIMAL, pool=pool)
    assert allocator.allocate(1024, kind=Kind.IMAGE_OPTIMAL, pool=pool).offset == 0


def test_a_stack_spans_several_blocks_and_unwinds(simulate):
    allocator = simulate(gpu(), keep_empty_blocks=0)
    pool = allocator.create_pool(0, algorithm="linear", block_size=1000)
    made = [allocator.allocate(400, pool=pool) for _ in range(6)]
    assert offsets(made) == [0, 400] * 3
    assert_disjoint(made)
    vacated = place(made[3])
    free(made[:2:-1])
    assert pool.statistics().block_count == 2
    assert place(allocator.allocate(400, pool=pool)) == vacated


def test_free_at_once_spans_several_blocks_and_starts_again(simulate):
    allocator = simulate(gpu())
    pool = allocator.create_pool(0, algorithm="linear", block_size=1000, min_blocks=3, max_blocks=3)
    for _ in range(3):
        made = [allocator.allocate(400, pool=pool) for _ in range(6)]
        assert offsets(made) == [0, 400] * 3
        free(made[index] for index in (3, 0, 5, 1, 4, 2))
    assert allocator.device.simulator.calls["vkAllocateMemory"] == 3


@pytest.mark.parametrize("max_blocks", [None, 2])
def test_a_double_stack_in_a_pool_that_may_grow_is_refused(simulate, max_blocks):
    allocator = simulate()
    pool = allocator.create_pool(0, algorithm="linear", block_size=MIB, max_blocks=max_blocks)
    with pytest.raises(ValueError, match="max_blocks"):
        allocator.allocate(100, pool=pool, flags=UPPER)
    assert pool.statistics().block_count == 0
