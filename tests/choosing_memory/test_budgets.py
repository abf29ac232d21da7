"""Heap sizes, heap limits, budgets and the device's limits on memory objects."""

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Budget, OutOfDeviceMemoryError
from rig.scenarios import DEVICE, GIB, KIB, MIB, UPLOAD, gpu

OWN, WITHIN = Flags.DEDICATED_MEMORY, Flags.WITHIN_BUDGET
REPORTING = ["VK_EXT_memory_budget"]


@pytest.mark.parametrize(("small", "size"), [(16777216, 16777224), (268435456, 609460056)])
def test_the_driver_is_never_asked_for_more_than_a_heap_holds(simulate, small, size):
    allocator = simulate(gpu([small, 8573157376], [(0, 1), (1, 1)]))
    assert allocator.allocate(size).memory_type == 1
    with pytest.raises(OutOfDeviceMemoryError, match=str(small)):
        allocator.allocate(size, memory_type_bits=1)
    assert allocator.device.simulator.calls["vkAllocateMemory"] == 1


@pytest.mark.parametrize("limits", [{1: 64 * MIB}, [None, 64 * MIB]])
def test_a_heap_limit_is_charged_only_with_its_own_heap(simulate, limits):
    allocator = simulate(heap_size_limits=limits)
    allocator.allocate(32 * MIB, flags=OWN)
    on_host = {"flags": OWN, "memory_type_bits": 1 << UPLOAD}
    made = [allocator.allocate(16 * MIB, **on_host) for _ in range(4)]
    with pytest.raises(OutOfDeviceMemoryError, match="heap 1"):
        allocator.allocate(16 * MIB, **on_host)
    assert [budget.block_bytes for budget in allocator.budgets()] == [32 * MIB, 64 * MIB]
    made[0].free()
    assert allocator.allocate(16 * MIB, **on_host).memory_type == UPLOAD


def test_a_limited_heap_is_used_to_the_last_byte_before_another(simulate):
    allocator = simulate(heap_size_limits={0: 8 * MIB})
    types = [allocator.allocate(64 * KIB).memory_type for _ in range(129)]
    assert types == [DEVICE] * 128 + [UPLOAD]
    assert allocator.budgets()[0].budget <= 8 * MIB


def test_a_heap_limit_binds_custom_pools_too(simulate):
    allocator = simulate(heap_size_limits={0: 3 * MIB})
    with pytest.raises(OutOfDeviceMemoryError):
        allocator.create_pool(DEVICE, block_size=MIB, min_blocks=4)
    assert allocator.device.simulator.memory_objects == 0


def test_a_limit_for_a_heap_that_does_not_exist_is_refused(simulate):
    with pytest.raises(ValueError, match="heap"):
        simulate(heap_size_limits={2: MIB})


def test_without_the_extension_the_budget_is_four_fifths_of_the_heap(simulate):
    allocator = simulate(gpu([1000 * MIB]), preferred_block_size=8 * MIB)
    allocator.allocate(1000)
    assert allocator.budgets() == [Budget(MIB, 800 * MIB, MIB, 1000)]


def test_a_budget_beyond_the_heap_is_capped(simulate):
    profile = gpu([16 * MIB], extensions=REPORTING)
    profile["heaps"][0]["budget"] = 0xFFFFFFFFE5DD3000
    assert simulate(profile).budgets()[0].budget == 16 * MIB


@pytest.mark.parametrize("usage", [0, 2**64 - 1])
def test_a_budget_of_zero_and_an_absurd_usage_give_way_to_estimates(simulate, usage):
    profile = gpu([1000 * MIB], extensions=REPORTING)
    profile["heaps"][0].update(budget=0, usage=usage)
    allocator = simulate(profile)
    allocator.allocate(64 * MIB, flags=OWN | WITHIN)
    allocator.frame_index += 1
    assert allocator.budgets() == [Budget(64 * MIB, 800 * MIB, 64 * MIB, 64 * MIB)]


