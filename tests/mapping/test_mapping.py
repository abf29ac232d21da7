"""Views of memory: counted and persistent mappings, flushes, suspension and NumPy arrays."""

import ctypes

import numpy as np
import pytest

from pyvma import AllocationFlags as Flags
from pyvma import MemoryUsage, StateError, VulkanError
from rig.scenarios import BAR, DEVICE, KIB, NON_COHERENT, STORAGE, UPLOAD, gpu, one_block

HOST = Flags.HOST_ACCESS_RANDOM
MAPPED = Flags.MAPPED | Flags.HOST_ACCESS_SEQUENTIAL_WRITE
MAP_FAILED = -5


def is_mapped(allocator, allocation):
    return allocator.device.simulator._memory_info(allocation.memory)["mapped"]


def test_a_view_is_the_memory_itself_and_covers_only_its_allocation(simulate):
    allocator = simulate()
    allocator.allocate(100, flags=HOST)
    allocation = allocator.allocate(5, flags=HOST)
    simulator = allocator.device.simulator
    with allocation.map() as view:
        assert (len(view), view.readonly, view.format) == (5, False, "B")
        view[:] = b"hello"
        assert simulator.read_device(allocation.memory, allocation.offset, 5) == b"hello"
        simulator.write_device(allocation.memory, allocation.offset, b"j")
        assert view == b"jello"
    with pytest.raises(ValueError, match="released"):
        view[0]


def test_a_buffers_view_has_the_buffers_size_not_the_padded_one(simulate):
    with simulate().create_buffer(100, STORAGE, flags=HOST).map() as view:
        assert len(view) == 100


def test_nested_and_neighbouring_views_share_one_driver_mapping(simulate):
    allocator = simulate()
    first, second = allocator.allocate(KIB, flags=HOST), allocator.allocate(KIB, flags=HOST)
    with first.map() as outer:
        with first.map() as inner, second.map():
            inner[0] = 7
        assert outer[0] == 7
    assert allocator.device.simulator.calls["vkMapMemory"] == 1


@pytest.mark.parametrize("flags", [MAPPED, MAPPED | Flags.DEDICATED_MEMORY])
def test_a_persistent_mapping_outlasts_views(simulate, flags):
    allocator = simulate()
    allocation = allocator.allocate(KIB, flags=flags)
    address = allocation.mapped_address
    with allocation.map() as view:
        view[:3] = b"abc"
    assert allocation.mapped_address == address
    assert ctypes.string_at(address, 3) == b"abc"
    assert allocator.device.simulator.calls["vkUnmapMemory"] == 0


def test_mapped_is_ignored_where_the_memory_is_not_host_visible(simulate):
    allocation = simulate().allocate(KIB, flags=Flags.MAPPED, memory_usage=MemoryUsage.GPU_ONLY)
    assert (allocation.memory_type, allocation.mapped_address) == (DEVICE, None)


def test_automatic_usage_needs_a_host_access_flag_even_on_mappable_memory(simulate):
    allocator = simulate(gpu())
    with pytest.raises(StateError, match="HOST_ACCESS"), allocator.allocate(KIB).map():
        pass
    for options in ({"pool": allocator.create_pool(0)}, {"memory_usage": MemoryUsage.GPU_ONLY}):
        with allocator.allocate(KIB, **options).map() as view:
            assert len(view) == KIB


def test_memory_that_is_not_host_visible_fails_to_map_every_time(simulate):
    allocator = simulate()
    allocation = allocator.allocate(KIB, memory_usage=MemoryUsage.GPU_ONLY)
    for _ in range(20):
        with pytest.raises(StateError, match=r"(?i)host.visible"), allocation.map():
            pass
    assert allocator.device.simulator.calls["vkMapMemory"] == 0


def test_failed_maps_are_not_counted_as_mappings(simulate):
    allocator = simulate()
    allocation = allocator.allocate(KIB, flags=HOST)
    simulator = allocator.device.simulator
    simulator.fail("vkMapMemory", times=20, result=MAP_FAILED)
    for _ in range(20):
        with pytest.raises(VulkanError) as failure, allocation.map():
            pass
        assert failure.value.result == MAP_FAILED
    with allocation.map() as view:
        view[:2] = b"ok"
    assert simulator.read_device(allocation.memory, allocation.offset, 2) == b"ok"
    allocation.free()


