"""What the default policy holds, and how often it calls the driver."""

import random

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import BufferUsage, MemoryProperty, OutOfDeviceMemoryError, ResourceKind
from rig.scenarios import BAR, GIB, KIB, MIB, READBACK, STORAGE, UPLOAD, free, gpu

WRITTEN = Flags.HOST_ACCESS_SEQUENTIAL_WRITE


def allocations_made(allocator):
    return allocator.device.simulator.calls["vkAllocateMemory"]


def advance(allocator, frames):
    for _ in range(frames):
        allocator.frame_index += 1


def test_an_unknown_policy_is_refused(simulate):
    with pytest.raises(ValueError, match="fewest_calls"):
        simulate(policy="speed")


def test_a_tiny_program_is_small(simulate):
    allocator = simulate()
    data, _ = allocator.create_buffer(4096, STORAGE), allocator.create_buffer(256, STORAGE)
    data.write(bytes(4096))
    data.read()
    assert allocator.device.simulator.peak_reserved_bytes <= 8 * MIB


@pytest.mark.parametrize("size", [100 * KIB, 3 * MIB, 40 * MIB])
def test_a_growing_pool_wastes_no_more_than_an_eighth(simulate, size):
    allocator = simulate()
    for count in range(1, min(3 * GIB // size, 2000)):
        allocator.allocate(size)
        assert allocator.device.simulator.reserved_bytes <= count * size * 1.14 + 2 * MIB


@pytest.mark.parametrize("limit", [40, 128, 200])
def test_few_memory_objects_still_reach_the_end_of_the_heap(simulate, limit):
    allocator = simulate(gpu(max_memory_allocation_count=limit))
    made = [allocator.allocate(2 * MIB) for _ in range(4000)]
    assert not any(each.is_dedicated for each in made)


@pytest.mark.parametrize("policy", ["memory", "fewest_calls"])
@pytest.mark.parametrize("size", [KIB, 16 * MIB, 200 * MIB])
def test_a_steady_loop_stops_calling_the_driver_and_gives_back_when_it_ends(simulate, size, policy):
    allocator = simulate(policy=policy)
    calls = []
    for _ in range(100):
        free([allocator.create_buffer(size, STORAGE).allocation for _ in range(3)])
        calls.append(allocations_made(allocator))
        advance(allocator, 5)
    assert calls[0] == calls[-1]
    advance(allocator, 240)
    assert allocator.device.simulator.reserved_bytes == 0


def test_with_no_frames_what_is_unused_goes_after_enough_frees_in_any_pool(simulate):
    allocator = simulate()
    allocator.allocate(100 * MIB, memory_type_bits=1 << UPLOAD)
    allocator.allocate(KIB)
    allocator.allocate(64 * MIB, memory_type_bits=1 << READBACK).free()
    for count, held in (1000, 166 * MIB), (1500, 102 * MIB):
        for _ in range(count):
            allocator.allocate(KIB).free()
        assert allocator.device.simulator.reserved_bytes == held


def test_a_loop_that_outlasts_the_pools_patience_still_comes_to_rest(simulate):
    allocator = simulate()
    allocator.allocate(KIB)
    calls = []
    for _ in range(5):
        allocator.allocate(16 * MIB).free()
        free(allocator.allocate_pages(5000, 16, kind=ResourceKind.BUFFER))
        calls.append(allocations_made(allocator))
    assert calls[0] < calls[2] == calls[4]


def test_a_loop_over_two_memory_types_comes_to_rest(simulate):
    allocator = simulate()
    calls = []
    for _ in range(20):
        for memory_type in UPLOAD, READBACK:
            allocator.allocate(16 * MIB, memory_type_bits=1 << memory_type).free()
        calls.append(allocations_made(allocator))
    assert calls[8] == calls[-1]


def test_a_loop_over_small_and_large_requests_comes_to_rest(simulate):
    allocator = simulate()
    calls = []
    for _ in range(20):
        allocator.allocate(16 * MIB).free()
        free(allocator.allocate_pages(200, 32 * KIB))
        calls.append(allocations_made(allocator))
    assert calls[8] == calls[-1]


@pytest.mark.parametrize(
    "options", [{}, {"flags": Flags.DEDICATED_MEMORY}, {"memory_type_bits": 1 << UPLOAD}]
)
def test_empty_blocks_never_raise_the_peak(simulate, options):
    allocator = simulate()
    free([allocator.allocate(100 * MIB) for _ in range(5)])
    allocator.allocate(450 * MIB, **options)
    assert allocator.device.simulator.peak_reserved_bytes == 500 * MIB


def test_empty_blocks_go_when_the_budget_shrinks(simulate):
    allocator = simulate()
    simulator = allocator.device.simulator
    made = [allocator.allocate(GIB) for _ in range(4)]
    free(made[:2])
    simulator.set_budget(0, 3 * GIB)
    advance(allocator, 1)
    assert simulator.reserved_bytes == 3 * GIB
    simulator.set_budget(0, GIB)
    advance(allocator, 1)
    assert simulator.reserved_bytes == 2 * GIB
    made[2].free()
    assert simulator.reserved_bytes == GIB


def test_a_budgeted_request_asks_the_driver_afresh(simulate):
    allocator = simulate()
    simulator = allocator.device.simulator
    simulator.set_budget(0, 6 * GIB)
    options = {"flags": Flags.WITHIN_BUDGET, "required": MemoryProperty.DEVICE_LOCAL}
    for _ in range(48):
        allocator.allocate(64 * MIB, **options)
    simulator.set_budget(0, 4 * GIB)
    with pytest.raises(OutOfDeviceMemoryError, match="budget"):
        for _ in range(48):
            allocator.allocate(64 * MIB, **options)
    assert simulator.reserved_bytes == 4 * GIB


@pytest.mark.parametrize("largest", [MIB, 16 * MIB])
def test_small_survivors_do_not_keep_a_spike(simulate, largest):
    allocator, rng = simulate(), random.Random(1)
    loaded = []
    while allocator.device.simulator.reserved_bytes < 2400 * MIB:
        loaded += [allocator.allocate(rng.randrange(64 * KIB, largest)) for _ in range(20)]
        allocator.allocate(KIB)
    free(loaded)
    allocator.trim()
    assert allocator.device.simulator.reserved_bytes <= 8 * MIB


def test_either_kind_of_block_takes_any_request_rather_than_fail(simulate):
    allocator = simulate(gpu())
    large = allocator.allocate(100 * KIB)
    assert allocator.allocate(KIB, flags=Flags.NEVER_ALLOCATE).memory == large.memory
    allocator.allocate(100 * MIB)
    small = allocator.allocate(KIB)
    assert small.memory != large.memory
    allocator.allocate(1900 * KIB)
    assert allocator.allocate(MIB, flags=Flags.NEVER_ALLOCATE).memory == small.memory
    allocator.validate()


def test_what_is_never_mapped_takes_a_small_bar_last(simulate):
    allocator = simulate("discrete-small-bar", heap_size_limits={0: 64 * MIB, 1: 64 * MIB})
    heaps = [memory_type.heap for memory_type in allocator.device.memory_types]
    textures = [allocator.allocate(64 * MIB) for _ in range(2)]
    assert [heaps[each.memory_type] for each in textures] == [0, 1]
    uniforms = allocator.create_buffer(KIB, BufferUsage.UNIFORM_BUFFER, flags=WRITTEN)
    assert uniforms.allocation.memory_type == BAR
    assert allocator.allocate(64 * MIB).memory_type == BAR


def test_a_block_is_mapped_once_however_often_it_is_written(simulate):
    allocator = simulate()
    buffer = allocator.create_buffer(256, BufferUsage.UNIFORM_BUFFER, flags=WRITTEN)
    for _ in range(1000):
        buffer.write(b"frame")
    calls = allocator.device.simulator.calls
    assert (calls["vkMapMemory"], calls["vkUnmapMemory"]) == (1, 0)


def test_idle_mappings_are_bounded_across_pools_and_the_oldest_go_first(simulate):
    allocator = simulate()
    simulator = allocator.device.simulator
    uniforms = allocator.allocate(256, flags=WRITTEN)
    for memory_type in [UPLOAD, READBACK, BAR] * 10:
        allocator.allocate(100 * MIB, flags=WRITTEN, memory_type_bits=1 << memory_type).write(b"x")
        uniforms.write(b"frame")
    assert simulator.peak_mapped_bytes <= 420 * MIB
    assert simulator.calls["vkMapMemory"] == 31


def overflow_the_idle_mappings(allocator):
    for _ in range(2):
        allocator.allocate(200 * MIB, flags=Flags.HOST_ACCESS_RANDOM).write(b"x")


def suspend(allocator):
    with allocator.mappings_suspended():
        pass


@pytest.mark.parametrize("unmap", [lambda each: each.trim(), suspend, overflow_the_idle_mappings])
def test_nothing_is_unmapped_before_it_is_flushed(simulate, unmap):
    allocator = simulate(gpu(types=[(0, 0b1011)]))
    simulator = allocator.device.simulator
    made = allocator.allocate(KIB, flags=Flags.HOST_ACCESS_RANDOM)
    with made.map() as view:
        view[:5] = b"hello"
    unmap(allocator)
    assert not simulator._memory_info(made.memory)["mapped"]
    made.flush()
    assert simulator.read_device(made.memory, made.offset, 5) == b"hello"


def test_a_view_that_is_closed_and_then_flushed_is_not_unmapped_between(simulate):
    allocator = simulate(gpu(types=[(0, 0b1011)]))
    simulator = allocator.device.simulator
    made = allocator.allocate(KIB, flags=Flags.HOST_ACCESS_RANDOM)
    with made.map() as view:
        view[:5] = b"hello"
    made.flush()
    assert (simulator.calls["vkMapMemory"], simulator.calls["vkUnmapMemory"]) == (1, 0)
    assert simulator.read_device(made.memory, made.offset, 5) == b"hello"


def test_a_block_that_cannot_be_flushed_stays_mapped(simulate):
    allocator = simulate(gpu(types=[(0, 0b1011)]))
    simulator = allocator.device.simulator
    made = allocator.allocate(KIB, flags=Flags.HOST_ACCESS_RANDOM)
    with made.map() as view:
        view[:5] = b"hello"
    simulator.fail("vkFlushMappedMemoryRanges", times=2)
    allocator.trim()
    with pytest.raises(OutOfDeviceMemoryError):
        allocator.suspend_mappings()
    made.flush()
    assert simulator.read_device(made.memory, made.offset, 5) == b"hello"


def test_writes_that_were_never_flushed_do_not_reach_the_next_owner(simulate):
    allocator = simulate(gpu(types=[(0, 0b1011)]))
    simulator = allocator.device.simulator
    with allocator.allocate(KIB, flags=Flags.HOST_ACCESS_RANDOM) as first, first.map() as view:
        view[:5] = b"stale"
    second = allocator.allocate(KIB)
    simulator.write_device(second.memory, second.offset, b"fresh")
    allocator.trim()
    assert simulator.read_device(second.memory, second.offset, 5) == b"fresh"


def test_a_write_whose_flush_failed_does_not_reach_the_next_owner(simulate):
    allocator = simulate(gpu(types=[(0, 0b1011)]))
    simulator = allocator.device.simulator
    with allocator.allocate(KIB) as first, pytest.raises(OutOfDeviceMemoryError):
        simulator.fail("vkFlushMappedMemoryRanges")
        first.write(b"stale")
    second = allocator.allocate(KIB, flags=Flags.HOST_ACCESS_RANDOM)
    assert simulator.flushed_ranges == [(second.memory, second.offset, KIB)]
    simulator.write_device(second.memory, second.offset, b"fresh")
    second.flush()
    assert simulator.read_device(second.memory, second.offset, 5) == b"fresh"
