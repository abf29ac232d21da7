"""The way from free space to out of memory, and the settings that size and keep blocks."""

import logging
import re

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Allocator, MemoryProperty, OutOfDeviceMemoryError, VulkanError
from rig.scenarios import (
    BAR,
    DEVICE,
    GIB,
    KIB,
    MIB,
    RGBA8,
    STORAGE,
    TEXTURE,
    assert_disjoint,
    free,
    gpu,
)

OUT_OF_HOST_MEMORY, DEVICE_LOST, MAP_FAILED, TOO_MANY_OBJECTS = -1, -4, -5, -10


def fill_until_full_size(allocator, size):
    """Fills the default pool's blocks completely, up to one of the preferred size."""
    made = [allocator.allocate(size // 16)]
    while made[-1].memory_size < size or allocator.statistics().unused_bytes:
        made.append(allocator.allocate(size // 16))
        assert len(made) < 1000
    return made


def test_nothing_is_allocated_before_the_first_request(simulate):
    assert simulate().device.simulator.calls["vkAllocateMemory"] == 0


def test_free_space_is_used_before_the_driver_is_called(simulate):
    allocator = simulate()
    assert len({allocator.allocate(16 * KIB).memory for _ in range(100)}) == 1
    assert allocator.device.simulator.calls["vkAllocateMemory"] == 1


@pytest.mark.parametrize(("heap", "first"), [(8 * GIB, 32 * MIB), (GIB, 16 * MIB), (64 * MIB, MIB)])
def test_with_fewest_calls_the_first_block_is_an_eighth_of_the_largest(simulate, heap, first):
    assert simulate(gpu([heap]), policy="fewest_calls").allocate(KIB).memory_size == first


def test_blocks_grow_to_the_preferred_size_and_no_further(simulate):
    sizes = []
    allocator = simulate(preferred_block_size=8 * MIB, on_allocate=lambda *a: sizes.append(a[2]))
    for _ in range(500):
        allocator.allocate(256 * KIB)
    assert (sizes[0], sizes[-1]) == (MIB, 8 * MIB)
    assert sizes == sorted(sizes)


def test_requests_larger_than_the_first_block_share_larger_ones(simulate):
    allocator = simulate(preferred_block_size=64 * MIB)
    assert allocator.allocate(KIB).memory_size == 8 * MIB
    made = [allocator.allocate(10 * MIB) for _ in range(10)]
    assert not any(allocation.is_dedicated for allocation in made)
    assert len({allocation.memory for allocation in made}) <= 5


@pytest.mark.parametrize(
    ("failures", "memory_type", "memory_size", "dedicated"),
    [
        (0, DEVICE, 16 * MIB, False),
        (1, DEVICE, 8 * MIB, False),
        (2, DEVICE, 4 * MIB, False),
        (3, DEVICE, 2 * MIB, False),
        (4, DEVICE, MIB, False),
        (5, DEVICE, 512 * KIB, False),
        (6, DEVICE, 300 * KIB, True),
        (7, BAR, 2 * MIB, False),
    ],
)
def test_each_refusal_leads_one_step_down_the_ladder(
    simulate, failures, memory_type, memory_size, dedicated
):
    allocator = simulate(preferred_block_size=16 * MIB)
    fill_until_full_size(allocator, 16 * MIB)
    allocator.device.simulator.fail(
        "vkAllocateMemory", times=failures or 1, after=0 if failures else 1
    )
    made = allocator.allocate(300 * KIB)
    assert (made.memory_type, made.memory_size) == (memory_type, memory_size)
    assert made.is_dedicated == dedicated


def test_out_of_memory_comes_after_every_type_and_names_them(simulate):
    allocator = simulate()
    allocator.device.simulator.fail("vkAllocateMemory", times=1000)
    with pytest.raises(OutOfDeviceMemoryError, match="12345 bytes") as failure:
        allocator.allocate(12345)
    assert isinstance(failure.value, MemoryError)
    assert set(re.findall(r"type (\d)", str(failure.value))) == set("0123")
    assert allocator.statistics().block_count == 0
    assert [budget.usage for budget in allocator.budgets()] == [0, 0]


def test_a_lost_device_is_not_retried(simulate):
    allocator = simulate()
    allocator.device.simulator.fail("vkAllocateMemory", result=DEVICE_LOST)
    with pytest.raises(VulkanError, match="vkAllocateMemory") as failure:
        allocator.allocate(KIB)
    assert failure.value.result == DEVICE_LOST
    assert allocator.device.simulator.calls["vkAllocateMemory"] == 1


def test_a_request_of_over_half_a_block_gets_its_own_memory(simulate):
    allocator = simulate(preferred_block_size=16 * MIB)
    assert not allocator.allocate(8 * MIB).is_dedicated
    large = allocator.allocate(8 * MIB + 1)
    assert (large.is_dedicated, large.offset, large.memory_size) == (True, 0, 8 * MIB + 1)


def test_dedicated_memory_is_tied_to_its_buffer_and_released_with_it(simulate):
    allocator = simulate()
    simulator = allocator.device.simulator
    with allocator.create_buffer(4096, STORAGE, flags=Flags.DEDICATED_MEMORY) as buffer:
        assert buffer.allocation.memory_size == 4096
        assert simulator._memory_info(buffer.allocation.memory)["dedicated"]
    assert simulator.memory_objects == 0


@pytest.mark.parametrize("key", ["prefers_dedicated_from", "requires_dedicated_from"])
def test_the_drivers_wish_for_dedicated_memory_is_followed(simulate, key):
    allocator = simulate(gpu(**{key: 64 * KIB}))
    assert not allocator.create_buffer(32 * KIB, STORAGE).allocation.is_dedicated
    assert allocator.create_buffer(64 * KIB, STORAGE).allocation.is_dedicated
    assert allocator.create_image((128, 128), RGBA8, TEXTURE).allocation.is_dedicated


def test_a_mere_preference_for_dedicated_memory_gives_way_but_a_requirement_does_not(simulate):
    allocator = simulate(gpu(prefers_dedicated_from=KIB, requires_dedicated_from=MIB))
    neighbour = allocator.allocate(16)
    allocator.device.simulator.fail("vkAllocateMemory", times=1000)
    assert allocator.create_buffer(KIB, STORAGE).allocation.memory == neighbour.memory
    with pytest.raises(OutOfDeviceMemoryError):
        allocator.create_buffer(MIB, STORAGE)


def test_never_allocate_uses_only_the_blocks_that_exist(simulate):
    allocator = simulate()
    with pytest.raises(OutOfDeviceMemoryError, match="NEVER_ALLOCATE"):
        allocator.allocate(KIB, flags=Flags.NEVER_ALLOCATE)
    second_best = allocator.allocate(KIB, memory_type_bits=1 << BAR)
    assert allocator.allocate(KIB, flags=Flags.NEVER_ALLOCATE).memory == second_best.memory
    assert allocator.device.simulator.calls["vkAllocateMemory"] == 1


@pytest.mark.parametrize("keep", [0, 1, 2])
def test_empty_blocks_beyond_those_to_keep_are_released(simulate, keep):
    allocator = simulate(preferred_block_size=MIB, keep_empty_blocks=keep)
    made = [allocator.allocate(64 * KIB) for _ in range(80)]
    assert allocator.statistics().block_count >= 5
    free(made)
    kept = allocator.statistics()
    assert kept.block_count == allocator.device.simulator.memory_objects == keep
    assert allocator.trim() == kept.block_bytes
    assert (allocator.trim(), allocator.device.simulator.memory_objects) == (0, 0)


def test_allocating_and_freeing_at_a_block_boundary_does_not_thrash(simulate):
    allocator = simulate(preferred_block_size=MIB)
    fill_until_full_size(allocator, MIB)
    before = allocator.device.simulator.calls["vkAllocateMemory"]
    for _ in range(50):
        allocator.allocate(KIB).free()
    assert allocator.device.simulator.calls["vkAllocateMemory"] == before + 1


def test_a_kept_empty_block_makes_way_for_a_request_that_needs_the_heap(simulate):
    allocator = simulate(gpu([64 * MIB], [(0, 1), (0, 7)]))
    allocator.allocate(KIB, memory_type_bits=0b10).free()
    assert allocator.allocate(64 * MIB, memory_type_bits=0b01).memory_size == 64 * MIB


def test_a_batch_of_pages_is_alike_and_aligned(simulate):
    allocator = simulate(preferred_block_size=MIB)
    made = allocator.allocate_pages(40, 64 * KIB, 64 * KIB, name="tile")
    assert len(made) == 40
    assert {(a.size, a.offset % (64 * KIB), a.name) for a in made} == {(64 * KIB, 0, "tile")}
    assert_disjoint(made)
    assert allocator.allocate_pages(0, KIB) == []


@pytest.mark.parametrize("flags", [0, Flags.DEDICATED_MEMORY])
def test_a_batch_that_does_not_fit_leaves_everything_as_it_was(simulate, flags):
    allocator = simulate(gpu([8 * MIB]))
    allocator.allocate(KIB)
    before = allocator.statistics()
    with pytest.raises(OutOfDeviceMemoryError):
        allocator.allocate_pages(129, 64 * KIB, flags=flags)
    assert allocator.statistics() == before


def test_priority_reaches_dedicated_memory_and_pools_but_not_shared_blocks(simulate):
    allocator = simulate()
    pool = allocator.create_pool(DEVICE, priority=0.25)
    made = [
        allocator.allocate(KIB, priority=1.0, flags=Flags.DEDICATED_MEMORY),
        allocator.allocate(KIB, priority=1.0),
        allocator.allocate(KIB, pool=pool),
        allocator.allocate(KIB, pool=pool, flags=Flags.DEDICATED_MEMORY),
    ]
    info = allocator.device.simulator._memory_info
    assert [info(a.memory)["priority"] for a in made] == [1.0, 0.5, 0.25, 0.25]


def test_priority_is_left_out_where_the_device_lacks_it(simulate):
    allocator = simulate("mobile")
    made = allocator.allocate(KIB, priority=1.0, flags=Flags.DEDICATED_MEMORY)
    assert allocator.device.simulator._memory_info(made.memory)["priority"] is None


@pytest.mark.parametrize("priority", [-0.1, 1.1, float("nan")])
def test_a_priority_outside_zero_to_one_is_refused(simulate, priority):
    with pytest.raises(ValueError, match="priority"):
        simulate().allocate(KIB, priority=priority)


def test_callbacks_see_each_memory_object_come_and_go(simulate):
    came, went = [], []
    allocator = simulate(on_allocate=lambda *a: came.append(a), on_free=lambda *a: went.append(a))
    shared = [allocator.allocate(KIB), allocator.allocate(KIB)]
    own = allocator.allocate(KIB, flags=Flags.DEDICATED_MEMORY, memory_type_bits=1 << BAR)
    assert came == [(DEVICE, shared[0].memory, 2 * MIB), (BAR, own.memory, KIB)]
    free([own, *shared])
    assert went == came[1:]
    allocator.close()
    assert went == came[::-1]


def test_driver_calls_and_fallbacks_are_logged_at_debug_level(simulate, caplog):
    allocator = simulate()
    allocator.device.simulator.fail("vkAllocateMemory")
    with caplog.at_level(logging.DEBUG, logger="pyvma"):
        allocator.allocate(4321).free()
        allocator.trim()
    assert {record.levelno for record in caplog.records} == {logging.DEBUG}
    refusal, allocation, release = caplog.messages
    assert str(2 * MIB) in refusal
    assert re.search("vkAllocateMemory.* 1048576 bytes", allocation)
    assert re.search("vkFreeMemory.* 1048576 bytes", release)


@pytest.mark.parametrize("version", ["1.0", "1.1", "1.2", "1.3", "1.4"])
@pytest.mark.parametrize(
    "call",
    [
        "vkCreateBuffer",
        "vkBindBufferMemory",
        "vkCreateImage",
        "vkBindImageMemory",
        "vkAllocateMemory",
        "vkMapMemory",
    ],
)
def test_a_resource_that_fails_at_any_step_leaves_nothing(simulate, version, call):
    allocator = simulate(gpu(api_version=version))
    simulator = allocator.device.simulator
    flags = Flags.MAPPED | Flags.HOST_ACCESS_RANDOM
    makers = {
        "Buffer": lambda: allocator.create_buffer(4096, STORAGE, flags=flags),
        "Image": lambda: allocator.create_image((32, 32), RGBA8, TEXTURE, flags=flags),
    }
    for make in [makers[kind] for kind in makers if kind in call] or makers.values():
        simulator.fail(call, result=DEVICE_LOST)
        with pytest.raises(VulkanError, match=call) as failure:
            make()
        assert failure.value.result == DEVICE_LOST
        assert (simulator.buffers, simulator.images, simulator.memory_objects) == (0, 0, 0)
        assert allocator.statistics().allocation_count == 0


@pytest.mark.parametrize(
    ("call", "result"),
    [
        ("vkAllocateMemory", OUT_OF_HOST_MEMORY),
        ("vkAllocateMemory", TOO_MANY_OBJECTS),
        ("vkMapMemory", MAP_FAILED),
        ("vkMapMemory", OUT_OF_HOST_MEMORY),
    ],
)
def test_the_ladder_goes_on_after_any_refusal(simulate, call, result):
    steps = []
    for failures in range(1, 4):
        allocator = simulate(gpu([8 * GIB, 8 * GIB], [(0, 7), (1, 6)]))
        allocator.device.simulator.fail(call, times=failures, result=result)
        made = allocator.allocate(MIB, flags=Flags.MAPPED | Flags.HOST_ACCESS_SEQUENTIAL_WRITE)
        assert made.mapped_address and allocator.device.simulator.memory_objects == 1
        steps.append((made.memory_type, made.memory_size, made.is_dedicated))
    assert steps == [(0, MIB, False), (0, MIB, True), (1, 2 * MIB, False)]


def test_a_block_that_cannot_be_mapped_is_passed_over(simulate):
    allocator = simulate(gpu())
    unmapped = allocator.allocate(KIB)
    allocator.device.simulator.fail("vkMapMemory", result=MAP_FAILED)
    made = allocator.allocate(KIB, flags=Flags.MAPPED | Flags.HOST_ACCESS_RANDOM)
    assert made.mapped_address and made.memory != unmapped.memory


def test_the_drivers_own_error_is_raised_once_everything_has_been_refused(simulate):
    allocator = simulate()
    allocator.device.simulator.fail("vkAllocateMemory", times=1000, result=OUT_OF_HOST_MEMORY)
    with pytest.raises(VulkanError) as failure:
        allocator.allocate(KIB)
    assert failure.value.result == OUT_OF_HOST_MEMORY


@pytest.mark.parametrize("left", [MIB, MIB - 1, 100 * KIB])
@pytest.mark.parametrize("settings", [{}, {"preferred_block_size": 32 * MIB}])
def test_the_end_of_a_heap_is_not_spent_on_tiny_memory_objects(simulate, left, settings):
    allocator = simulate(gpu([256 * MIB, 8 * GIB], [(0, 1), (1, 6)]), **settings)
    allocator.allocate(256 * MIB - left)
    for _ in range(5000):
        allocator.allocate(256)
    assert allocator.device.simulator.memory_objects <= 5


def test_with_nowhere_else_to_go_tiny_requests_share_the_last_bytes_of_a_heap(simulate):
    allocator = simulate(gpu([256 * MIB]))
    allocator.allocate(256 * MIB - 100 * KIB)
    for _ in range(400):
        allocator.allocate(256)
    assert allocator.device.simulator.memory_objects == 4
    with pytest.raises(OutOfDeviceMemoryError):
        allocator.allocate(1)


def test_two_allocators_share_their_devices_count_of_memory_objects(simulate):
    first = simulate(gpu(max_memory_allocation_count=8))
    with Allocator(first.device) as second:
        made = [each.allocate(KIB, flags=Flags.DEDICATED_MEMORY) for each in [first, second] * 4]
        for each in first, second:
            with pytest.raises(OutOfDeviceMemoryError, match="maxMemoryAllocationCount"):
                each.allocate(KIB, flags=Flags.DEDICATED_MEMORY)
        made.pop(0).free()
        free([second.allocate(KIB, flags=Flags.DEDICATED_MEMORY), *made])


def test_a_batch_is_all_of_one_memory_type(simulate):
    allocator = simulate(heap_size_limits={0: 8 * MIB})
    made = allocator.allocate_pages(200, 64 * KIB)
    assert len({page.memory_type for page in made}) == 1
    assert allocator.statistics().heaps[0].block_count == 0


def test_a_failed_batch_leaves_a_pool_its_least_blocks(simulate):
    allocator = simulate(gpu([8 * MIB]), preferred_block_size=MIB)
    pool = allocator.create_pool(0, min_blocks=1, max_blocks=3)
    with pytest.raises(OutOfDeviceMemoryError):
        allocator.allocate_pages(5, 2 * MIB, pool=pool)
    assert pool.statistics().block_count == 1


@pytest.mark.parametrize("keyword", ["preferred", "required"])
def test_lazily_allocated_memory_is_dedicated_however_it_is_asked_for(simulate, keyword):
    allocator, lazy = simulate("mobile"), MemoryProperty.LAZILY_ALLOCATED
    made = [allocator.allocate(4 * KIB, **{keyword: lazy}) for _ in range(2)]
    assert all(each.is_dedicated and lazy in each.properties for each in made)


def test_a_large_request_with_a_priority_gets_memory_of_that_priority(simulate):
    allocator = simulate()
    made = allocator.allocate(200 * MIB, priority=1.0)
    assert allocator.device.simulator._memory_info(made.memory)["priority"] == 1.0