@pytest.mark.parametrize(
    ("call", "log"), [("flush", "flushed_ranges"), ("invalidate", "invalidated_ranges")]
)
def test_ranges_are_widened_to_atoms_but_not_past_the_memory_object(simulate, call, log):
    allocator = simulate("mobile")
    allocation = allocator.allocate(39824, flags=HOST | Flags.DEDICATED_MEMORY | Flags.MAPPED)
    getattr(allocation, call)(0, 39816)
    getattr(allocation, call)(515, 10)
    seen = getattr(allocator.device.simulator, log)[-2:]
    assert seen == [(allocation.memory, 0, 39824), (allocation.memory, 512, 64)]


@pytest.mark.parametrize("algorithm", ["tlsf", "linear", "buddy"])
@pytest.mark.parametrize("size", [100, 10])
def test_non_coherent_allocations_share_no_atom(simulate, algorithm, size):
    allocator = simulate("mobile")
    pool = one_block(allocator, 4096, NON_COHERENT, algorithm=algorithm)
    first, second = (allocator.allocate(size, 4, pool=pool) for _ in range(2))
    assert (first.offset + size - 1) // 64 < second.offset // 64


def test_non_coherent_views_need_a_flush_and_an_invalidation(simulate):
    allocator = simulate("mobile")
    simulator = allocator.device.simulator
    allocator.allocate(100, flags=HOST)
    allocation = allocator.allocate(4, flags=HOST)
    where = allocation.memory, allocation.offset
    with allocation.map() as view:
        view[:] = b"host"
        assert simulator.read_device(*where, 4) != b"host"
        allocation.flush()
        assert simulator.read_device(*where, 4) == b"host"
        simulator.write_device(*where, b"card")
        assert view == b"host"
        allocation.invalidate()
        assert view == b"card"


def test_a_flush_after_the_view_has_closed_still_reaches_the_device(simulate):
    allocator = simulate("mobile")
    allocation = allocator.allocate(4, flags=HOST)
    with allocation.map() as view:
        view[:] = b"late"
    allocation.flush()
    assert allocator.device.simulator.read_device(allocation.memory, 0, 4) == b"late"


@pytest.mark.parametrize("size", [None, -1, 2**64 - 1])
def test_the_whole_size_means_the_rest_of_the_allocation(simulate, size):
    allocator = simulate("mobile")
    _, allocation = (allocator.allocate(256, flags=HOST | Flags.MAPPED) for _ in range(2))
    allocation.flush(128, size)
    assert allocator.device.simulator.flushed_ranges[-1] == (allocation.memory, 384, 128)


def test_coherent_memory_and_empty_ranges_cost_no_driver_call(simulate):
    allocator = simulate("mobile")
    coherent = allocator.allocate(KIB, flags=MAPPED)
    coherent.flush()
    coherent.invalidate()
    allocator.allocate(KIB, flags=HOST | Flags.MAPPED).flush(10, 0)
    allocator.flush([])
    assert [call for call in allocator.device.simulator.calls if "Ranges" in call] == []


@pytest.mark.parametrize(
    ("call", "entry_point", "log"),
    [
        ("flush", "vkFlushMappedMemoryRanges", "flushed_ranges"),
        ("invalidate", "vkInvalidateMappedMemoryRanges", "invalidated_ranges"),
    ],
)
def test_a_batch_of_ranges_is_one_driver_call_for_each_pool(simulate, call, entry_point, log):
    allocator = simulate("mobile")
    flags = HOST | Flags.MAPPED
    bare = allocator.allocate(256, flags=flags)
    buffer = allocator.create_buffer(512, STORAGE, flags=flags | Flags.DEDICATED_MEMORY)
    pooled = allocator.allocate(256, flags=flags, pool=allocator.create_pool(NON_COHERENT))
    coherent = allocator.allocate(256, flags=MAPPED)
    getattr(allocator, call)([bare, buffer, coherent, (pooled, 70, 10)])
    simulator = allocator.device.simulator
    expected = {(bare.memory, 0, 256), (buffer.allocation.memory, 0, 512), (pooled.memory, 64, 64)}
    assert set(getattr(simulator, log)) == expected
    assert simulator.calls[entry_point] <= 2