def test_the_drivers_figures_are_cached_until_the_next_frame(simulate):
    allocator = simulate()
    simulator = allocator.device.simulator
    simulator.set_budget(0, GIB, 100 * MIB)
    calls = simulator.calls
    assert (allocator.budgets()[0].usage, allocator.budgets()[0].budget) == (0, 8 * GIB)
    assert simulator.calls == calls
    allocator.frame_index += 1
    assert allocator.budgets()[0] == Budget(100 * MIB, GIB, 0, 0)
    with allocator.allocate(MIB, flags=OWN):
        assert allocator.budgets()[0] == Budget(101 * MIB, GIB, MIB, MIB)
    assert allocator.budgets()[0].usage == 100 * MIB


def test_a_program_without_frames_still_sees_the_budget_change(simulate):
    allocator = simulate()
    allocator.device.simulator.set_budget(0, GIB)
    for _ in range(50):
        allocator.allocate(KIB, flags=OWN).free()
    assert allocator.budgets()[0].budget == GIB


def test_within_budget_adds_no_memory_object_to_a_heap_that_has_spent_its_budget(simulate):
    profile = gpu([224395264, GIB], [(0, 1), (1, 6)], extensions=REPORTING)
    profile["heaps"][0]["budget"] = 32 * MIB
    allocator = simulate(profile)
    pool = allocator.create_pool(0, block_size=32 * MIB)
    allocator.allocate(32 * MIB, pool=pool)
    for options in ({"memory_type_bits": 1}, {"pool": pool}):
        with pytest.raises(OutOfDeviceMemoryError, match="budget"):
            allocator.allocate(256, flags=WITHIN, **options)
    assert allocator.allocate(256, flags=WITHIN).memory_type == 1
    assert allocator.statistics().heaps[0].block_count == 1
    assert allocator.allocate(256).memory_type == 0


def test_within_budget_counts_what_the_rest_of_the_process_uses(simulate):
    allocator = simulate(gpu(extensions=REPORTING))
    allocator.device.simulator.set_budget(0, 100 * MIB, 90 * MIB)
    allocator.frame_index += 1
    with pytest.raises(OutOfDeviceMemoryError, match="budget"):
        allocator.allocate(10 * MIB + 1, flags=WITHIN)
    assert allocator.allocate(10 * MIB, flags=WITHIN).memory_size == 10 * MIB


def test_free_space_may_be_used_even_over_budget(simulate):
    allocator = simulate(gpu(extensions=REPORTING))
    first = allocator.allocate(KIB)
    allocator.device.simulator.set_budget(0, MIB)
    allocator.frame_index += 1
    assert allocator.allocate(KIB, flags=WITHIN).memory == first.memory


def test_the_count_of_memory_objects_stays_within_the_devices_limit(simulate):
    allocator = simulate(gpu(max_memory_allocation_count=8))
    made = [allocator.allocate(KIB, flags=OWN) for _ in range(8)]
    with pytest.raises(OutOfDeviceMemoryError, match="maxMemoryAllocationCount"):
        allocator.allocate(KIB)
    assert allocator.device.simulator.calls["vkAllocateMemory"] == 8
    made[0].free()
    assert not allocator.allocate(KIB).is_dedicated


def test_no_memory_object_exceeds_the_devices_size_limit(simulate):
    allocator = simulate(gpu(max_memory_allocation_size=4 * MIB))
    made = [allocator.allocate(size) for size in [256 * KIB] * 64 + [4 * MIB]]
    assert max(allocation.memory_size for allocation in made) == 4 * MIB
    assert not any(allocation.is_dedicated for allocation in made[:-1])
    with pytest.raises(OutOfDeviceMemoryError, match="maxMemoryAllocationSize"):
        allocator.allocate(4 * MIB + 1)


@pytest.mark.parametrize("size", [2**63, 2**64 - 1])
def test_a_size_near_the_top_of_64_bits_is_plain_out_of_memory(simulate, size):
    with pytest.raises(OutOfDeviceMemoryError):
        simulate(debug_margin=16).allocate(size, 256)


def test_limits_that_a_vulkan_1_0_device_cannot_report_are_no_violation(simulate):
    profile = gpu(api_version="1.0", max_memory_allocation_size=MIB, requires_dedicated_from=1)
    allocator = simulate(profile)
    assert allocator.allocate(1000).memory_size == MIB  # the larger block was refused
    allocator.create_buffer(1000, 0x20, pool=allocator.create_pool(0, block_size=MIB))
    assert allocator.device.simulator.violations == []