def test_a_range_beyond_its_allocation_stops_the_whole_batch(simulate):
    allocator = simulate("mobile")
    allocation = allocator.allocate(256, flags=HOST | Flags.MAPPED)
    with pytest.raises(ValueError, match="256"):
        allocator.flush([allocation, (allocation, 200, 57)])
    assert allocator.device.simulator.flushed_ranges == []


@pytest.mark.parametrize("flags", [MAPPED, MAPPED | Flags.DEDICATED_MEMORY])
def test_suspension_unmaps_device_local_memory_until_as_many_resumes(simulate, flags):
    allocator = simulate()
    local = allocator.allocate(KIB, flags=flags, memory_type_bits=1 << BAR)
    pooled = allocator.allocate(KIB, flags=flags, pool=allocator.create_pool(BAR))
    host = allocator.allocate(KIB, flags=flags, memory_type_bits=1 << UPLOAD)
    local.write(b"kept")
    with allocator.mappings_suspended():
        allocator.suspend_mappings()
        allocator.resume_mappings()
        assert [is_mapped(allocator, a) for a in (local, pooled, host)] == [False, False, True]
        assert local.mapped_address is None
        assert host.mapped_address is not None
    assert ctypes.string_at(local.mapped_address, 4) == b"kept"
    assert is_mapped(allocator, pooled)
    with pytest.raises(StateError, match="suspend"):
        allocator.resume_mappings()


def test_what_is_allocated_during_a_suspension_is_mapped_at_its_end(simulate):
    allocator = simulate()
    with allocator.mappings_suspended():
        made = [
            allocator.allocate(KIB, flags=MAPPED, pool=pool)
            for pool in (None, allocator.create_pool(BAR))
        ]
        for allocation in made:
            allocation.write(b"new")
            assert not is_mapped(allocator, allocation)
    assert [ctypes.string_at(a.mapped_address, 3) for a in made] == [b"new"] * 2


def test_a_live_view_stops_a_suspension_before_anything_is_unmapped(simulate):
    allocator = simulate()
    other = allocator.allocate(KIB, flags=MAPPED)
    viewed = allocator.allocate(KIB, flags=MAPPED, pool=allocator.create_pool(BAR))
    with viewed.map(), pytest.raises(BufferError):
        allocator.suspend_mappings()
    assert None not in (other.mapped_address, viewed.mapped_address)


def test_an_exception_ends_a_suspension(simulate):
    allocator = simulate()
    allocation = allocator.allocate(KIB, flags=MAPPED)
    with pytest.raises(KeyError), allocator.mappings_suspended():
        raise KeyError
    assert allocation.mapped_address is not None


def test_an_array_is_a_view_that_pins_its_buffer(simulate):
    buffer = simulate().create_buffer(64, STORAGE, flags=HOST)
    array = buffer.as_array("f4", (3, 4), offset=16)
    array[:] = np.arange(12).reshape(3, 4)
    assert buffer.read(offset=16) == np.arange(12, dtype="f4").tobytes()
    row = array[1]
    del array
    with pytest.raises(BufferError):
        buffer.destroy()
    del row
    buffer.destroy()


@pytest.mark.parametrize(
    ("arguments", "shape"),
    [((), (100,)), (("f8",), (12,)), (("u2", (-1, 5)), (10, 5)), (([("a", "f4", 3)], 2), (2,))],
)
def test_an_array_has_the_shape_asked_for_or_all_that_fits(simulate, arguments, shape):
    assert simulate().create_buffer(100, STORAGE, flags=HOST).as_array(*arguments).shape == shape


@pytest.mark.parametrize(
    ("arguments", "error"),
    [(("f4", 26), ValueError), (("u1", 1, 101), ValueError), ((object,), TypeError)],
)
def test_an_array_that_cannot_be_made_pins_nothing(simulate, arguments, error):
    buffer = simulate().create_buffer(100, STORAGE, flags=HOST)
    with pytest.raises(error):
        buffer.as_array(*arguments)
    buffer.destroy()
